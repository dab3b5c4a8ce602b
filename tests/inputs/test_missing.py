"""A node that misses an input keeps its promise, and everyone follows one rule when an owner is gone."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from byzobs import make_scenario, simulate
from byzobs.inputs.ledger import Account, Ledger
from byzobs.inputs.owners import Owner
from byzobs.wire.messages import Status
from byzobs_lab.simulation import Simulation
from tests.inputs.plants import excess, room

DEATH = [{"kind": "kill", "nodes": ["heater"], "start": 40, "stop": 60}]


@pytest.mark.parametrize("fallback", [None, 0.5])
def test_a_dead_owners_input_is_held_and_then_falls_back(fallback):
    result = simulate(room(DEATH, {"fallback": fallback}, Q=1e-14))
    applied, last = (result.truth[1:, 0] - 0.99 * result.truth[:-1, 0]) / 0.1, result.inputs[39, 0]
    np.testing.assert_allclose(applied[40:60], [last] * 3 + [fallback or last] * 17, atol=1e-4)
    assert np.isnan(result.inputs[40:60]).all() and "heater, at 20 steps" in result.summary.message
    assert (result.status[30:, :4] == "tracking").all() and excess(result).max() < 1.5
    assert (result.bounds[50, :4] > 0.8).all() and (result.bounds[-1] < 0.1).all()


@pytest.mark.parametrize("settings", [{"owner": {"range": None}}, {"Q": None, "sensor": {"R": None}}])
def test_with_nothing_to_bound_it_a_missing_input_is_degraded(settings):
    result = simulate(room(DEATH, **settings))
    assert (result.reason[41:61, :4] == "an input is missing").all()
    assert (result.status[[39, -1]] == "tracking").all()


def switching(step, *_):
    return 10.0 * (step // 7 % 2)


def worst_while_deaf(scenario, deaf, monkeypatch, always_tracking=False):
    """The plant gets every input, and these nodes get none from step 40 to 69."""
    simulation, enter = Simulation(scenario), Account.enter
    accounts = [actor.ledger.accounts[0] for actor in simulation.actors if actor.spec.name in deaf]

    def hear(account, step, rows):
        if not (account in accounts and 40 <= step < 70):
            enter(account, step, rows)

    monkeypatch.setattr(Account, "enter", hear)
    worst = 0.0
    for row, _ in zip(simulation.rows(), range(110), strict=False):
        tracking = np.frombuffer(row.status, np.uint8) == Status.TRACKING
        assert tracking.all() or row.step < 40 or not always_tracking
        ratios = np.abs(row.estimate_rows() - row.true_state()) / row.bound_rows()
        worst = max(worst, ratios[tracking].max(initial=0))
    assert tracking.all()
    return worst


def chain(ends=(0, 10), **settings):
    """Sources, listeners, and a node behind those. The second state is stable, and nobody measures it."""
    edges = [*product("abcd", "abcdefgh"), *product("efgh", ["far", "heater"])]
    sensors = [{"nodes": list("abcd"), "C": [[1, 0]], "R": 1e-4, "D": settings.pop("D", 0)}]
    inputs = [{"node": "heater", "controller": switching, "range": ends}]
    settings |= {"B": [[0.1], [0.1]], "Q": 1e-5, "inputs": inputs}
    return make_scenario(np.diag([1, 0.3]), [(a, b) for a, b in edges if a != b], sensors, f=1, **settings)


@pytest.mark.parametrize("deaf", [["a"], list("abcd"), list("efgh"), ["far"]], ids="".join)
@pytest.mark.parametrize("settings", [{}, {"vote": False}, {"fusion": True}, {"D": 1}], ids=str)
@pytest.mark.slow
def test_a_node_that_misses_inputs_keeps_its_promise(deaf, settings, monkeypatch):
    assert worst_while_deaf(chain(**settings), deaf, monkeypatch) < 1.5


def test_the_promise_needs_the_doubt(monkeypatch):
    assert worst_while_deaf(chain(), set("abcd"), monkeypatch) < 1.5
    monkeypatch.setattr(Ledger, "doubt", lambda *_: None)
    assert worst_while_deaf(chain(), set("abcd"), monkeypatch) > 5


@given(st.lists(st.tuples(st.floats(-9, 9), st.booleans(), st.booleans()), min_size=1, max_size=40))
def test_a_listener_is_within_its_doubt_of_the_plant(steps):
    owners = [Owner("owner", (0,), ((-9,), (9,)), (1,))]
    owner, plant, listener = Ledger(owners, "owner").accounts[0], Ledger(owners), Ledger(owners)
    applied = []
    for step, (u, sent, heard) in enumerate(steps):
        if sent:
            owner.enter(step, np.array([[u]]))
            owner.enter(step, rows := owner.recent(step, 8))
            for ledger in [plant] + [listener] * heard:
                ledger.accounts[0].enter(step, rows)
        applied.append(plant.held_row(step))
    for step, u in enumerate(applied):
        doubt = listener.doubt(step)
        assert abs(listener.held_row(step) - u) <= (0 if doubt is None else doubt)


def test_a_switch_of_a_sampled_input_is_in_doubt_for_one_step():
    ledger = Ledger([Owner("relay", (0,), ((0,), (9,)), sampled=True)])
    ledger.accounts[0].enter(2, np.array([[0.0], [3.0], [3.0]]))
    assert [ledger.doubt(step) for step in range(3)] == [None, [3], None]


def test_a_gap_with_no_range_is_allowed_for_once_it_is_filled():
    ledger = Ledger([Owner("relay", (0,))])
    ledger.accounts[0].enter(0, np.zeros((1, 1)))
    assert ledger.unbounded(1, noisy=True)
    ledger.accounts[0].enter(3, np.array([[4.0], [5.0], [0.0]]))
    assert ledger.doubt(3) == [9] and not ledger.unbounded(3, noisy=True)


def test_the_bank_allows_for_an_input_that_only_the_plant_got(monkeypatch):
    """No sensor alone reveals the state, so LFRE cannot stand in. The input is too weak to be a surprise."""
    rows = [[1, 0], [0, 1], [1, 1], [1, -1], [1, 2]]
    sensors = [{"nodes": [n], "C": [row], "R": 1e-4} for n, row in enumerate(rows)]
    inputs = [{"node": "heater", "controller": switching, "range": [0, 10]}]
    settings = {"B": [[2e-4], [2e-4]], "Q": 1e-9, "inputs": inputs, "fusion": True}
    scenario = make_scenario(np.eye(2), "complete", sensors, f=1, **settings)
    assert worst_while_deaf(scenario, list("01234"), monkeypatch, always_tracking=True) < 1.5


@pytest.mark.parametrize(("stop", "links"), [(36, "loss"), (38, "partition"), (75, "delay")])
@pytest.mark.parametrize("fusion", [False, True])
def test_a_node_that_slept_allows_for_the_inputs_meanwhile(stop, links, fusion):
    faults = [
        {"kind": "pause", "nodes": ["e"], "start": 34, "stop": stop},
        {"kind": links, "nodes": ["e"], "start": 32, "stop": stop + 2},
    ]
    owner = {"K": None, "setpoint": None, "controller": switching}
    assert excess(simulate(room(faults, owner, nodes=["e"], fusion=fusion, steps=stop + 6))).max() < 1.5
