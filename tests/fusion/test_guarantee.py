from dataclasses import replace
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from benchmarks.fusion import ring
from byzobs.fusion.guarantee import fusion_guarantee
from byzobs.fusion.redundancy import Redundancy
from byzobs.numerics.decompose import modal_basis
from byzobs.scenario.build import make_scenario
from tests.fusion.cases import clique, joint_plant


def observable(A, rows):
    stacked = [row @ np.linalg.matrix_power(A, power) for row in rows for power in range(len(A))]
    return bool(stacked) and np.linalg.matrix_rank(np.vstack(stacked), tol=1e-7) == len(A)


def holders(graph, origin, liars, f):
    """Who ends up with the origin's reading while the liars pass nothing on."""
    have = {origin, *graph[origin]}
    while more := {node for node in graph.nodes - have if len(have & (graph[node].keys() - liars)) > f}:
        have |= more
    return have


def brute_force(A, C, graph, f):
    for liars in map(set, combinations(graph, f)):
        have = {sensor: holders(graph, sensor, liars, f) for sensor in set(range(len(C))) - liars}
        for heard in {frozenset(s for s in have if node in have[s]) for node in graph.nodes - liars}:
            if len(heard) <= f or not all(
                observable(A, C[[*kept]]) for kept in combinations(heard, len(heard) - f)
            ):
                return False
    return True


def test_the_guarantee_agrees_with_brute_force():
    obstacles = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        f = 1 + (seed % 5 == 0)
        A, C = joint_plant(rng, 2 * f + rng.integers(1, 5), sparse=seed % 3 == 0)
        graph = nx.gnp_random_graph(9, rng.uniform(0.4, 1), seed=seed)
        scenario = make_scenario(A, graph, dict(enumerate(C)), f=f, adversaries="total")
        if not scenario.sources.any():
            found = fusion_guarantee(scenario)
            assert found.holds == brute_force(A, C, graph, f), (seed, found.text)
            obstacles.append(found.obstacle)
    assert min(map(obstacles.count, ("", "too-few-sensors", "out-of-reach"))) >= 4


@pytest.mark.parametrize("seed", range(12))
def test_the_fewest_sensors_that_cannot_be_lost_agree_with_brute_force(seed):
    A, C = joint_plant(np.random.default_rng(seed), 6, sparse=True)
    C[5] = C[0]
    basis = modal_basis(A)
    found = Redundancy(basis, list(C), 1e-10).weakness(range(6), range(len(basis.modes)), 6)
    losses = (lost for size in range(7) for lost in combinations(range(6), size))
    assert found.size == len(next(lost for lost in losses if not observable(A, np.delete(C, lost, axis=0))))
    assert len(found.sensors) == found.size
    assert not observable(A, np.delete(C, found.sensors, axis=0))


def test_the_sensors_that_are_too_few_are_named():
    sensors = {1: [[1, 1]], 2: [[1, 1]], 3: [[2, 2]], 4: [[1, -1]], 5: [[1, 2]]}
    found = fusion_guarantee(make_scenario(np.eye(2), nx.complete_graph(range(1, 7)), sensors, f=1))
    assert (found.obstacle, found.too_few, found.spare) == ("too-few-sensors", ("4", "5"), -1)
    assert "without nodes 4, 5" in found.text


def test_local_liars_that_are_far_apart_are_more_than_fusion_tolerates():
    sensors = {node: [[1, node]] for node in range(1, 21, 2)}
    scenario = make_scenario(np.eye(2), ring(20), sensors, f=1)
    found = fusion_guarantee(scenario)
    assert found.obstacle == "too-many-liars"
    assert scenario.tolerates(found.liars)
    assert fusion_guarantee(replace(scenario, adversaries="total")).spare == 6


def test_a_stable_mode_counts_only_on_request():
    scenario = make_scenario(0.999 * np.eye(2), nx.complete_graph(4), {n: [[1, n + 1]] for n in range(3)}, f=1)
    assert fusion_guarantee(scenario).modes == fusion_guarantee(clique()).modes == ()
    assert fusion_guarantee(scenario, range(len(scenario.basis.modes))).obstacle == "too-few-sensors"
