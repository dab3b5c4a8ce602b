"""A sensor that the bank keeps leaving out."""

import numpy as np
import pytest

from byzobs.health import SensorState
from tests.fusion.cases import Trace, ranging


@pytest.mark.parametrize(
    ("fault", "size"),
    [
        ({"kind": "offset", "value": -2}, -2),
        ({"kind": "drift", "value": 0.1}, 6),
        ({"kind": "spikes", "value": 3, "rate": 0.15}, 3),
        ({"kind": "stuck"}, -6),
    ],
    ids=str,
)
def test_a_bad_probe_is_named_with_its_kind_and_size_also_by_its_own_node(fault, size):
    trace = Trace(ranging([fault | {"nodes": [4], "start": 20}], steps=85), ["4"])
    [own] = trace.findings("4")
    assert (own.node, own.kind, own.open) == ("4", fault["kind"], True)
    assert 20 <= own.first < 35
    assert own.size == pytest.approx(size, rel=0.25)
    assert {finding.node for finding in trace.findings("0")} == {"4"}
    assert trace.sensors[[15, -1], 0].tolist() == [SensorState.OK, SensorState.OVERRULED]
    assert trace.errors[20:].max() < 0.35
    assert trace.tracking[10:].all()


def test_a_probe_that_recovers_is_believed_again():
    trace = Trace(
        ranging([{"nodes": [4], "kind": "offset", "value": 2, "start": 20, "stop": 50}], steps=110), ["4"]
    )
    [finding] = trace.findings("4")
    assert (finding.kind, finding.first, finding.last, finding.open) == ("offset", 20, 49, False)
    assert trace.sensors[-1, 0] == SensorState.OK
    assert trace.margins[[15, 55, -1], 0].tolist() == [2, 1, 2]


@pytest.mark.parametrize("healing", [True, False])
def test_probes_that_fail_in_turn_stop_counting_against_f_only_with_healing(healing):
    faults = [{"nodes": [node], "kind": "offset", "value": 5, "start": 25 * node} for node in (1, 2, 3)]
    trace = Trace(ranging(faults, steps=110, healing=healing), ["0"])
    assert trace.tracking[10:].all() == healing
    assert (trace.bounds[-1].max() < 1) == healing
    assert trace.errors[10:].max() < 0.35 or not healing


def test_the_last_sensors_that_can_outvote_a_liar_keep_sending():
    trace = Trace(ranging([{"nodes": [1], "kind": "offset", "start": 20}], sensors=4, steps=60), ["1"])
    assert trace.sensors[-1, 0] == SensorState.OVERRULED
    assert np.isfinite(trace.nodes["0"].relay.accepted[0]).all()


@pytest.mark.parametrize("noise", [True, False])
def test_sound_probes_are_not_named(noise):
    trace = Trace(ranging([{"kind": "loss", "rate": 0.3}], noise=noise, steps=100))
    assert not any(map(trace.findings, trace.nodes))
