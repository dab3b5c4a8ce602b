"""A ready scenario around a generated network."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from byzobs.errors import InputError
from byzobs.feasibility.design.graphs import GROWN, Family, critical_degree, critical_sources
from byzobs.scenario.load import parse_scenario
from byzobs.scenario.model import Scenario
from byzobs.scenario.percolation import medag_levels

# An undamped oscillator: it must be shared, and it never overflows however long the run.
_OSCILLATOR = {"A": [[0.96, 0.28], [-0.28, 0.96]], "x0": [1.0, 0.0], "states": ["position", "speed"]}
_LIE = 1000.0
_SETTLING_STEPS = 150


def generate_scenario(
    nodes: int,
    *,
    f: int = 1,
    model: str = "growth",
    sources: int | None = None,
    degree: float | None = None,
    liars: int | None = None,
    seed: int = 0,
) -> Scenario:
    """Nodes 1 to `nodes` watch an oscillator. The first `sources` measure it, and the first `liars` lie.

    "growth" and "attachment" are `guaranteed` by construction. "erdos-renyi" and "geometric" are left to
    chance, with defaults that favour it. By default f nodes lie, by sending the constant 1000.

    >>> len(generate_scenario(30).network)
    30
    """
    if f < 0 or seed < 0:
        raise InputError(f"f is {f} and seed is {seed}. Neither may be negative.")
    r = 3 * f + 1
    if nodes <= r:
        raise InputError(f"nodes is {nodes}, but f = {f} takes {r} sources and a node to hear them. Add more.")
    family = Family(model, nodes, usual_degree(model, nodes, r) if degree is None else degree)
    sources = _usual_sources(family, r) if sources is None else sources
    liars = f if liars is None else liars
    _require_counts(family, r, sources, liars)
    network, is_source = family.draw(sources, np.random.default_rng(seed))
    depth = int(medag_levels(network, is_source, 2 * f + 1).max())
    lying = list(network.names[:liars])
    document = {
        "name": f"{model} network of {nodes} nodes",
        "f": f,
        "plant": _OSCILLATOR,
        "network": {"edges": [], "nodes": list(network.names[: max(sources, liars)])},
        "sensor": [{"nodes": list(network.names[:sources]), "measures": ["position"]}],
        "fault": [{"nodes": lying, "kind": "constant", "value": _LIE}] if lying else [],
        "run": {"steps": _SETTLING_STEPS + 2 * depth, "seed": seed},
    }
    # The network is already valid, and would be slow to pass through the parser as a list of pairs.
    return replace(parse_scenario(document, Path.cwd()), network=network)


def usual_degree(model: str, nodes: int, r: int) -> float:
    if model in GROWN:
        return r
    # A node in a corner of the square has a quarter of the usual neighbours.
    margin = 3 if model == "geometric" else 1.5
    return min(nodes - 1, math.ceil(margin * (critical_degree(max(nodes, 2), r) + r)))


def _usual_sources(family: Family, r: int) -> int:
    if family.model in GROWN:
        return r
    if family.model == "geometric":
        wanted = family.nodes * r / family.degree / 2
    else:
        wanted = 2 * critical_sources(family.nodes, family.link_probability, r) + r
    return max(r, math.ceil(min(family.nodes / 2, wanted)))


def _require_counts(family: Family, r: int, sources: int, liars: int) -> None:
    least = r if family.model in GROWN else 1
    if not least <= sources <= family.nodes:
        raise InputError(f"sources is {sources}. Give a number from {least} to {family.nodes}.")
    if family.model in GROWN and (family.degree < r or family.degree % 1):
        raise InputError(f"degree is {family.degree:g}. The growth rule takes a whole number, {r} or more.")
    if not 0 <= liars < family.nodes:
        raise InputError(f"liars is {liars}. Give a number from 0 to {family.nodes - 1}.")
