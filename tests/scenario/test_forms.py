"""The ways to give the same scenario: Python objects, files, and a scenario written back."""

from dataclasses import replace

import control
import networkx as nx
import numpy as np
import pytest
import scipy.signal

from byzobs import InputError, check, load_scenario, make_scenario
from byzobs.scenario.write import write_scenario
from coordinator import simulate
from tests.support import CASES

A, B, C = np.array([[0.0, 1], [-4, 0]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
SENSORS = dict.fromkeys(range(4), C)


@pytest.mark.parametrize(
    ("system", "settings"),
    [
        (control.ss(A, B, C, 0), {"dt": 0.1}),
        (control.ss(A, B, C, 0).sample(0.1), {}),
        (scipy.signal.StateSpace(A, B, C, [[0]]), {"dt": 0.1}),
        (scipy.signal.StateSpace(A, B, C, [[0]]).to_discrete(0.1), {}),
    ],
)
def test_state_space_objects_give_the_sampled_plant(system, settings):
    plant = make_scenario(system, nx.complete_graph(5), SENSORS, f=1, input=[1], **settings).plant
    sampled = scipy.signal.cont2discrete((A, B, C, [[0]]), 0.1)
    np.testing.assert_allclose(plant.A, sampled[0])
    np.testing.assert_allclose(plant.B, sampled[1])
    assert plant.dt == 0.1


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(InputError, match="Did you mean 'steps'"):
        make_scenario(A, nx.complete_graph(5), SENSORS, f=1, stepz=5)


def test_a_sensors_key_among_the_settings_is_sent_to_its_place():
    with pytest.raises(InputError, match="R belongs to a sensor"):
        make_scenario(A, nx.complete_graph(5), SENSORS, f=1, R=0.1)


def test_a_flat_array_is_a_single_inputs_steps():
    u = np.sin(np.arange(40))
    inputs = make_scenario(A, nx.complete_graph(5), SENSORS, f=1, B=B, input=u).plant.inputs
    np.testing.assert_array_equal(np.vstack(list(inputs.blocks())), u[:, None])


def test_a_recording_may_be_an_array_and_a_sensor_a_dict():
    readings = np.tile([20.0, 21.0, 85.0], (30, 1))
    readings[3, 0] = np.nan
    sensors = {node: {"C": 1, "R": 0.01, "columns": [node]} for node in (1, 2, 3)}
    result = simulate(make_scenario(1, [(1, 4), (2, 4), (3, 4)], sensors, f=1, Q=0.1, recording=readings))
    assert result.estimate(4)[-1] == pytest.approx([21])
    assert "node 3 is farthest" in result.summary.message
    with pytest.raises(InputError, match="there is no node 9"):
        result.estimate(9)
    with pytest.raises(InputError, match="no table of real numbers"):
        make_scenario(1, [(1, 4), (2, 4), (3, 4)], sensors, f=1, recording=readings[None])


def test_check_takes_a_path():
    assert check(CASES / "pair-cut.toml").verdict == "impossible"


def test_a_run_that_is_only_too_short_says_how_long_it_must_be():
    def message(steps, **more):
        sensors = [{"nodes": [1, 2, 3], "C": 1, "gain": 0.02}]
        return simulate(
            make_scenario(1, [(1, 4), (2, 4), (3, 4)], sensors, f=1, steps=steps, **more)
        ).summary.message

    assert "Raise steps under [run] past 685" in message(100)
    assert message(685).startswith("Tracking")
    under_attack = message(685, filter="mean", faults=[{"nodes": [1], "kind": "bias"}])
    assert under_attack.startswith("Failed")
    assert "settling" not in under_attack


def test_the_result_is_arrays_in_the_order_of_the_nodes():
    graph = nx.DiGraph([(10, "hub"), (9, "hub"), (9, 10)])
    result = simulate(make_scenario([[0.5]], graph, {9: 1}, f=0, steps=30, x0=[4]))
    assert result.nodes == ("9", "10", "hub")
    assert result.estimates.shape == (31, 3, 1)
    np.testing.assert_array_equal(result.truth[:3, 0], [4, 2, 1])
    assert (result.errors[0].tolist(), result.estimate("hub")[0].item()) == ([1, 1, 1], 0)
    assert result.status[-1].tolist() == ["tracking"] * 3


RECORDED = """
f = 0
[plant]
A = "[1 0; 0 1]"
B = "B.csv"
input = "u.csv"
Q = 1
recording = "log.csv"
[network]
edges = "links.csv"
[[sensor]]
nodes = ["a"]
measures = [1, 2]
R = [1e-9, 1e-9]
columns = ["probe a", "Probe B"]
"""


@pytest.fixture
def recorded(tmp_path):
    (tmp_path / "B.csv").write_text("1\n0\n")
    (tmp_path / "u.csv").write_text("u\n0\n0\n100\n0\n")
    (tmp_path / "links.csv").write_text("from,to\na,b\n")
    (tmp_path / "log.csv").write_text("time;probe a;probe b\n0:00;1,5;10\n0:01;;20\n0:02;NaN;\n0:03;4;40\n")
    (tmp_path / "s.toml").write_text(RECORDED)
    return tmp_path / "s.toml"


def test_a_recording_is_replayed_and_a_missing_channel_skips_only_its_correction(recorded):
    result = simulate(recorded)
    assert (result.verdict, result.truth, result.summary.steps) == ("unjudged", None, 4)
    expected = [[0, 0], [1.5, 10], [1.5, 20], [101.5, 20], [4, 40]]
    np.testing.assert_allclose(result.estimate("a"), expected, atol=1e-6)
    assert result.summary.disagreement == 0  # b has the vote
    assert simulate(replace(load_scenario(recorded), vote=False)).summary.disagreement > 0
    assert "agree to within" in result.summary.message


def test_a_run_longer_than_its_recording_is_refused(recorded):
    recorded.write_text(RECORDED + "[run]\nsteps = 5")
    with pytest.raises(InputError, match="only 4 rows"):
        load_scenario(recorded)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["seven-nodes.toml", "mixed-spectrum.toml", None])
def test_a_scenario_written_back_runs_the_same_from_another_folder(tmp_path, recorded, case):
    original = load_scenario(CASES / case if case else recorded)
    copy = tmp_path / "elsewhere" / "copy.toml"
    write_scenario(original, copy)
    np.testing.assert_array_equal(simulate(copy).estimates, simulate(original).estimates)
    with pytest.raises(InputError, match="already exists"):
        write_scenario(original, copy)
