"""Chaos in a closed loop."""

from dataclasses import replace

import networkx as nx
import pytest

from byzobs import InputError, load_scenario, make_scenario, simulate
from byzobs.faults import LINK_FAULTS, Fault
from byzobs.wire.injection import require_injectable
from byzobs_lab.chaos.baseline import survey
from byzobs_lab.chaos.campaigns import CampaignSeries, attack_table
from byzobs_lab.chaos.judge import judge
from byzobs_lab.chaos.search.climb import Search
from tests.support import EXAMPLES, byzobs_json

PENDULUM = EXAMPLES / "pendulum.toml"
BIAS = Fault("bias", ("1",), 20, value=(1.0,))


def pendulum(*faults, **plant):
    scenario = load_scenario(PENDULUM)
    run = replace(scenario.run, steps=90)
    return replace(scenario, faults=faults, run=run, plant=replace(scenario.plant, **plant))


def loop(graph=None, R=None, **settings):
    """Node 0 is the owner, and has a sensor like all the others."""
    settings = {"B": 1, "inputs": [{"node": 0, "K": [[0.5]]}], "steps": 60} | settings
    sensors = {node: {"C": 1, "R": R} if R else 1 for node in range(5)}
    return make_scenario([[1.05]], graph or nx.complete_graph(5), sensors, f=1, **settings)


def broken(scenario):
    return {violation.rule for violation in judge(scenario).violations}


def test_a_liar_topples_the_pendulum_only_under_plain_averaging():
    assert not broken(pendulum(BIAS))
    assert "safe" in broken(pendulum(BIAS).varied(filter="mean"))


@pytest.mark.slow
def test_a_controller_that_is_cut_off_for_long_lets_the_pendulum_fall():
    assert broken(pendulum(Fault("partition", ("controller",), 5, 60))) == {"safe"}


@pytest.mark.slow
def test_an_excursion_of_the_fault_free_run_excuses_only_itself():
    late = Fault("bias", ("1",), 60, value=(3.0,))
    scenario = pendulum(late, safe={"angle": (-0.049, 0.049)})
    assert simulate(scenario).summary.safety.first == 0
    assert not broken(scenario)
    assert "safe" in broken(scenario.varied(filter="mean"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "push", [Fault("disturbance", (), 30, 31, (2.0, 0, 0, 0)), Fault("actuator", (), 30, 40, (25.0,))]
)
def test_a_fault_of_the_plant_that_is_the_cause_is_excused(push):
    assert simulate(pendulum(BIAS, push)).summary.safety.steps_outside
    assert not broken(pendulum(BIAS, push))


@pytest.mark.slow
def test_a_fault_of_the_plant_that_is_not_the_cause_excuses_nothing():
    assert "safe" in broken(pendulum(BIAS, Fault("actuator", (), 5, 6, (0.1,))).varied(filter="mean"))


def test_without_noise_an_actuator_fault_counts_through_b():
    fault = {"kind": "actuator", "value": [1e-3, 1e-3], "start": 30, "stop": 32}
    inputs = [{"node": 0, "K": [[2.5e-7], [2.5e-7]]}]
    assert not broken(loop(B=[[1e6, 1e6]], inputs=inputs, faults=[fault], steps=100))


def test_no_owner_is_given_a_fault():
    series = CampaignSeries(survey(loop()), 200, beyond=2)
    faults = [fault for number in range(200) for fault in series.scenario(number).faults]
    assert {node for fault in faults if fault.kind not in LINK_FAULTS for node in fault.nodes} == set("1234")
    tactics = Search(loop(), 0).tactics
    drawn = [*tactics.openings(), *(tactics.fresh() for _ in range(100))]
    assert {liar for tactic in drawn for liar in tactic.liars} == set("1234")


def test_a_search_needs_a_node_that_may_lie():
    with pytest.raises(InputError, match="only owners"):
        Search(loop(nx.DiGraph([(0, node) for node in range(1, 5)])), 0)


def test_the_tolerance_follows_the_state_of_the_closed_loop():
    baseline = survey(loop(R=1e-2, inputs=[{"node": 0, "K": [[0.5]], "setpoint": [100]}]))
    scenario = replace(baseline, noise_limit=50.0).with_faults((), seed=1)
    assert scenario.tolerance == pytest.approx(0.5, rel=0.01)


def wavering(x, u, step):
    return 1.05 * x + u + (step % 20 == 19)


@pytest.mark.slow
def test_what_a_simulator_alone_explains_is_no_failure():
    scenario = survey(loop(simulator=wavering, R=1e-4, Q=1e-4)).with_faults((Fault("bias", ("1",), 5),), seed=0)
    judgement = judge(scenario)
    assert judgement.in_bounds > 3
    assert not judgement.violations
    search = Search(scenario, 0)
    search.run(None, 1)
    assert search.best["error"].peak.ratio > 3
    assert not search.best["error"].broken


def test_without_noise_a_simulator_sets_the_tolerance():
    assert survey(loop(simulator=wavering)).base.tolerance > 1


def brittle(x, u, step):
    if abs(x[0]) > 3:
        raise OverflowError("the tank ran over")
    return 1.05 * x + u


def test_a_simulator_that_an_attack_breaks_fails_only_that_campaign():
    liar = {"kind": "bias", "nodes": [1], "value": 100, "start": 10}
    scenario = loop(nx.complete_graph(6), simulator=brittle, inputs=[{"node": 5, "K": [[0.5]]}], faults=[liar])
    assert not broken(scenario)
    violation = judge(scenario.varied(filter="mean")).violations[0]
    assert violation.rule == "convergence"
    assert "the tank ran over" in violation.text


def test_a_simulator_does_not_excuse_what_liars_do():
    liars = [{"kind": "bias", "nodes": [1, 2, 3], "value": 5, "start": 10}]
    graph = nx.complete_graph(6)
    assert "bound" in broken(loop(graph, simulator=wavering, R=1e-4, Q=1e-4, faults=liars))


def test_an_actuator_fault_cannot_be_injected():
    with pytest.raises(InputError, match=r"'actuator'.*plant.*\[\[fault\]\]"):
        require_injectable(Fault("actuator", ("1",), 0, value=(1.0,)), 1, None)


@pytest.mark.slow
def test_the_table_of_attacks_spares_the_owner():
    rows = attack_table(survey(loop(steps=40)), 1)
    assert all(row.node != "0" and row.lfre.held for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [("--campaigns", 12), ("--campaigns", 2, "--sockets"), ("--search", "--trials", 2)], ids=str
)
def test_the_pendulum_holds(tmp_path, options):
    assert byzobs_json("chaos", PENDULUM, *options, "--no-table", cwd=tmp_path)["verdict"] == "held"
