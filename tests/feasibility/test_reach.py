"""What `check`, `repair` and the run warnings say of fusion, and of stable modes that reach nobody."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from byzobs import simulate
from byzobs.faults import Fault
from byzobs.feasibility.check import check
from byzobs.feasibility.design.repair import repair
from byzobs.feasibility.warnings import guarantee_warnings
from byzobs.feasibility.wear import within_f
from byzobs.scenario.build import make_scenario
from byzobs.scenario.load import load_scenario
from tests.support import shared


def bearings(count, graph=None, radius=1.0, **settings):
    """A point in the plane. Each sensor sees it along one direction, so none is a source."""
    sensors = {node: [[np.cos(node + 0.3), np.sin(node + 0.3)]] for node in range(count)}
    settings.setdefault("adversaries", "total")
    return make_scenario(radius * np.eye(2), graph or nx.complete_graph(count + 1), sensors, f=1, **settings)


def words(scenario):
    return " ".join(check(scenario).sentences())


def test_fusion_gives_the_guarantee_and_is_suggested_where_it_is_off():
    on, off = check(bearings(6, fusion=True)), check(bearings(6))
    assert (on.verdict, on.to_json()["guaranteed_by"], on.largest_f.guaranteed) == ("guaranteed", "fusion", 2)
    assert "by fusion" in on.sentences()[0] and not guarantee_warnings(bearings(6, fusion=True))
    assert (off.verdict, off.guaranteed_by) == ("unknown", None)
    assert "Set fusion = true" in " ".join(off.sentences()) and "Set fusion" in guarantee_warnings(bearings(6))[0]


@pytest.mark.slow
def test_the_expected_error_is_that_after_fusion():
    scenario = bearings(6, Q=0.01, fusion=True, steps=600)
    scenario = replace(scenario, sensors=tuple(replace(sensor, R=np.eye(1)) for sensor in scenario.sensors))
    result = simulate(scenario)
    measured = np.sqrt(np.square(result.estimates[50:, -1] - result.truth[50:]).sum(axis=1).mean())
    assert 1 / 1.5 < check(scenario).expected_error["6"] / measured < 1.5
    assert check(replace(scenario, fusion=False)).expected_error["6"] is None


def test_the_sensors_that_are_too_few_are_named():
    scenario = bearings(3, fusion=True)
    result = check(scenario)
    too_few = result.to_json()["fusion_guarantee"]["too_few"]
    assert not result.safe and len(too_few) == 2 and f"without nodes {', '.join(too_few)}" in words(scenario)
    assert "no guarantee" in guarantee_warnings(scenario)[0] and "Set fusion" not in words(bearings(3))


@pytest.mark.parametrize(("dead", "holds"), [(("0", "1"), True), (("0", "1", "2"), False)])
def test_dead_sensors_do_not_count_against_f_while_the_rest_suffice_for_fusion(dead, holds):
    faults = Fault("kill", dead[:1]), Fault("dead", dead[1:]), Fault("bias", ("5",))
    assert within_f(replace(bearings(6, fusion=True), faults=faults)) == holds


def test_repair_offers_fusion_before_sensors():
    found = repair(bearings(5))
    assert (found.turns_fusion_on, found.sensors, found.links) == (True, (), ())
    assert check(found.scenario).guaranteed_by == "fusion"
    again = repair(found.scenario)
    assert (again.turns_fusion_on, again.sensors, again.links) == (False, (), ())
    assert check(repair(bearings(5), offer_fusion=False).scenario).guaranteed_by == "lfre"


def test_repair_adds_the_links_that_fusion_needs():
    found = repair(bearings(5, nx.path_graph(7)))
    assert found.links and not found.sensors and check(found.scenario).guaranteed_by == "fusion"


def test_uwb():
    scenario = load_scenario(shared("cases/uwb.toml"))
    assert check(scenario).guaranteed_by == "fusion" and not guarantee_warnings(scenario)
    assert repair(replace(scenario, fusion=False)).turns_fusion_on


def hidden_mode(eigenvalue, sources, **settings):
    """Every sensor measures the first state, and `sources` of them also the second."""
    sensors = {node: np.eye(2)[: 1 + (node < sources)] for node in range(4)}
    return make_scenario(np.diag([1.0, eigenvalue]), nx.complete_graph(6), sensors, f=1, **settings)


@pytest.mark.parametrize(
    ("eigenvalue", "sources", "Q", "reason"),
    [
        (0.999, 0, None, "6,905 steps to shrink"),
        (0.999, 2, None, "nobody beyond its 2 sources"),
        (0.5, 0, 0.01, "noise keeps it moving"),
        (0.5, 0, [0.01, 0], None),
        (0.5, 0, None, None),
        (0.999, 3, 0.01, None),
    ],
)
def test_a_slow_or_noise_driven_mode_that_reaches_nobody_is_told(eigenvalue, sources, Q, reason):
    scenario = hidden_mode(eigenvalue, sources, Q=Q)
    result = check(scenario)
    assert result.verdict == "guaranteed" and ("the whole state" in result.sentences()[0]) == (reason is None)
    assert [reason in warning for warning in guarantee_warnings(scenario)] == [True] * bool(reason)
    assert reason is None or (reason in words(scenario) and "reaches nobody" in words(scenario))
    expected = [[str(node) for node in range(sources, 6)]] * bool(reason)
    assert [mode["nodes"] for mode in result.to_json()["uninformed_modes"]] == expected


def test_the_nodes_that_are_named_really_miss_the_slow_mode():
    scenario = hidden_mode(0.999, 2, steps=100)
    missing = {name for name, node in simulate(scenario).summary.nodes.items() if node.relative_error > 0.1}
    assert missing == set(check(scenario).uninformed[0].nodes)


def test_fusion_is_the_cure_for_slow_modes_that_only_several_sensors_reveal():
    assert "Set fusion = true" in words(bearings(5, radius=0.999))
    assert not check(bearings(5, radius=0.999, fusion=True)).uninformed
    assert check(bearings(3, radius=0.999, fusion=True)).uninformed
