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


def worst_while_deaf(scenario, deaf, monkeypatch):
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
