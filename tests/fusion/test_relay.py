import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.fusion import ring
from byzobs.fusion.reach import NEVER, Reach
from byzobs.fusion.spec import FusionSpec, RelayLayout
from byzobs.scenario.network import Network
from byzobs.wire.messages import Message
from sensor_node.fusion.relay import Relay

NAN = np.nan


def spec(origins, lag):
    size = len(origins)
    return FusionSpec(RelayLayout(tuple(origins), (1,) * size, lag), np.ones((size, 1)), np.eye(size))


def saying(step, *rows):
    return Message(step, b"", b"", np.array(rows, dtype="<f8").tobytes())


def listener(f=1):
    """Node "me" hears "near" and two others. The columns are me, near and far."""
    return Relay(spec(["me", "near", "far"], lag=2), "me", ["near", "a", "b"], f)


def test_a_reading_needs_its_origin_or_f_plus_one_equal_copies():
    relay = listener()
    relay.advance(5, None, [saying(5, [NAN, 1, 7], [NAN, 2, 8]), saying(5, [NAN, 9, 7], [NAN, 9, 9]), None])
    np.testing.assert_array_equal(relay.accepted[:2], [[NAN, 1, 7], [NAN, 2, NAN]])


def test_votes_add_up_across_steps_and_late_messages():
    relay = listener()
    relay.advance(5, None, [None, saying(5, [NAN] * 3, [NAN, NAN, 4]), None])
    assert np.isnan(relay.accepted).all()
    relay.advance(6, None, [None, None, saying(5, [NAN] * 3, [NAN, NAN, 4])])
    assert relay.accepted[0, 2] == 4


def test_the_first_value_stays_and_nobody_speaks_for_the_node_itself():
    relay = listener()
    relay.advance(5, None, [saying(5, [NAN] * 3, [6, 1, NAN])] * 3)
    relay.advance(6, np.array([3.0]), [saying(6, [6, 2, NAN], [6, NAN, NAN])] * 3)
    np.testing.assert_array_equal(relay.accepted[:, :2], [[NAN, 1], [NAN, NAN], [3, NAN]])


@given(st.one_of(st.binary(max_size=60), st.binary(min_size=48, max_size=48)), st.integers(0, 12))
def test_no_bytes_from_one_neighbour_alter_a_reading(junk, step):
    honest = [[NAN, 1, 7], [NAN, 2, NAN]]
    relay = listener()
    with np.errstate(all="ignore"):
        malformed = relay.advance(5, None, [saying(5, *honest), Message(step, b"", b"", junk), saying(5, *honest)])
    np.testing.assert_array_equal(relay.accepted[:2], honest)
    assert malformed == ([] if len(junk) in (0, 48) else [1])


def test_without_the_vote_one_neighbour_does():
    relay = listener(f=0)
    relay.advance(5, None, [None, saying(5, [NAN] * 3, [NAN, NAN, 666]), None])
    assert relay.accepted[1, 2] == 666


@pytest.mark.parametrize("silent", ["1", "2", "5", "10"])
def test_readings_arrive_within_the_planned_hops_with_a_node_silent(silent):
    network = Network.from_edges([(str(a), str(b)) for a, b in ring(18).edges], directed=False)
    planned = Reach(network, network.names, f=1, most=12).planned()
    assert planned.max() == 3
    fusion = spec(network.names, lag=3)
    relays = {name: Relay(fusion, name, network.in_neighbours(name), 1) for name in network.names}
    del relays[silent]
    for step in range(4):
        sent = {name: saying(step, *relay.table()) for name, relay in relays.items()}
        for name, relay in relays.items():
            relay.advance(step, np.array([float(name)]), [sent.get(n) for n in network.in_neighbours(name)])
    for name, relay in relays.items():
        for origin in relays:
            hops = planned[network.index[name], network.index[origin]]
            assert relay.accepted[3 - hops, network.index[origin]] == float(origin)


def test_a_reading_never_passes_a_single_link():
    network = Network.from_edges([("1", "2"), ("2", "3")])
    assert Reach(network, ["1"], f=1, most=12).planned()[:, 0].tolist() == [0, 1, NEVER]
