"""Rooms with one sensor each, so loosely coupled that the others know a room only to about a degree."""

from itertools import islice

import numpy as np
import pytest

from byzobs import make_scenario, simulate
from byzobs_lab.simulation import Simulation
from sensor_node.estimator import thresholds
from sensor_node.estimator.status import Facts
from tests.estimator.plants_that_misbehave import wrong_while_tracking

ROOMS, STEPS, START = 4, 330, 220
A = 0.985 * np.eye(ROOMS) + 0.01 / ROOMS
AFTER = np.arange(STEPS) - START


def house(error=0.0, heat=0.0, heated=0):
    """`error` is added to the first room's readings, and `heat` to the `heated` room itself, at each step."""
    rng, states = np.random.default_rng(2), [np.full(ROOMS, 20.0)]
    for added in np.broadcast_to(heat, STEPS)[1:]:
        states.append(A @ states[-1] + 0.1 * rng.normal(size=ROOMS) + added * np.eye(ROOMS)[heated])
    states = np.array(states)
    readings = states + 0.02 * rng.normal(size=states.shape)
    readings[:, 0] += error
    sensors = {node: {"measures": [node + 1], "R": 4e-4, "columns": [node + 1]} for node in range(ROOMS)}
    result = simulate(make_scenario(A, "complete", sensors, f=1, Q=0.01, fusion=True, recording=readings))
    assert (result.status[START:STEPS] == "tracking").mean() > 0.9
    named = [(each.node, each.first) for each in result.summary.incidents]
    return np.abs(result.value[:STEPS, 0] - states[:, 0]), named, wrong_while_tracking(result, states).sum(0).max()


def test_a_sensor_that_leaps_is_named_and_kept_out_of_the_value(monkeypatch):
    errors, named, wrong = house(error=-1.0 * (AFTER >= 0))
    assert named == [("0", START)] and not wrong
    assert errors[START : START + 70].mean() < 0.35
    monkeypatch.setattr(thresholds, "LEAP_DEVIATIONS", np.inf)
    errors, named, _ = house(error=-1.0 * (AFTER >= 0))
    assert errors[START : START + 70].mean() > 0.7 and not named


def test_it_is_used_again_as_soon_as_it_leaps_back():
    assert house(error=2.0 * ((AFTER >= 0) & (AFTER < 70)))[0][START + 75 : START + 100].mean() < 0.15


def test_no_more_than_f_sensors_are_withheld_at_once():
    faults = [{"nodes": [n], "kind": "offset", "value": 3, "start": START + 10 * n} for n in (0, 1)]
    sensors = {node: {"measures": [node + 1], "R": 4e-4} for node in range(ROOMS)}
    simulation = Simulation(make_scenario(A, "complete", sensors, f=1, Q=0.01, fusion=True, faults=faults))
    diagnosis = simulation.actors[2].node.feeder.diagnosis
    assert max(diagnosis.withheld.sum() for _ in islice(simulation.rows(), START + 20)) == 1


def test_the_bound_covers_a_room_that_really_leaps():
    errors, _, wrong = house(heat=3.0 * (AFTER == 0))
    assert errors[START + 10] > 2 and wrong <= 2


def test_a_sound_probe_that_the_sun_reaches_is_not_named(monkeypatch):
    sun = np.where((AFTER >= 0) & (AFTER < 8), 1.2 * 0.7 ** AFTER.clip(0), 0.0)
    assert house(heat=sun)[1] == []
    monkeypatch.setattr(thresholds, "FURTHER_LEAP_SHARE", np.inf)
    assert house(heat=sun)[1] == [("0", START)]


def test_a_liar_gains_nothing_by_drifting_first_so_that_its_last_trusted_reading_is_wrong():
    drift = np.clip((AFTER + 60) / 40, 0, 1.5)
    assert not house(error=drift + 3.0 * (AFTER >= 0))[2]


@pytest.mark.parametrize("heat", [4.0 * (AFTER == 0), 0.5 * (abs(AFTER + 4) < 4)], ids=["leap", "load"])
@pytest.mark.parametrize("later", [0.0, -3.0])
def test_nor_by_being_withheld_while_another_room_really_changes(heat, later):
    lie = np.where(AFTER < 6, 2.0, later + 3 * np.clip((AFTER - 8) / 20, 0, 1) * (not later)) * (AFTER >= -24)
    assert house(error=lie, heat=heat, heated=1)[2] <= 8


def test_a_sensor_that_keeps_spiking_is_named_and_one_spike_names_nobody():
    assert [node for node, _ in house(error=5.0 * (AFTER % 9 == 0) * (AFTER >= 0))[1]] == ["0"]
    assert house(error=5.0 * (AFTER == 0))[1] == []


def test_one_spike_that_the_other_rooms_refute_is_reported():
    assert house(error=1000.0 * (AFTER == 0))[1] == [("0", START)]


def test_a_probe_that_leaps_back_from_a_drift_is_believed(monkeypatch):
    drift = -3 * np.clip(1 + AFTER / 40, 0, 1) * (AFTER < 0)
    assert house(error=drift)[0][START + 55 :].mean() < 0.2
    monkeypatch.setattr(thresholds, "RETURN_DEVIATIONS", np.inf)
    assert house(error=drift)[0][START + 55 :].mean() > 0.5


@pytest.mark.parametrize("guarded", [True, False])
def test_while_it_settles_the_value_comes_from_all_the_sensors(guarded, monkeypatch):
    if not guarded:
        monkeypatch.setattr("sensor_node.fusion.node._ONLY_SETTLING", Facts(stale=True, settling=True))
    assert (house()[0][3:60].max() < 0.5) == guarded
