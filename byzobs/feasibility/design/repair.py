"""The links and sensors that would give a network its guarantee."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from byzobs.errors import InputError
from byzobs.feasibility.design.fused import links_for_fusion
from byzobs.feasibility.design.links import Link, RepairProblem, choose_links, fewest_possible
from byzobs.feasibility.design.sensors import (
    Placement,
    candidates_for,
    place_for_all,
    place_too_few,
    sources_with,
    with_sensors,
)
from byzobs.feasibility.robustness import fusion_fits, robustness, shared_modes
from byzobs.fusion.guarantee import fusion_guarantee
from byzobs.limits import MAX_LINKS
from byzobs.scenario.model import Scenario
from byzobs.wording import counted

GUARANTEES = ("guaranteed", "honest-setup")
_ATTEMPTS = 60
_POLISH_LINK_VISITS = 30_000_000  # a few seconds
_TRIAL_OVERHEAD_LINKS = 3_000


@dataclass(frozen=True)
class Repair:
    scenario: Scenario  # mended
    links: tuple[tuple[str, str], ...]  # from, to
    two_way: bool  # each new link also runs back
    length: float | None  # of all the new links, where nodes have positions
    sensors: tuple[tuple[str, str], ...]  # node, and what it gets
    notes: tuple[str, ...]
    delivery: tuple[float, ...] | None = None  # the measured ratio of each new link
    turns_fusion_on: bool = False


def needed_robustness(guarantee: str, f: int) -> int:
    return {"guaranteed": 3 * f + 1, "honest-setup": 2 * f + 1}[guarantee]


def repair(
    scenario: Scenario,
    guarantee: str = "guaranteed",
    *,
    sensors_only: bool = False,
    offer_fusion: bool = True,
    on_progress: Callable[[int], None] = lambda tried: None,
) -> Repair:
    """Add few links. Where links cannot do it, turn fusion on, and only where that fails too add sensors.

    The same scenario always gets the same repair.
    """
    network = scenario.network
    r = needed_robustness(guarantee, scenario.f)
    tried = itertools.count(1)
    problem = RepairProblem(
        network,
        r,
        faulty=np.array([name in scenario.faulty for name in network.names]),
        trials_left=_POLISH_LINK_VISITS / (len(network.senders) + len(network) + _TRIAL_OVERHEAD_LINKS),
        tick=lambda: on_progress(next(tried)),
    )
    placements: list[Placement] = []
    links: list[Link] = []
    advice = []
    fused = fusion_guarantee(scenario) if scenario.fusion and not _meets(scenario, r) else None
    by_fusion = fused is not None and fused.holds
    if not by_fusion and not _meets(scenario, r):
        placements, links = _best_proposal(scenario, problem, sensors_only)
    if placements and not sensors_only and offer_fusion and fusion_fits(scenario):
        fused = fused or fusion_guarantee(scenario)
        fusion_links = links_for_fusion(scenario, problem, fused)
        if fusion_links is not None and (not fusion_links or scenario.fusion or _lacks_sources(scenario)):
            placements, links, by_fusion = [], fusion_links, True
        elif fusion_links:
            advice.append(
                f"fusion and {counted(len(fusion_links), 'new link')} would do without these sensors. "
                "To see which links, set fusion = true under [estimator] and repair again."
            )
        elif fused.obstacle == "too-many-liars":
            advice.append(f"fusion = true could save these sensors. {fused.text}")
    linked = replace(scenario, network=problem.with_links(links), fusion=scenario.fusion or by_fusion)
    mended, notes = with_sensors(linked, placements)
    if not by_fusion and not _meets(mended, r):
        raise InputError(
            f"{scenario.origin}: no repair was found, because some mode is seen too weakly to tell which "
            "nodes are its sources. Rescale the states, or change rank_tolerance under [estimator]."
        )
    names, length, radio = network.names, problem.length(links), problem.radio
    return Repair(
        scenario=mended,
        links=tuple((names[sender], names[receiver]) for sender, receiver in sorted(links)),
        two_way=problem.two_way,
        length=length if network.positions and np.isfinite(length) else None,
        sensors=tuple(
            (names[node], candidate.description) for node, candidate in sorted(placements, key=lambda p: p[0])
        ),
        notes=(*notes, *advice),
        turns_fusion_on=by_fusion and not scenario.fusion,
        delivery=None if radio is None else tuple(float(radio.ratios_into(to)[by]) for by, to in sorted(links)),
    )


def _lacks_sources(scenario: Scenario) -> bool:
    """Whether LFRE would need a kind of sensor that the network does not have."""
    return any(not scenario.sources[mode].any() for mode in shared_modes(scenario))


def _meets(scenario: Scenario, r: int) -> bool:
    reached = robustness(scenario)
    return reached is None or reached >= r


def _best_proposal(
    scenario: Scenario, problem: RepairProblem, sensors_only: bool
) -> tuple[list[Placement], list[Link]]:
    """The plain greedy proposal, then randomised ones while there is time and room for a better."""
    modes = [j for j, mode in enumerate(scenario.basis.modes) if mode.unstable and not scenario.sources[j].all()]
    sources, candidates = scenario.sources[modes], candidates_for(scenario, modes)
    least_links = fewest_possible(problem, sources)
    if not sensors_only and len(problem.network.senders) + least_links * (1 + problem.two_way) > MAX_LINKS:
        raise InputError(f"{scenario.origin}: the repair would pass the limit of {MAX_LINKS:,} links. Lower f.")
    place, placing = (place_for_all if sensors_only else place_too_few), problem
    if (radio := problem.radio) is not None and not sensors_only:
        # Sensors go where even all the measured links together would not do.
        place, placing = (
            place_for_all,
            replace(problem, network=problem.with_links(np.c_[radio.senders, radio.receivers])),
        )
    proposals = []
    for attempt in range(_ATTEMPTS):
        rng = np.random.default_rng(attempt) if attempt else None
        placements = place(placing, sources, candidates, rng)
        links = [] if sensors_only else choose_links(problem, sources_with(sources, placements), rng)
        proposals.append((placements, links))
        unbeatable = not placements and len(links) == least_links and not problem.costs_differ
        if unbeatable or problem.trials_left <= 0:
            break

    def cost(proposal: tuple[list[Placement], list[Link]]) -> tuple[int, bool, int, float]:
        placements, links = proposal
        crowds = bool(scenario.faulty and problem.with_links(links).crowded_by(scenario.faulty, scenario.f))
        count = len(links) if problem.radio is None else 0  # two good radio links beat one that seldom delivers
        return len(placements), crowds and scenario.adversaries == "local", count, problem.cost(links)

    return min(proposals, key=cost)
