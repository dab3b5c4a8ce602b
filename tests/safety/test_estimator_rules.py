"""The rules that the estimator's safety rests on, each against a naive twin or a property, on seeded inputs."""

import networkx as nx
import numpy as np
import pytest

from byzobs import make_scenario
from byzobs.limits import MAX_AGE_STEPS
from byzobs.roles import node_specs
from byzobs.wire.freshness import UNSETTLED, pack_freshness, unpack_freshness
from byzobs.wire.messages import NO_LEVEL, Message
from sensor_node.estimator.healing import choose_by_age, find_vouchers, horizons, of_these
from sensor_node.estimator.node import Node

GROWTH, HEARD = np.array([1.01, -1.02]), 5


def listener(healing, step):
    """It has no sensor, and hears five nodes. Each component of z is a mode."""
    star = nx.DiGraph((source, "me") for source in range(HEARD))
    scenario = make_scenario(np.diag(GROWTH), star, dict.fromkeys(range(HEARD), np.eye(2)), f=1, healing=healing)
    return Node(node_specs(scenario)["me"], None, step), np.diag(scenario.basis.M)


def random_message(rng, step):
    """Mostly sound. Otherwise missing, late, too old, from the future, not finite, or with other levels."""
    if rng.random() < 0.15:
        return None
    late = rng.choice([0, 1, 3, MAX_AGE_STEPS, MAX_AGE_STEPS + 1, -1], p=[0.7, 0.08, 0.07, 0.05, 0.05, 0.05])
    values = rng.normal(size=2) * np.where(rng.random(2) < 0.04, np.nan, 1)
    levels = rng.choice([0, 1, 2, NO_LEVEL], 2, p=[0.3, 0.4, 0.2, 0.1]).astype("<u2")
    freshness = pack_freshness(rng.integers(6, size=2), rng.integers(2, size=2))
    return Message(step - int(late), levels.tobytes(), values.tobytes(), b"", freshness)


def histories(healing, seed):
    """After each step: the node, the newest valid message from each neighbour, and the levels that each said."""
    rng, (node, growth) = np.random.default_rng(seed), listener(healing, 100)
    newest, said = [None] * HEARD, [np.full((HEARD, 2), NO_LEVEL)]
    for step in range(100, 125):
        inbox = [random_message(rng, step) for _ in range(HEARD)]
        said.append(said[-1].copy())
        for link, message in enumerate(inbox):
            if message is not None:
                said[-1][link] = np.frombuffer(message.levels, "<u2")
                valid = (
                    0 <= step - message.step <= MAX_AGE_STEPS and np.isfinite(np.frombuffer(message.values)).all()
                )
                if valid and (newest[link] is None or message.step > newest[link].step):
                    newest[link] = message
        node.advance(None, inbox)
        slots = np.array([np.frombuffer(m.values) * growth ** (step - m.step) if m else [0, 0] for m in newest])
        yield node, growth, newest, slots, said


@pytest.mark.parametrize("seed", range(6))
def test_without_healing_a_node_is_the_papers_rule_on_the_newest_valid_messages(seed):
    held = np.zeros((HEARD, 2))
    for node, growth, _, slots, said in histories(False, seed):
        lowest = np.min(said, axis=0)
        level = np.minimum(np.sort(lowest, axis=0)[2] + 1, NO_LEVEL)
        parents = (lowest < level) & (level != NO_LEVEL)
        held = np.where(parents & (said[-1] >= level), growth * held, slots)
        np.testing.assert_array_equal(node.levels, level)
        np.testing.assert_array_equal(node.last_trim().used, parents)
        np.testing.assert_allclose(node.heard(), slots, rtol=1e-12)
        for mode in np.flatnonzero(parents.any(axis=0)):
            kept = sorted(held[parents[:, mode], mode])[1:-1]
            assert node.z[mode] == pytest.approx(growth[mode] * np.mean(kept), abs=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_with_healing_a_node_trims_2f_plus_1_and_is_never_younger_than_the_f_plus_1_youngest(seed):
    checked = 0
    for node, growth, newest, slots, _ in histories(True, seed):
        step, used = node.step - 1, node.last_trim().used
        ages = np.array(
            [unpack_freshness(m.freshness)[0] + step - m.step if m else [UNSETTLED] * 2 for m in newest]
        )
        own_ages = unpack_freshness(node.message().freshness)[0]
        assert set(used.sum(axis=0)) <= {0, 3, 4, 5}
        for mode in np.flatnonzero(own_ages < 16):
            kept = sorted(slots[used[:, mode], mode])[1:-1]
            assert node.z[mode] == pytest.approx(growth[mode] * np.mean(kept), abs=1e-12)
            assert own_ages[mode] > np.sort(ages[used[:, mode], mode])[1]
            checked += 1
    assert checked or seed


@pytest.mark.parametrize("f", [0, 1, 2])
def test_a_choice_by_age_has_2f_plus_1_members_admits_its_oldest_and_stops_at_the_horizon(f):
    rng = np.random.default_rng(f)
    for _ in range(180):
        count = rng.integers(2 * f + 1, 9)
        ages, widenings = rng.choice([0, 1, 2, 3, 20, 21, 50, UNSETTLED], count), rng.choice([0, 0, 1, 5], count)
        parents = tuple(np.flatnonzero(rng.random(count) < 0.6).tolist())
        choice = choose_by_age(ages.tolist(), widenings.tolist(), parents, 20, f)
        used, cutoff = list(choice.used), np.sort(ages)[2 * f]
        assert choice.by_age == (cutoff <= 20)
        if cutoff <= 20:
            assert len(set(used)) == len(used) > 2 * f and len(set(used) - set(parents)) <= 2 * f + 1
            assert ages[used].max() <= max(cutoff + 8, 20)
        else:
            assert choice.used == parents
        assert choice.age == max(ages[used], default=UNSETTLED)
        assert choice.widening == max(widenings[used], default=0)


def test_2f_fresh_neighbours_are_too_few_to_choose_by_age():
    choice = choose_by_age([0, 0], [0, 0], (), 20, f=1)
    assert (choice.used, choice.by_age, choice.age) == ((), False, UNSETTLED)


def test_in_a_healthy_network_the_choice_by_age_is_the_parents_and_a_dead_one_is_replaced():
    def used(*ages):
        return choose_by_age(ages, [0] * 6, (1, 2, 4, 5), 20, 1).used

    assert used(1, 1, 1, 2, 1, 1) == (1, 2, 4, 5)
    assert used(1, 1, 1, 2, 1, 2) == (1, 2, 4)
    assert used(2, 15, 15, 1, 1, 1) == (3, 4, 5)


def test_the_horizon_is_short_for_a_mode_that_grows_fast_and_is_never_past_an_unsettled_age():
    fast, slow, waiting = horizons(np.array([2, 2, NO_LEVEL]), np.array([3.0, np.inf, np.inf]))
    assert 2 < fast < slow <= 2 + MAX_AGE_STEPS
    assert waiting < UNSETTLED - MAX_AGE_STEPS


@pytest.mark.parametrize("f", [1, 2])
def test_f_liars_that_claim_to_be_young_cannot_vouch_for_a_stale_estimate(f):
    everyone, narrow = tuple(range(2 * f + 1)), [0] * (2 * f + 1)

    def vouchers(young):
        ages = [1] * young + [40] * (2 * f + 1 - young)
        return find_vouchers(of_these(everyone, ages, narrow), ages, narrow, 1, f, 0)

    assert vouchers(f) is None
    found = vouchers(f + 1)
    assert (len(found.used), found.age) == (f + 1, 1)
