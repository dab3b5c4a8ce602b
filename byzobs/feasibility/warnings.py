"""What `run` and `simulate` say first when the theory promises nothing."""

from byzobs.errors import listed
from byzobs.faults import AGAINST_THE_WIRE, FALSE_LEVELS, SPEECHLESS
from byzobs.feasibility.explain import TURN_ON_FUSION, uninformed_text
from byzobs.feasibility.robustness import fusion_fits, robustness, shared_modes
from byzobs.feasibility.uninformed import uninformed_modes
from byzobs.feasibility.wear import counted_against_f, crowded_nodes, wear_of, within_f
from byzobs.fusion.guarantee import fusion_guarantee
from byzobs.scenario.devices import shared_server_warnings
from byzobs.scenario.model import Scenario
from byzobs.scenario.network import natural_order
from byzobs.scenario.percolation import medag_levels
from byzobs.wording import counted


def guarantee_warnings(scenario: Scenario) -> list[str]:
    """A sentence for each reason why this run lies outside the guarantee."""
    found = (
        _weak_network(scenario),
        _too_many_faults(scenario),
        _no_filter(scenario),
        _uninformed(scenario),
        *shared_server_warnings(scenario),
    )
    return [warning for warning in found if warning]


def _weak_network(scenario: Scenario) -> str | None:
    r, f = robustness(scenario), scenario.f
    if r is None or r > 3 * f:
        return None
    kinds = _attacks_on_the_set_up(scenario) if r > 2 * f else []
    if r > 2 * f and not kinds:
        return None
    by_fusion = fusion_fits(scenario) and fusion_guarantee(scenario).holds
    if by_fusion and scenario.fusion:
        return None
    cure = f"{TURN_ON_FUSION}, which guarantees it." if by_fusion else "`byzobs repair` mends it."
    if kinds:
        return (
            f"this network has no guarantee against the fault {listed(kinds)}, which can disturb the set-up "
            f"(Algorithm 1): its robustness is {r}, and that needs {3 * f + 1}. {cure}"
        )
    fused = " Fusion does not make up for it." if scenario.fusion else ""
    return (
        f"this network has no guarantee for f = {f}: its robustness is {r}, and LFRE needs {2 * f + 1} "
        f"({3 * f + 1} if liars also attack the set-up).{fused} `byzobs check` says why. {cure}"
    )


def _uninformed(scenario: Scenario) -> str | None:
    modes, fusion_would_inform = uninformed_modes(scenario)
    if not modes:
        return None
    more = f" The same holds for {counted(len(modes) - 1, 'more mode')}." if len(modes) > 1 else ""
    cure = f"{TURN_ON_FUSION} to estimate it." if fusion_would_inform else "`byzobs check` says more."
    return f"{uninformed_text(modes[0], scenario.f)}{more} {cure}"


def _attacks_on_the_set_up(scenario: Scenario) -> list[str]:
    quorum = 2 * scenario.f + 1
    rounds = max(
        int(medag_levels(scenario.network, scenario.sources[mode], quorum).max())
        for mode in shared_modes(scenario)
    )
    kinds = (
        f"'{fault.kind}'"
        for fault in scenario.faults
        if scenario.faulty.intersection(fault.nodes)
        and (fault.kind in FALSE_LEVELS or (fault.kind in SPEECHLESS + AGAINST_THE_WIRE and fault.start <= rounds))
    )
    return list(dict.fromkeys(kinds))


def _too_many_faults(scenario: Scenario) -> str | None:
    if within_f(scenario):
        return None
    counting = counted_against_f(scenario)
    faulty = listed(sorted(counting, key=natural_order), 6)
    if scenario.adversaries == "total":
        excess = f"the faulty nodes ({faulty}) number {len(counting)}"
    else:
        crowded = crowded_nodes(scenario, counting)
        excess = f"more than {scenario.f} of the faulty nodes ({faulty}) are heard by {listed(crowded, 6)}"
    why = ""
    if counting & wear_of(scenario).nodes:
        cause = "the rest of the network is too thin without them" if scenario.healing else "healing is off"
        why = f" Dead nodes and dead probes count here, because {cause}."
    return f"the faults exceed f = {scenario.f}, so there is no guarantee: {excess}.{why}"


def _no_filter(scenario: Scenario) -> str | None:
    if scenario.filter == "mean" and scenario.faulty:
        return "the filter 'mean' trims nothing, so there is no guarantee against any faulty node."
    return None
