import shutil
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from benchmarks.fusion import mass_chain, measure
from byzobs import run, simulate
from byzobs.faults import Fault
from byzobs.scenario.build import make_scenario
from byzobs.scenario.write import write_scenario
from tests.fusion.cases import Trace, clique, distances, rms
from tests.support import EXAMPLES, byzobs_json
from tests.test_docs import follow


def test_a_run_over_sockets_equals_its_simulation():
    faults = [
        {"nodes": [1], "kind": "equivocate", "value": 0.1},
        {"kind": "loss", "rate": 0.1},
        {"nodes": [3], "kind": "kill", "start": 20, "stop": 25},
    ]
    scenario = clique(faults, steps=80)
    real, simulated = run(scenario), simulate(scenario)
    np.testing.assert_allclose(real.estimates, simulated.estimates, rtol=1e-12)
    for node in "37":
        counters = simulated.summary.nodes[node].counters
        assert counters["fused_steps"] > 30
        assert real.summary.nodes[node].counters == counters


@pytest.mark.slow
def test_ten_percent_loss_costs_little_on_a_driven_plant_over_several_hops():
    faults = (Fault("constant", ("1",)), Fault("loss", rate=0.1))
    scenario = mass_chain().varied(faults=faults)
    at_rest = replace(scenario, plant=replace(scenario.plant, x0=np.zeros(12)))
    errors = measure(at_rest, steps=200, settled=80)
    assert errors.ratio < 1.6
    assert errors.fused.max() < errors.lfre.min()


@pytest.fixture(scope="module")
def undisturbed():
    return rms(simulate(clique(steps=180)), 120)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "kill", "nodes": [2]},
        {"kind": "kill", "nodes": [2], "wipe": True},
        {"kind": "pause", "nodes": [2]},
        {"kind": "partition", "nodes": [2]},
        {"kind": "delay", "steps": 5},
    ],
    ids=str,
)
def test_fusion_resumes_after_an_outage(fault, undisturbed):
    faults = [fault | {"start": 20, "stop": 60}]
    result = simulate(clique(faults, initial_estimate="random", steps=180))
    assert (rms(result, 120) < 1.15 * undisturbed).all()
    assert not any(node.counters["falling_back"] for node in result.summary.nodes.values())


def test_a_node_that_is_cut_off_falls_back_and_says_so():
    faults = [{"kind": "partition", "nodes": [2], "start": 30}]
    fused, lfre = (simulate(clique(faults, fusion=on, steps=80)) for on in (True, False))
    assert [name for name, node in fused.summary.nodes.items() if node.counters["falling_back"]] == ["2"]
    assert distances(fused, lfre)[-1, 1] == 0


@pytest.mark.parametrize("eigenvalue", [1, 0.9])
def test_a_node_stops_tracking_when_all_the_sensors_of_one_mode_die(eigenvalue):
    sensors = [
        {"nodes": nodes, "measures": [state], "R": 0.01} for state, nodes in ((1, [0, 1, 2]), (2, [3, 4, 5]))
    ]
    settings = {"f": 1, "Q": 1e-3, "faults": [{"nodes": [3, 4, 5], "kind": "dead", "start": 15}], "steps": 110}
    scenario = make_scenario(np.diag([1.001, eigenvalue]), nx.complete_graph(6), sensors, fusion=True, **settings)
    trace = Trace(scenario, ["0"])
    assert trace.tracking[10:15].all()
    assert not trace.tracking[-20:].any()


def test_a_mode_that_the_relay_does_not_bring_comes_from_lfre():
    """Nodes 7 to 9 each hear other sensors of the second state, so node 10 never gets two copies of one."""
    edges = [(sensor, middle) for sensor in (1, 2, 3) for middle in (7, 8, 9)]
    edges += [(sensor, middle) for middle in (7, 8, 9) for sensor in range(10 * middle, 10 * middle + 3)]
    edges += [(middle, 10) for middle in (7, 8, 9)]
    far = [10 * middle + offset for middle in (7, 8, 9) for offset in range(3)]
    sensors = [{"nodes": [1, 2, 3], "measures": [1], "R": 0.01}, {"nodes": far, "measures": [2], "R": 0.01}]
    settings = {"f": 1, "Q": 1e-3, "steps": 25}
    A = np.diag([1, 1.01])
    fused, lfre = (simulate(make_scenario(A, edges, sensors, fusion=on, **settings)) for on in (True, False))
    same = np.isclose(fused.estimate(10)[-1], lfre.estimate(10)[-1], rtol=1e-12)
    assert same.tolist() == [False, True]


@pytest.mark.slow
def test_a_recording_with_gaps_and_a_sensor_that_dies(tmp_path):
    rng = np.random.default_rng(1)
    truth = np.cumsum(0.03 * rng.normal(size=300))
    readings = np.where(rng.random((300, 5)) < 0.4, np.nan, truth[:, None] + 0.3 * rng.normal(size=(300, 5)))
    readings[100:, 0] = np.nan
    np.savetxt(tmp_path / "log.csv", readings, delimiter=",", header="a,b,c,d,e", comments="")
    sensors = [{"nodes": [node], "C": [[1]], "R": 0.09, "columns": [node]} for node in "abcde"]
    errors = []
    for fusion in (True, False):
        settings = {"Q": 0.03**2, "recording": str(tmp_path / "log.csv"), "fusion": fusion, "vote": False}
        result = simulate(make_scenario([[1]], nx.complete_graph("abcde"), sensors, f=1, **settings))
        errors.append(np.sqrt(np.mean((result.estimates[50:300, :, 0] - truth[50:, None]) ** 2, axis=0)))
    assert errors[0][1:].max() < 0.8 * errors[1][1:].mean()
    assert errors[0][0] < errors[1][0]


@pytest.mark.slow
def test_chaos_campaigns_hold_with_fusion(tmp_path):
    path = tmp_path / "fused.toml"
    write_scenario(clique(steps=60), path)
    options = ("--campaigns", 4, "--no-table", "--jobs", 1)
    assert byzobs_json("chaos", path, *options, "--out", tmp_path / "lfre")["verdict"] == "held"
    broken = byzobs_json("chaos", path, *options, "--out", tmp_path / "mean", "--filter", "mean", exit_code=1)
    assert broken["verdict"] == "violated"


@pytest.mark.slow
def test_the_commands_on_the_fusion_page(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    printed, _ = follow("docs/fusion.md", tmp_path, ("sh", "python"))
    assert "guaranteed" in printed.lower()
    assert "east" in printed
