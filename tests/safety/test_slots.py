"""The slots against a plain twin, and the rules of healing that only a wide or a forgotten estimate shows."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs import make_scenario
from byzobs.roles import node_specs
from byzobs.wire.freshness import UNSETTLED, pack_freshness
from byzobs.wire.messages import Message
from sensor_node.estimator.healing import choose_by_age, find_vouchers, of_these
from sensor_node.estimator.node import Node
from sensor_node.estimator.slots import Slots

STEPS = 30
INPUTS = np.arange(STEPS, dtype=float)[:, None] ** 2
SPEC = node_specs(
    make_scenario(
        [[1.0]], nx.DiGraph([(n, 3) for n in range(3)]), dict.fromkeys(range(3), 1), f=1, B=1, input=INPUTS
    )
)["3"]


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.booleans())
def test_each_slot_holds_the_newest_valid_estimate_and_its_true_age(seed, wire_has_ages):
    rng, slots = np.random.default_rng(seed), Slots(SPEC.model, 3, 0)
    newest, age = {}, 0
    for step in range(STEPS):
        inbox, age = [], int(rng.integers(3)) if rng.random() < 0.2 else age
        for neighbour in range(3):
            sent_at = max(0, step + int(rng.choice([0] * 20 + [-2, -1, 1])))
            value = np.nan if rng.random() < 0.04 else rng.normal()
            freshness = pack_freshness(np.array([age]), np.array([0])) if wire_has_ages else b""
            level = 0 if wire_has_ages else age
            message = Message(sent_at, level.to_bytes(2, "little"), np.float64(value).tobytes(), b"", freshness)
            inbox.append(None if rng.random() < 0.06 else message)
            if inbox[-1] and np.isfinite(value) and newest.get(neighbour, [-1])[0] < sent_at <= step:
                newest[neighbour] = sent_at, value, age
        if not slots.fill_as_before(step, inbox):
            slots.hear_levels(inbox)
            slots.fill(step, inbox, None)
        for neighbour in range(3):
            sent_at, value, sent_age = newest.get(neighbour, (step, 0.0, UNSETTLED))
            carried = value + float((SPEC.model.G @ INPUTS[sent_at:step].sum(axis=0))[0])
            np.testing.assert_allclose(slots.values[neighbour], carried, atol=1e-9)
            assert slots.columns()[0][neighbour] == sent_age
            assert neighbour not in newest or (slots.carried_steps or [0] * 3)[neighbour] == step - sent_at


def test_a_liar_cannot_widen_the_bound_by_claiming_to_be_young_and_very_uncertain():
    choice = choose_by_age([0, 1, 1, 1], [200, 0, 0, 0], (0, 1, 2, 3), 64, 1)
    assert (choice.used, choice.widening) == ((1, 2, 3), 0)


def test_nor_where_one_honest_neighbour_is_far_older_than_the_rest():
    assert choose_by_age([0, 9, 9, 19], [40, 0, 0, 0], (0, 1, 2), 64, 1).used == (1, 2, 3)
    assert choose_by_age([0, 9, 9, 19, 19], [40, 40, 0, 0, 0], (0, 1, 2), 64, 1).used == (0, 1, 2)


@pytest.mark.parametrize(("ages", "fresh"), [([0, 0, 50], (0, 1)), ([0, 40, 0], (0, 2))])
def test_only_the_fresh_ones_can_vouch(ages, fresh):
    vouchers = find_vouchers(of_these((0, 1, 2), ages, [2, 2, 2]), ages, [2, 2, 2], 1, 1, 0)
    assert (vouchers.used, vouchers.widening) == (fresh, 2)


def test_a_restarted_node_has_its_parents_from_the_levels_that_it_remembered():
    assert Node(SPEC, None, remembered=np.zeros((3, 1), dtype=int)).detail().parents == [["0", "1", "2"]]
    assert Node(SPEC, None).detail().parents == [[]]
