"""Modes that have no source, and that the bank estimates alone."""

import networkx as nx
import numpy as np
import pytest

from byzobs import run, simulate
from byzobs.attack_api import Lie
from byzobs.faults import LIES
from byzobs.fusion.guarantee import fusion_guarantee
from byzobs.health import Reason
from byzobs.scenario.build import make_scenario
from byzobs.scenario.load import load_scenario
from byzobs.wire.messages import Status
from sensor_node.fusion.bank import Bank
from tests.fusion.cases import Trace, joint_plant, ranging
from tests.support import EXAMPLES, shared


def small_and_sudden(view):
    """Honest for long enough to be believed, and then wrong by far less than any gate would notice."""
    steps = np.arange(view.step - len(view.readings[view.node]), view.step)[:, None]
    return Lie(readings={**view.readings, view.node: view.readings[view.node] + 1e-3 * (steps % 13 == 0)})


def huge(view):
    return Lie(readings={**view.readings, view.node: (-1) ** view.step * 1e280})


LIARS = [{"kind": kind} for kind in (*LIES, "stuck", "drift", "offset", "spikes") if kind != "custom"]
LIARS += [{"attack": small_and_sudden}, {"attack": huge}]


def joint_scenario(seed, liar, f=1):
    """A random plant with no source, on a complete graph for even seeds and on a ring for odd ones."""
    rng = np.random.default_rng(seed)
    A, C = joint_plant(rng, 2 * f + 2 + seed % 2)
    graph = nx.circulant_graph(4 * f + 4, range(1, 2 * f + 2)) if seed % 2 else nx.complete_graph(len(C) + 1)
    faults = [liar | {"nodes": list(range(f)), "start": int(rng.choice([0, 15]))}]
    settings = {"adversaries": "total", "fusion": True, "steps": 60, "x0": 10 * rng.normal(size=len(A))}
    return make_scenario(A, graph, dict(enumerate(C)), f=f, faults=faults, **settings)


def assert_converges(scenario):
    assert not scenario.sources.any()
    assert fusion_guarantee(scenario).holds
    trace = Trace(scenario)
    size = np.abs(trace.estimates).max()
    assert trace.errors[-15:].max() < 1e-6 * size
    assert trace.tracking[-15:].all()
    assert trace.errors[trace.tracking].max() < 2e-3 * size


@pytest.mark.parametrize("seed", range(len(LIARS)))
def test_without_noise_every_regular_node_converges(seed):
    assert_converges(joint_scenario(seed, LIARS[seed]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(LIARS)))
def test_so_it_does_on_the_other_graph_and_with_two_liars(seed):
    assert_converges(joint_scenario(101 + seed, LIARS[seed], f=1 + (seed % 3 == 0)))


def test_a_bank_that_does_not_choose_is_misled(monkeypatch):
    monkeypatch.setattr(Bank, "_choose", lambda self, residuals, counted: setattr(self, "best", -1))
    assert Trace(joint_scenario(0, {"kind": "bias"})).errors[-1].max() > 0.1


def test_without_fusion_such_nodes_wait():
    assert (Trace(ranging(fusion=False, steps=20)).status == Status.WAITING).all()


def test_dead_sensors_do_not_count_against_f_and_the_margin_counts_down():
    faults = [{"nodes": [node], "kind": "dead", "start": 30 * node} for node in (1, 2)]
    trace = Trace(ranging([*faults, {"nodes": [3], "kind": "bias", "start": 90}], steps=130), ["0", "1"])
    assert trace.margins[[25, 55, 85, -1]].tolist() == [[2, 2], [1, 1], [0, 0], [0, 0]]
    assert trace.tracking[10:].all()
    assert trace.worst_excess() < 1.5
    assert trace.errors[90:].max() < 0.3


def test_a_liar_that_cannot_be_outvoted_ends_the_promise():
    faults = [{"nodes": [1], "kind": "dead"}, {"nodes": [2], "kind": "bias", "value": [3, 0, 3, 0]}]
    trace = Trace(ranging(faults, sensors=4, steps=60), ["0"])
    assert not trace.tracking.any()
    assert trace.reasons[-1, 0] == Reason.DISAGREEMENT
    assert (trace.errors <= trace.bounds)[10:].all()


def test_more_than_f_liars_end_the_promise_and_the_bank_recovers_after_them():
    faults = [{"nodes": [node], "kind": "offset", "value": 50 * node, "start": 30, "stop": 45} for node in (1, 2)]
    trace = Trace(ranging(faults, steps=120), ["0"])
    assert (trace.reasons[32:45] == Reason.UNEXPECTED_READINGS).all()
    assert trace.tracking[-20:].all()
    assert trace.worst_excess() < 3


def test_with_no_readings_a_node_stops_tracking_and_its_bound_widens():
    trace = Trace(ranging([{"nodes": [1, 2, 3, 4, 5, 6], "kind": "dead", "start": 40, "stop": 90}], steps=110))
    assert not trace.tracking[62:90].any()
    assert (trace.bounds[88] > 2 * trace.bounds[38]).all()
    assert trace.tracking[-5:].all()
    assert np.mean((trace.errors <= trace.bounds)[10:]) > 0.98


def test_too_few_sensors_leave_a_node_waiting():
    trace = Trace(ranging([{"nodes": [1, 2, 3, 4], "kind": "dead"}], steps=30))
    assert (trace.status == Status.WAITING).all()


@pytest.mark.slow
def test_the_example_names_the_station_that_hears_an_echo():
    summary = simulate(load_scenario(EXAMPLES / "ranging.toml"), history=False).summary
    assert summary.verdict == "tracking"
    assert [(each.node, each.kind, each.first, round(each.size)) for each in summary.incidents] == [
        ("east", "offset", 200, 8)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("column", "named"), [("a3", []), ("a3 long", ["a3"])])
def test_real_ranges_locate_a_trolley_and_name_the_long_anchor(tmp_path, column, named):
    data = shared("data/uwb/trolley.csv")
    text = shared("cases/uwb.toml").read_text().replace("../data/uwb/trolley.csv", str(data))
    for anchor in (f"a{number}" for number in range(8)):
        read = column if anchor == "a3" else anchor
        text = text.replace(f'nodes = ["{anchor}"]', f'nodes = ["{anchor}"]\ncolumns = ["{read}"]')
    (tmp_path / "uwb.toml").write_text(text)
    result = (run if named else simulate)(load_scenario(tmp_path / "uwb.toml"))
    truth = np.genfromtxt(data, delimiter=",", skip_header=1)[100:, None, -2:]
    errors = result.estimates[100 : 100 + len(truth), :, [0, 2]] - truth
    assert np.sqrt(np.mean(np.sum(errors**2, axis=2), axis=0)).max() < 0.25
    assert [incident.node for incident in result.summary.incidents] == named
