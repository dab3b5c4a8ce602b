"""What each kind of fault makes a node say or read, and faults that are set while it runs."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from byzobs import InputError, Lie, make_scenario, simulate
from byzobs.faults import FAULT_KINDS, KINDS, LINK_FAULTS, PLANT_FAULTS, Fault, FaultGroup, FaultKind, faulty_nodes
from byzobs.wire.frames import FrameCodec, PeerError, tag
from byzobs.wire.messages import NO_LEVEL
from byzobs.wire.reports import ReportCodec
from byzobs_lab.simulation import Simulation
from sensor_node.actor import Actor
from sensor_node.draws import seeded
from sensor_node.faults.channel import Channel
from sensor_node.faults.custom import announced
from sensor_node.faults.junk import junk_messages
from sensor_node.faults.lies import Liar
from sensor_node.faults.misreading import Misreading
from tests.plants import ring

BUILT_IN = [kind for kind in KINDS if kind not in ("custom", *PLANT_FAULTS)]  # those that a node acts out


def network(faults=(), steps=40, **settings):
    sensors = [{"nodes": [1, 2, 3, 4], "C": [[1, 1]], "R": settings.pop("R", None)}]
    return make_scenario([[1.05, 0], [0, -1.02]], ring(7, 3), sensors, f=1, faults=faults, steps=steps, **settings)


def speeches(fault, steps=30):
    """What node 1 says at each step, beside its honest message."""
    simulation = Simulation(network([{"nodes": [1], **fault}]))
    liar = simulation.actors[0]
    return [(liar.speak(None), liar.node.message()) for _ in islice(simulation.rows(), steps)]


def readings(steps=400, **fault):
    probe = Misreading(Fault(nodes=("1",), start=10, **fault), Simulation(network()).actors[0].spec)
    return [probe.distort(step, np.array([2.0])) for step in range(steps)]


def test_a_dead_probe_reads_nothing_and_an_offset_is_constant():
    assert [reading is None for reading in readings(14, kind="dead", stop=13)] == [False] * 10 + [True] * 3 + [
        False
    ]
    assert np.ravel(readings(12, kind="offset")).tolist() == [2] * 10 + [12] * 2


def test_spikes_strike_the_given_share_of_steps():
    spiky = np.ravel(readings(kind="spikes", value=(-5.0,), rate=0.25))
    assert set(spiky[:10]) == {2}
    assert set(spiky) == {2, -3}
    assert 0.18 < (spiky[10:] == -3).mean() < 0.32


def test_a_node_whose_dead_probe_comes_back_is_regular():
    assert faulty_nodes(
        [Fault("dead", ("1",), 3, 9), Fault("dead", ("2",), 3), Fault("offset", ("3",), 3, 9)], 20
    ) == {
        "2",
        "3",
    }


def test_the_levels_liar_varies_its_levels_by_neighbour_and_by_step():
    told = np.array(
        [[announced(lie).levels for lie in speech.values()] for speech, _ in speeches({"kind": "levels"})]
    )
    assert {0, 1, 2, NO_LEVEL} <= set(told.ravel())
    assert np.ptp(told, axis=0).all()
    assert np.ptp(told, axis=1).any(axis=1).all()


def test_the_ages_liar_claims_to_be_young_old_and_nearly_right_and_keeps_its_levels():
    lies = [(lie, honest) for speech, honest in speeches({"kind": "ages"}) for lie in speech.values()]
    assert all(lie.levels == honest.levels and lie.values != honest.values for lie, honest in lies)
    assert {0, 1, 2, 3, 0xFFFF} <= {age for lie, _ in lies for age in announced(lie).ages}
    assert {0, 255} < {widening for lie, _ in lies for widening in announced(lie).widenings}


@pytest.mark.parametrize("kind", ["constant", "bias", "stealth", "replay", "nan"])
def test_a_liar_about_values_announces_its_true_levels_and_ages(kind):
    lie, honest = speeches({"kind": kind})[-1]
    assert (lie.step, lie.levels, lie.freshness) == (honest.step, honest.levels, honest.freshness)
    assert lie.values != honest.values


def test_a_users_attack_sets_its_levels_per_neighbour():
    views = []

    def attack(view):
        views.append(view)
        return {"2": Lie(levels=[3, None]), "3": Lie(levels=7)}

    told, honest = speeches({"attack": attack})[-1]
    assert views[-1].levels == (0, 0)
    assert [announced(told[name]).levels.tolist() for name in "234"] == [[3, NO_LEVEL], [7, 7], [NO_LEVEL] * 2]
    assert told["2"].values == honest.values


@pytest.mark.parametrize("levels", [-1, 0.5, [1, 2, 3], 70_000, "low"])
def test_levels_that_cannot_be_sent_are_refused(levels):
    with pytest.raises(InputError, match="the attack failed at step 0 on node 1"):
        simulate(network([{"nodes": [1], "attack": lambda view: Lie(levels=levels)}]))


def test_a_kind_that_no_code_acts_out_is_an_error(monkeypatch):
    actor = Simulation(network()).actors[0]
    fault, message = Fault("novel", ("1",)), actor.node.message()
    with pytest.raises(InputError, match="cannot act out the fault 'novel'"):
        Actor(replace(actor.spec, faults=(fault,)), None)

    monkeypatch.setitem(FAULT_KINDS, "novel", FaultKind(FaultGroup.LINK, {}))
    monkeypatch.setattr("sensor_node.faults.channel.LINK_FAULTS", ("novel",))
    channel = Channel(actor.spec)
    channel.set_faults([fault])
    for act in (
        lambda: Liar(fault, actor.spec).speak(actor.node, None, [message]),
        lambda: Misreading(fault, actor.spec).distort(0, np.ones(1)),
        lambda: channel.deliver(0, [message] * 6),
        lambda: list(junk_messages("novel", actor.spec, message)),
    ):
        with pytest.raises(InputError, match="cannot act out the fault 'novel'"):
            act()


@pytest.mark.parametrize(
    ("kind", "fusion"), [*((kind, False) for kind in BUILT_IN), ("replay", True), ("stealth", True)]
)
def test_a_fault_that_is_set_and_ended_while_running_equals_the_scheduled_one(kind, fusion):
    settings = {"Q": 1e-3, "R": 1e-2, "fusion": fusion}
    scheduled = network([{"nodes": [1], "kind": kind, "start": 24, "stop": 32}], **settings)
    running, rows = Simulation(network(**settings)), []
    for row in islice(running.rows(), 40):
        rows.append(row.estimates)
        if row.step in (23, 28):
            for actor in running.actors:
                actor.set_faults([Fault(kind, ("1",), 24, None if row.step == 23 else 32)])
    assert rows == [row.estimates for row in islice(Simulation(scheduled).rows(), 40)]
    assert bool(running.actors[1].spec.faults) == (kind in LINK_FAULTS)


@pytest.mark.parametrize("version", [1, 2])
def test_an_impersonator_forges_frames_in_the_wire_version_of_its_network(version):
    actor = Simulation(network()).actors[0]
    spec, model = actor.spec, actor.spec.model
    (estimate,), (report,), *_ = junk_messages("impersonate", spec, actor.node.message(), version)
    as_the_victim = FrameCodec(spec.in_neighbours[0], model.fingerprint, version)
    assert model.message_shape.in_version(version).decode(*as_the_victim.open(estimate)[1:]).values
    assert ReportCodec(2, 2, 0, version).decode(*as_the_victim.open(report)[1:])[0]
    with pytest.raises(PeerError, match="claims to be someone else"):
        FrameCodec(spec.name, model.fingerprint, version).open(estimate)


@given(st.integers(0, 2**70), st.text(max_size=5), st.sampled_from([0, 1, 2**32 - 1, 2**32, 2**40]))
def test_a_seed_gives_the_draws_that_it_gave_in_release_0_1(seed, purpose, step):
    released = np.random.default_rng([seed, int.from_bytes(tag(purpose)), step])
    assert seeded(seed, purpose, step).random() == released.random()
