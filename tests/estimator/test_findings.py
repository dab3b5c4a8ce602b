import pytest

from byzobs import make_scenario
from coordinator import simulate
from tests.plants import ring


def suspects(faults, noisy, seed=0):
    sensors = [
        {"nodes": [1, 2, 3, 4], "measures": 1, "R": 0.01 * noisy},
        {"nodes": [7], "measures": 1, "R": float(noisy)},
    ]
    A = [[1, 0.1], [0, 1]]
    scenario = make_scenario(A, ring(10, 4), sensors, f=1, faults=faults, Q=1e-4 * noisy, seed=seed, steps=200)
    return simulate(scenario, history=False).summary.suspects


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(("kind", "liar"), [("constant", 2), ("bias", 3), ("bias", 9), ("equivocate", 6)])
def test_the_liar_is_the_only_suspect(kind, liar, noisy):
    assert [(s.node, s.reason) for s in suspects([{"nodes": [liar], "kind": kind}], noisy)] == [
        (str(liar), "outside")
    ]


def test_a_lie_that_has_stopped_is_remembered():
    assert [s.node for s in suspects([{"nodes": [2], "kind": "constant", "start": 20, "stop": 90}], False)] == [
        "2"
    ]


@pytest.mark.parametrize(("kind", "reason"), [("nan", "malformed"), ("silent", "silent")])
def test_other_misbehaviour_is_named_for_what_it_is(kind, reason):
    assert [(s.node, s.reason) for s in suspects([{"nodes": [2], "kind": kind}], False)] == [("2", reason)]


@pytest.mark.parametrize("steps", [100, 200, 400])
@pytest.mark.parametrize("liars", [[], ["2"]])
def test_a_sensor_is_not_accused_for_settling_sooner_than_the_rest(steps, liars):
    sensors = [{"nodes": [1, 2, 3], "measures": 1, "gain": [0.02]}, {"nodes": [4], "measures": 1, "gain": [0.9]}]
    faults = [{"nodes": [liar], "kind": "bias", "start": 50} for liar in liars]
    edges = [(source, hearer) for source in (1, 2, 3, 4) for hearer in (5, 6)]
    scenario = make_scenario([[1.0]], edges, sensors, f=1, faults=faults, steps=steps + 50 * len(liars))
    assert [suspect.node for suspect in simulate(scenario, history=False).summary.suspects] == liars


@pytest.mark.parametrize("seed", range(3))
def test_noise_loss_and_a_poor_sensor_accuse_nobody(seed):
    assert suspects([{"kind": "loss"}], True, seed) == []
