"""A model of coupled places is found from their log, and masks a bad sensor where no median can."""

import numpy as np
import pytest

from byzobs import InputError, fit, load_scenario, make_scenario, simulate
from tests.support import shared

A = np.array([[0.9, 0.06, 0, 0.03], [0.06, 0.88, 0.05, 0], [0, 0.05, 0.9, 0.04], [0.03, 0, 0.04, 0.92]])
B = np.array([[0.01, 0.3], [0.01, 0], [0.01, 0.2], [0.01, 0]])
ROLES = {"coupled": True, "boundaries": [5], "inputs": [6]}


def flat(rows=3000, A=A):
    """Four rooms, the outside air and one heater."""
    rng, steps = np.random.default_rng(0), np.arange(rows)
    drivers = np.c_[5 + 5 * np.sin(steps / 23), np.repeat(rng.integers(2, size=rows // 20), 20)]
    x, states = np.full(4, 10.0), []
    for u in drivers:
        states.append(x)
        x = A @ x + B @ u + rng.normal(0, 0.04, 4)
    return np.c_[states + rng.normal(0, 0.005, (rows, 4)), drivers].round(3)


def spoil(log, how):
    rng, rows = np.random.default_rng(1), slice(500, 1300)
    if how == "gaps":
        log[:, :5][rng.random((len(log), 5)) < 0.2] = np.nan
    elif how:
        faults = {"offset": 3, "noise": rng.normal(0, 1, 800), "spikes": 50 * (rng.random(800) < 0.03)}
        log[rows, 1] = log[500, 1] if how == "stuck" else log[rows, 1] + faults[how]
    return log


@pytest.mark.parametrize("how", ["", "gaps", "offset", "stuck", "noise", "spikes"])
def test_the_model_is_found_despite_a_bad_sensor(how):
    scenario = fit(spoil(flat(), how), **ROLES)
    np.testing.assert_allclose(np.c_[scenario.plant.A, scenario.plant.B], np.c_[A, B], atol=0.025)
    assert scenario.fusion and scenario.inputs[0].recorded_columns == (5, 6)
    assert scenario.plant.Q.diagonal() == pytest.approx([4 * 0.04**2] * 4, rel=0.3)


def test_places_that_are_not_coupled_are_called_so(caplog):
    fit(np.cumsum(np.random.default_rng(0).normal(size=(2000, 3)), axis=0), coupled=True)
    assert "too loosely coupled" in caplog.text
    caplog.clear()
    fit(flat(), **ROLES)
    assert not caplog.text


def test_a_dead_sensor_is_named():
    log = flat(400)
    log[10:, 2] = np.nan
    with pytest.raises(InputError, match=r"too few rows.* of '3'"):
        fit(log, **ROLES)


def test_a_sensor_that_no_other_can_refute_is_still_named():
    """The last room follows the first, and gives nothing back."""
    one_way = np.array([[0.9, 0.05, 0.05, 0], [0.05, 0.9, 0.05, 0], [0.05, 0.05, 0.9, 0], [0.5, 0, 0, 0.5]])
    sensors, fault = {n: {"measures": [n], "R": 1e-4} for n in (1, 2, 3, 4)}, {"kind": "offset", "nodes": [4]}
    settings = {"Q": 1e-3, "fusion": True, "steps": 170, "faults": [fault | {"start": 100, "value": 3}]}
    result = simulate(make_scenario(one_way, "complete", sensors, f=1, **settings))
    assert [(each.node, each.first) for each in result.summary.incidents] == [("4", 100)]


@pytest.mark.slow
def test_the_shared_flat(command, tmp_path):
    rooms = ["hall", "kitchen", "lounge", "study", "bedroom", "bath"]
    options = ["--coupled", "--boundaries", "outside", "--inputs", ",".join(f"{room} heater" for room in rooms)]
    options += ["--until", 2000, "--set", "reference.kitchen=true kitchen", "--out", tmp_path / "flat.toml"]
    assert "kitchen heater" in command(
        "fit", shared("inputs/coupled-rooms/flat.csv"), "--columns", ",".join(rooms), *options
    )
    result = simulate(scenario := load_scenario(tmp_path / "flat.toml"))
    errors = result.value[2000:3500, 1] - scenario.plant.reference.array()[2000:, 0]
    assert np.sqrt(np.mean(errors**2)) < 0.15 and {each.node for each in result.summary.incidents} == {"kitchen"}
