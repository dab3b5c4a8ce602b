from dataclasses import replace

import msgspec
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from byzobs import InputError, make_scenario
from byzobs.roles import node_specs
from byzobs.wire.messages import Message, Status
from sensor_node.estimator.lfre import TrimmedMean
from sensor_node.estimator.node import Node


@given(st.integers(0, 2**32), st.integers(0, 3), st.integers(0, 5), st.integers(1, 6))
def test_the_single_sort_equals_trimming_each_component_by_hand(seed, f, spare, components):
    rng = np.random.default_rng(seed)
    degree = 2 * f + 1 + spare
    slots = rng.normal(size=(degree, components)) * 10.0 ** rng.integers(-3, 200, (degree, 1))
    parents = np.zeros((degree, components), dtype=bool)
    for column in parents.T:
        column[rng.choice(degree, rng.integers(2 * f + 1, degree + 1), replace=False)] = True
    for component, found in enumerate(TrimmedMean(parents, f)(slots)):
        ranked = sorted(slots[parents[:, component], component])
        kept = ranked[f : len(ranked) - f]
        assert found == pytest.approx(sum(kept) / len(kept), abs=1e-14 * max(map(abs, kept)))


def display(a=2.0, **settings):
    """A node with no sensor that hears three sources of x' = a x (+ u)."""
    graph = nx.DiGraph([(source, "display") for source in (1, 2, 3)])
    scenario = make_scenario([[a]], graph, {node: [[1]] for node in (1, 2, 3)}, f=1, **settings)
    return Node(node_specs(scenario)["display"], None)


def hear(node, *values, sent_at=None, levels=(0, 0, 0)):
    step = node.step if sent_at is None else sent_at
    with np.errstate(all="ignore"):
        sent = [
            Message(step, level.to_bytes(2, "little"), np.float64(v).tobytes())
            for v, level in zip(values, levels, strict=True)
        ]
        node.advance(None, [None if v is None else message for v, message in zip(values, sent, strict=True)])
    return node.estimate().item()


def test_a_silent_parent_coasts_and_is_still_trimmed_against():
    node = display()
    assert hear(node, 1, 1, 50) == 2
    # Were the silent parent dropped, or fewer values trimmed, the liar's 50 would count.
    assert hear(node, None, 2, 50) == 4
    assert hear(node, np.nan, np.inf, 50) == 8


def test_a_slot_never_filled_holds_zero():
    node = display(B=[[1]], input=[10])
    assert hear(node, np.nan, -3, 5) == 10
    assert hear(node, np.nan, -3, 5) == 10


def test_late_and_coasting_estimates_follow_the_known_input():
    node = display(B=[[1]], input=[[1], [10], [100], [1000]])
    hear(node, None, None, None)
    hear(node, None, None, None)
    assert hear(node, 1, 1, 1, sent_at=0) == ((1 * 2 + 1) * 2 + 10) * 2 + 100
    assert hear(node, None, None, None) == 132 * 2 + 1000
    assert hear(node, 7, 7, 7, sent_at=0) == 1264 * 2 + 1000  # no newer than what the slots hold


@pytest.mark.parametrize("huge", [1e308, -1e308])
def test_a_slot_that_overflows_while_it_coasts_leaves_the_result_finite(huge):
    node = display(a=1e6)
    hear(node, huge, 0, 0)
    assert {hear(node, None, 1, 1) for _ in range(20)} == {1e6}


def test_status_goes_from_waiting_to_tracking_to_degraded_and_back():
    node = display(a=1.0)
    seen = []
    for values in [(1, 1, None), (1, 1, 1), *[(1, 1, None)] * 100, *[(1, None, None)] * 20, (1, 1, None)]:
        hear(node, *values)
        seen.append(node.status)
    # Two parents that agree vouch for the estimate. One alone may be the liar.
    assert seen[:106] == [Status.WAITING, *[Status.TRACKING] * 105]
    assert seen[-6:] == [*[Status.DEGRADED] * 5, Status.TRACKING]


def test_with_no_quorum_for_a_stable_mode_a_node_keeps_its_own_prediction():
    spec = display(a=0.5, initial_estimate="random").spec
    node = Node(replace(spec, name="other"), None)
    start = node.estimate().item()
    assert hear(node, 9, 9, None) == start / 2 != 0
    assert node.status == Status.DEGRADED  # until its start-up error has faded
    for _ in range(20):
        hear(node, 9, 9, None)
    assert node.status == Status.TRACKING


def test_an_estimate_from_a_future_step_is_not_accepted():
    node = display()
    assert hear(node, 1, 1, 1) == 2
    assert hear(node, 50, 50, 50, sent_at=node.step + 1) == 4
    assert hear(node, 3, 3, 3) == 6  # nor does it shut out the estimates that follow


def test_a_withdrawn_parent_coasts_so_that_no_honest_cycle_can_form():
    node = display(healing=False)
    assert hear(node, 1, 1, 1) == 2
    # Two parents have restarted blank, and now listen to this node or its children.
    assert hear(node, 2, 50, 50, levels=(0, 1, 2)) == 4
    assert hear(node, 4, 50, 50) == 100


def test_an_unknown_filter_is_an_error_and_does_not_average():
    spec = display().spec
    model = replace(spec.model, settings=msgspec.structs.replace(spec.model.settings, filter="median"))
    with pytest.raises(InputError, match="'median' is unknown"):
        Node(replace(spec, model=model), None)


def test_one_fresh_neighbour_cannot_vouch_for_an_estimate_that_leans_on_a_dead_one():
    """The dead parent's last word has gone stale, and the liar stands between that and the truth."""
    node = display(a=1.0, Q=0.01)
    hear(node, 100, 100, 100)
    for _ in range(30):
        kept = hear(node, None, 90, 50)
    assert (kept, node.status) == (90, Status.DEGRADED)
