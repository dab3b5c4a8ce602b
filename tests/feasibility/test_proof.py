"""The two executions of the impossibility proof."""

from dataclasses import replace

import numpy as np
import pytest

from byzobs.feasibility.check import check
from byzobs.scenario.load import load_scenario
from byzobs_lab.impossibility import act_out, hidden_motion
from tests.feasibility.definitions import layered_case, repeated_case
from tests.support import CASES, byzobs_json


def test_the_cut_off_nodes_hear_the_same_while_the_states_part():
    answer = byzobs_json("prove", CASES / "pair-cut.toml", "--steps", 30)
    assert answer["proved"] and answer["messages_compared"] == 31 * 10
    assert all(moment["same_inputs"] for moment in answer["moments"])
    assert answer["moments"][-1]["state_norms"] == pytest.approx([0, 1.2**30])
    assert max(answer["moments"][-1]["errors"]) > 0.4


def test_a_safe_network_has_nothing_to_prove():
    answer = byzobs_json("prove", CASES / "seven-nodes.toml", exit_code=1)
    assert answer == {"proved": False, "verdict": "honest-setup", "cut": None}


def test_a_proof_leaves_live_inputs_out(tmp_path):
    text = (CASES / "pair-cut.toml").read_text().replace("[plant]", "[plant]\nB = [[1], [1]]")
    (path := tmp_path / "loop.toml").write_text(text + "[[input]]\nnode = 5\nlqr = { Q = 1, R = 1 }\n")
    scenario = load_scenario(path)
    assert act_out(scenario, check(scenario).cut, 30, lambda step: None).holds


def test_the_proof_fails_on_a_cut_that_leaks():
    scenario = load_scenario(CASES / "pair-cut.toml")
    leaking = replace(check(scenario).cut, halves=(("4",), ("6",)), cut_off=("5", "7", "8", "9", "10"))
    assert not act_out(scenario, leaking, 10, lambda step: None).holds


@pytest.mark.slow
@pytest.mark.parametrize("make_case", [layered_case, repeated_case])
def test_every_witness_can_be_acted_out(make_case):
    proved = 0
    for seed in range(36):
        scenario = make_case(seed).scenario()
        if cut := check(scenario).cut:
            value, direction = hidden_motion(scenario, cut)
            assert abs(value) > 1 - 1e-4 and np.allclose(scenario.plant.A @ direction, value * direction)
            proof = act_out(scenario, cut, 8, lambda step: None)
            assert proof.holds and proof.leak < 1e-6
            proved += 1
    assert proved >= 5


def test_a_fast_plant_stops_before_it_overflows():
    scenario = load_scenario(CASES / "seven-nodes.toml")
    scenario = replace(scenario, f=2)
    proof = act_out(scenario, check(scenario).cut, 5000, lambda step: None)
    assert proof.holds and 1e99 < proof.moments[-1].state_norms[1] <= 1e100
