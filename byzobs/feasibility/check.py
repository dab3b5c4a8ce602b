"""Does this network tolerate f liars?"""

import os
from dataclasses import replace
from itertools import pairwise

import numpy as np

from byzobs.arrays import Ints
from byzobs.errors import InputError
from byzobs.feasibility.facts import LargestF, ModeCheck, Verdict
from byzobs.feasibility.impossible.budget import DEFAULT_BUDGET_S
from byzobs.feasibility.impossible.search import Limits, find_limits
from byzobs.feasibility.result import CheckResult
from byzobs.feasibility.robustness import named
from byzobs.fusion.plan import fusion_summary
from byzobs.scenario.load import as_scenario
from byzobs.scenario.model import Scenario
from byzobs.scenario.network import Network
from byzobs.scenario.percolation import largest_r, medag_levels

__all__ = ["CheckResult", "check"]

MAX_BUDGET_S = 86_400.0


def check(scenario: Scenario | str | os.PathLike[str], *, budget_s: float = DEFAULT_BUDGET_S) -> CheckResult:
    """Judge the network by LFRE's guarantees and by the limits that bind any algorithm.

    The robustness is always exact. The searches for critical sets and for cuts each get about `budget_s`
    seconds, and the result's `cut_short` names any that stopped early.

    >>> from byzobs.scenario.build import make_scenario
    >>> links = [(source, 5) for source in (1, 2, 3, 4)]
    >>> check(make_scenario([[1.1]], links, {n: [[1.0]] for n in (1, 2, 3, 4)}, f=1)).verdict
    'guaranteed'
    """
    if not 0 < budget_s <= MAX_BUDGET_S:
        raise InputError(f"the budget is {budget_s} s. Give more than 0 and at most {MAX_BUDGET_S:,.0f}.")
    scenario = as_scenario(scenario)
    modes = _check_modes(scenario)
    robustness = min((mode.robustness or 0 for mode in modes if mode.decides), default=None)
    limits = find_limits(scenario, robustness, budget_s)
    return CheckResult(
        verdict=_verdict(robustness, scenario.f, limits),
        robustness=robustness,
        cut=limits.pair_cut,
        f=scenario.f,
        adversaries=scenario.adversaries,
        largest_f=_largest_f(scenario, robustness, limits),
        modes=modes,
        critical_sets=limits.critical_sets,
        smallest_cut=limits.smallest_cut,
        cut_short=limits.cut_short,
        budget_s=budget_s,
        fusion=fusion_summary(scenario) if scenario.fusion else None,
    )


def _verdict(robustness: int | None, f: int, limits: Limits) -> Verdict:
    if robustness is None or robustness >= 3 * f + 1:
        return "guaranteed"
    if robustness >= 2 * f + 1:
        return "honest-setup"
    return "impossible" if limits.pair_cut else "unknown"


def _largest_f(scenario: Scenario, robustness: int | None, limits: Limits) -> LargestF | None:
    if robustness is None:
        return None
    # With no cut to show, use the one that always exists: all the nodes but one that needs help.
    cut_size = len(limits.smallest_cut.nodes) if limits.smallest_cut else len(scenario.network) - 1
    bound = (cut_size - 1) // 2
    if limits.pair_cut:
        bound = min(bound, scenario.f - 1)
    return LargestF(*(f if f >= 0 else None for f in ((robustness - 1) // 3, (robustness - 1) // 2, bound)))


def _check_modes(scenario: Scenario) -> tuple[ModeCheck, ...]:
    by_sources: dict[bytes, ModeCheck] = {}
    checks = []
    for index, mode in enumerate(scenario.basis.modes):
        key = scenario.sources[index].tobytes()
        if key not in by_sources:
            by_sources[key] = _check_spread(scenario, index)
        moved = scenario.basis.moved_states(index)
        checks.append(
            replace(
                by_sources[key],
                name=scenario.basis.describe(index),
                eigenvalue=complex(mode.real, mode.imag),
                unstable=mode.unstable,
                states=tuple(scenario.plant.states[state] for state in moved),
            )
        )
    return tuple(checks)


def _check_spread(scenario: Scenario, mode: int) -> ModeCheck:
    """The fields that depend only on the mode's sources. The caller fills in the rest."""
    network, sources, f = scenario.network, scenario.sources[mode], scenario.f
    robustness = largest_r(network, sources)
    levels = medag_levels(network, sources, 2 * f + 1)
    weak = robustness is not None and robustness <= 3 * f
    return ModeCheck(
        name="",
        eigenvalue=0j,
        unstable=False,
        states=(),
        sources=named(network, sources),
        robustness=robustness,
        levels=_by_level(network, levels),
        blocked=named(network, levels < 0),
        at_risk=named(network, medag_levels(network, sources, 3 * f + 1) < 0) if weak else (),
    )


def _by_level(network: Network, levels: Ints) -> tuple[tuple[str, ...], ...]:
    order = np.argsort(levels, kind="stable")
    names = tuple(map(network.names.__getitem__, order.tolist()))
    starts = np.searchsorted(levels[order], np.arange(levels.max() + 2)).tolist()
    return tuple(names[start:stop] for start, stop in pairwise(starts))
