"""The whole search for what no algorithm can do: critical sets, the smallest cut, and a pair cut."""

from dataclasses import dataclass

import numpy as np

from byzobs.arrays import Bools
from byzobs.feasibility.impossible.budget import Budget
from byzobs.feasibility.impossible.critical import Critical, minimal_critical_sets
from byzobs.feasibility.impossible.cuts import PairCut, beyond, halved, witness
from byzobs.feasibility.impossible.local_cut import local_pair_cut
from byzobs.feasibility.impossible.vertex_cut import cut_under, obvious_cut
from byzobs.feasibility.robustness import named
from byzobs.scenario.model import Scenario

# The share of the link visits spent on a cut that sharpens the bound on f, but cannot change the verdict.
_SHARPENING_SHARE = 0.15


@dataclass(frozen=True)
class CriticalSet:
    """Without `nodes`, all the others together cannot estimate `modes`. It needs 2f+1 members."""

    nodes: tuple[str, ...]
    modes: tuple[int, ...]


@dataclass(frozen=True)
class SmallestCut:
    """The fewest nodes found that stand between a critical set and `cut_off`."""

    nodes: tuple[str, ...]
    cut_off: tuple[str, ...]


@dataclass(frozen=True)
class Limits:
    critical_sets: tuple[CriticalSet, ...]
    smallest_cut: SmallestCut | None
    pair_cut: PairCut | None
    cut_short: tuple[str, ...]  # of "critical_sets", "smallest_cut" and "pair_cut"


def find_limits(scenario: Scenario, robustness: int | None, budget_s: float) -> Limits:
    network, f = scenario.network, scenario.f
    sets, all_sets = minimal_critical_sets(scenario, Budget(budget_s))
    listed = tuple(CriticalSet(named(network, critical.members), critical.modes) for critical in sets)
    targets = _targets(scenario, sets, all_sets)
    smallest, pair_cut, least, certain = None, None, True, True
    if targets:
        budget = Budget(budget_s)
        critical, cut, least = _smallest_cut(scenario, targets, robustness or 0, budget)
        smallest = SmallestCut(named(network, cut), named(network, beyond(network, critical, cut)))
        if cut.sum() <= 2 * f:
            pair_cut = witness(scenario, critical, halved(cut))
        if pair_cut is None and (robustness or 0) <= 2 * f:
            local = scenario.adversaries == "local"
            pair_cut, certain = _local_cut(scenario, targets, budget) if local else (None, least)
            certain = pair_cut is not None or (certain and all_sets)
    ran_out = {
        "critical_sets": not all_sets,
        "smallest_cut": not (least and all_sets),
        "pair_cut": not certain,
    }
    return Limits(listed, smallest, pair_cut, tuple(search for search, short in ran_out.items() if short))


def _targets(scenario: Scenario, sets: list[Critical], all_sets: bool) -> list[Bools]:
    """The critical sets that leave somebody to cut off."""
    targets = [critical.members for critical in sets if not critical.members.all()]
    needy = np.asarray(~scenario.sources[[mode.unstable for mode in scenario.basis.modes]].all(axis=0))
    if not all_sets and needy.any():
        # All but one node that needs help are critical, though not minimal. Take the worst connected.
        others = np.ones_like(needy)
        others[np.where(needy, np.diff(scenario.network.in_starts), len(needy)).argmin()] = False
        targets.append(others)
    return targets


def _smallest_cut(
    scenario: Scenario, targets: list[Bools], robustness: int, budget: Budget
) -> tuple[Bools, Bools, bool]:
    """A critical set, its cut, and whether no cut is smaller. None is smaller than the robustness."""
    network, quorum = scenario.network, 2 * scenario.f + 1
    obvious = ((critical, obvious_cut(network, critical)) for critical in targets)
    critical, cut = min(obvious, key=lambda pair: int(pair[1].sum()))
    sharpening = Budget(budget.seconds * _SHARPENING_SHARE)
    # The cuts that settle the verdict come first: with a low threshold, safety spreads with few flows.
    for ceiling, allowance in ((quorum, budget), (len(network), sharpening)):
        for target in targets:
            size = min(ceiling, int(cut.sum()))
            if size <= robustness:
                break
            smaller, finished = cut_under(network, target, size, allowance)
            if smaller is not None:
                critical, cut = target, smaller
            if not finished:
                return critical, cut, int(cut.sum()) <= robustness
        if cut.sum() <= ceiling:
            break
    return critical, cut, True


def _local_cut(scenario: Scenario, targets: list[Bools], budget: Budget) -> tuple[PairCut | None, bool]:
    certain = True
    for done, critical in enumerate(targets):
        if not budget.left_s:
            return None, False
        # One hard set must not use up the time of all that follow it.
        share_s = budget.left_s / min(len(targets) - done, 3)
        halves, finished = local_pair_cut(scenario.network, critical, scenario.f, budget, share_s)
        if halves and (cut := witness(scenario, critical, halves)):
            return cut, True
        certain &= finished and halves is None
    return None, certain
