"""The links and sensors that would give a network its guarantee."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from byzobs.errors import InputError
from byzobs.feasibility.design.links import Link, RepairProblem, choose_links, fewest_possible
from byzobs.feasibility.design.sensors import (
    Placement,
    candidates_for,
    place_for_all,
    place_too_few,
    sources_with,
    with_sensors,
)
from byzobs.feasibility.robustness import robustness
from byzobs.limits import MAX_LINKS
from byzobs.scenario.model import Scenario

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


def needed_robustness(guarantee: str, f: int) -> int:
    return {"guaranteed": 3 * f + 1, "honest-setup": 2 * f + 1}[guarantee]


def repair(
    scenario: Scenario,
    guarantee: str = "guaranteed",
    *,
    sensors_only: bool = False,
    on_progress: Callable[[int], None] = lambda tried: None,
) -> Repair:
    """Add few links, and sensors only where links cannot do it. The same scenario gets the same repair."""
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
    placements, links = ([], []) if _meets(scenario, r) else _best_proposal(scenario, problem, sensors_only)
    mended, notes = with_sensors(replace(scenario, network=problem.with_links(links)), placements)
    if not _meets(mended, r):
        raise InputError(
            f"{scenario.origin}: no repair was found, because some mode is seen too weakly to tell which "
            "nodes are its sources. Rescale the states, or change rank_tolerance under [estimator]."
        )
    names, length = network.names, problem.length(links)
    return Repair(
        scenario=mended,
        links=tuple((names[sender], names[receiver]) for sender, receiver in sorted(links)),
        two_way=problem.two_way,
        length=length if network.positions and np.isfinite(length) else None,
        sensors=tuple(
            (names[node], candidate.description) for node, candidate in sorted(placements, key=lambda p: p[0])
        ),
        notes=tuple(notes),
    )


def _meets(scenario: Scenario, r: int) -> bool:
    reached = robustness(scenario)
    return reached is None or reached >= r


def _best_proposal(
    scenario: Scenario, problem: RepairProblem, sensors_only: bool
) -> tuple[list[Placement], list[Link]]:
    """The plain greedy proposal, then shaken ones while there is time and room for a better."""
    modes = [j for j, mode in enumerate(scenario.basis.modes) if mode.unstable and not scenario.sources[j].all()]
    sources, candidates = scenario.sources[modes], candidates_for(scenario, modes)
    least_links = fewest_possible(problem, sources)
    if not sensors_only and len(problem.network.senders) + least_links * (1 + problem.two_way) > MAX_LINKS:
        raise InputError(f"{scenario.origin}: the repair would pass the limit of {MAX_LINKS:,} links. Lower f.")
    proposals = []
    for attempt in range(_ATTEMPTS):
        rng = np.random.default_rng(attempt) if attempt else None
        placements = (place_for_all if sensors_only else place_too_few)(problem, sources, candidates, rng)
        links = [] if sensors_only else choose_links(problem, sources_with(sources, placements), rng)
        proposals.append((placements, links))
        unbeatable = not placements and len(links) == least_links and problem.points is None
        if unbeatable or problem.trials_left <= 0:
            break

    def cost(proposal: tuple[list[Placement], list[Link]]) -> tuple[int, bool, int, float]:
        placements, links = proposal
        crowds = bool(scenario.faulty and problem.with_links(links).crowded_by(scenario.faulty, scenario.f))
        return len(placements), crowds and scenario.adversaries == "local", len(links), problem.length(links)

    return min(proposals, key=cost)
