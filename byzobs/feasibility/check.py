"""Does this network tolerate f liars?"""

import math
import os
from dataclasses import replace
from itertools import pairwise

import numpy as np

from byzobs.arrays import Ints
from byzobs.errors import InputError
from byzobs.expected import expected_errors
from byzobs.feasibility.facts import LargestF, ModeCheck, Verdict
from byzobs.feasibility.impossible.budget import DEFAULT_BUDGET_S, Budget
from byzobs.feasibility.impossible.search import Limits, find_limits
from byzobs.feasibility.loop import closed_loop
from byzobs.feasibility.result import CheckResult
from byzobs.feasibility.robustness import fusion_fits, named
from byzobs.feasibility.spare import spare_nodes
from byzobs.feasibility.uninformed import uninformed_modes
from byzobs.fusion.expected import expected_errors as fused_errors
from byzobs.fusion.guarantee import fusion_guarantee
from byzobs.fusion.plan import fusion_summary
from byzobs.scenario.devices import shared_server_warnings
from byzobs.scenario.load import as_scenario
from byzobs.scenario.model import Scenario
from byzobs.scenario.network import Network
from byzobs.scenario.percolation import largest_r, medag_levels
from byzobs.scenario.soundness import numerical_warnings

__all__ = ["CheckResult", "check"]

MAX_BUDGET_S = 86_400.0


def check(scenario: Scenario | str | os.PathLike[str], *, budget_s: float = DEFAULT_BUDGET_S) -> CheckResult:
    """Judge the network by the guarantees of LFRE and fusion, and by the limits that bind any algorithm.

    scenario: a Scenario, or the path of its file.
    budget_s: about how many seconds each search may take. The robustness is always exact, and the result
        says which searches stopped early.

    Returns a CheckResult. Its `verdict` is "guaranteed", "honest-setup", "impossible" or "unknown",
    `sentences()` explains it, and `to_json()` is what `byzobs check --json` prints.

    >>> from byzobs import check, make_scenario
    >>> links = [(source, 5) for source in (1, 2, 3, 4)]
    >>> check(make_scenario([[1.1]], links, {n: [[1.0]] for n in (1, 2, 3, 4)}, f=1)).verdict
    'guaranteed'
    """
    if not 0 < budget_s <= MAX_BUDGET_S:
        raise InputError(f"the budget is {budget_s} s. Give more than 0 and at most {MAX_BUDGET_S:,.0f}.")
    scenario = as_scenario(scenario)
    modes = _check_modes(scenario)
    robustness = min((mode.robustness or 0 for mode in modes if mode.decides), default=None)
    f, by_lfre = scenario.f, robustness is None or robustness > 3 * scenario.f
    guarantee = fusion_guarantee(scenario) if scenario.fusion and not by_lfre else None
    by_fusion = guarantee is not None and guarantee.holds
    # Where an algorithm succeeds, no cut has fewer than 2f+1 nodes, so none need be searched for.
    limits = find_limits(scenario, max(robustness or 0, 2 * f + 1) if by_fusion else robustness, budget_s)
    if guarantee is None and not by_lfre and not limits.pair_cut and fusion_fits(scenario):
        guarantee = fusion_guarantee(scenario)
    spare = None
    if by_lfre and robustness is not None and scenario.healing:
        spare = spare_nodes(scenario, robustness, Budget(budget_s))
    uninformed, fusion_would_inform = uninformed_modes(scenario)
    return CheckResult(
        verdict="guaranteed" if by_lfre or by_fusion else _lesser_verdict(robustness or 0, f, limits),
        robustness=robustness,
        cut=limits.pair_cut,
        f=f,
        adversaries=scenario.adversaries,
        largest_f=_largest_f(scenario, robustness, limits, by_lfre or by_fusion),
        modes=modes,
        critical_sets=limits.critical_sets,
        smallest_cut=limits.smallest_cut,
        cut_short=limits.cut_short,
        budget_s=budget_s,
        fusion=fusion_summary(scenario) if scenario.fusion else None,
        guaranteed_by="lfre" if by_lfre else "fusion" if by_fusion else None,
        fusion_guarantee=guarantee,
        healing=scenario.healing,
        spare_nodes=spare,
        uninformed=uninformed,
        fusion_would_inform=fusion_would_inform,
        expected_error=_expected_error(scenario),
        warnings=(*numerical_warnings(scenario), *shared_server_warnings(scenario)),
        closed_loop=closed_loop(scenario),
    )


def _expected_error(scenario: Scenario) -> dict[str, float | None] | None:
    if not scenario.noisy:
        return None
    errors = expected_errors(scenario) | (fused_errors(scenario) if scenario.fusion else {})
    return {node: error if math.isfinite(error) else None for node, error in errors.items()}


def _lesser_verdict(robustness: int, f: int, limits: Limits) -> Verdict:
    if robustness >= 2 * f + 1:
        return "honest-setup"
    return "impossible" if limits.pair_cut else "unknown"


def _largest_f(scenario: Scenario, robustness: int | None, limits: Limits, guaranteed: bool) -> LargestF | None:
    if robustness is None:
        return None
    # With no cut to show, use the one that always exists: all the nodes but one that needs help.
    cut_size = len(limits.smallest_cut.nodes) if limits.smallest_cut else len(scenario.network) - 1
    bound = (cut_size - 1) // 2
    if limits.pair_cut:
        bound = min(bound, scenario.f - 1)
    most = max((robustness - 1) // 3, scenario.f if guaranteed else -1)
    while scenario.fusion and most < bound and fusion_guarantee(replace(scenario, f=most + 1)).holds:
        most += 1
    return LargestF(*(f if f >= 0 else None for f in (most, max(most, (robustness - 1) // 2), bound)))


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
