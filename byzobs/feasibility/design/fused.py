"""Mending a network by fusion, which needs no node to be a source."""

from dataclasses import replace

import numpy as np

from byzobs.feasibility.design.links import Link, RepairProblem
from byzobs.fusion.guarantee import FusionGuarantee, fusion_guarantee
from byzobs.scenario.model import Scenario

_MOST_TRIALS = 60  # each decides the guarantee anew


def links_for_fusion(scenario: Scenario, problem: RepairProblem, guarantee: FusionGuarantee) -> list[Link] | None:
    """The links with which fusion has its guarantee: none, if it holds already. None if links cannot do it."""

    def decided(links: list[Link]) -> FusionGuarantee:
        problem.tick()
        return fusion_guarantee(replace(scenario, network=problem.with_links(links)))

    links: list[Link] = []
    for _ in range(_MOST_TRIALS):
        if guarantee.obstacle != "out-of-reach" or not (more := _direct_links(problem, links, guarantee)):
            break
        links += more
        guarantee = decided(links)
    if not guarantee.holds:
        return None
    for link in sorted(links, key=lambda link: -problem.cost([link]))[:_MOST_TRIALS]:
        if decided(fewer := [other for other in links if other != link]).holds:
            links = fewer
    return links


def _direct_links(problem: RepairProblem, links: list[Link], guarantee: FusionGuarantee) -> list[Link]:
    """For each node that lacks readings, a link from the cheapest fused sensor that it does not hear yet."""
    network = problem.with_links(links)
    sensors = np.array([network.index[name] for name in guarantee.sensors])
    found: dict[Link, None] = {}
    for node in (network.index[name] for name in guarantee.unreached):
        heard = network.senders[network.in_starts[node] : network.in_starts[node + 1]]
        others = np.setdiff1d(sensors, [node, *heard])
        if problem.radio is not None:
            others = others[problem.radio.ratios_into(node)[others] > 0]
        if len(others):
            sender = int(others[problem.costs(node, others).argmin()])
            if not (problem.two_way and (node, sender) in found):
                found[sender, node] = None
    return list(found)
