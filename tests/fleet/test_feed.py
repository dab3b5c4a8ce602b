"""The feed's sockets, with a stand-in for the node so that thousands of steps take no time."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from time import monotonic
from types import SimpleNamespace

import msgspec
import numpy as np

from byzobs.health import Condition, Reason, SensorState
from byzobs.wire.messages import Status
from byzobs.wire.transport.unix import socket_address
from sensor_node import Estimate, estimates
from sensor_node.outputs.feed import EstimateServer
from sensor_node.outputs.vitals import Vitals
from tests.support import wait_until


def vitals(states):
    def estimate(step):
        return Estimate(1, "7", step, 0.0, "tracking", ("x",) * states, [float("inf")] * states, 0)

    return SimpleNamespace(estimate=estimate)


def test_a_reader_that_falls_behind_misses_lines_but_gets_no_broken_one(tmp_path):
    with closing(EstimateServer(tmp_path, vitals(9000))) as feed, socket.socket(socket.AF_UNIX) as reader:
        with socket_address(tmp_path / "estimates.sock") as address:
            reader.connect(address)
        feed.answer_callers(monotonic())
        received = b""
        for step in range(200):
            feed.publish(step)
            if step % 20 == 19:
                received += reader.recv(2**20)
    steps = [json.loads(line)["step"] for line in received.split(b"\n")[:-1]]
    assert steps == sorted(set(steps))
    assert 10 <= len(steps) < 100
    assert steps[-1] >= 180


def test_the_iterator_ends_with_the_run(tmp_path):
    (tmp_path / "bundle.json").touch()
    stream = estimates(tmp_path, timeout_s=60)
    with ThreadPoolExecutor() as pool, closing(EstimateServer(tmp_path / "state", vitals(1))) as feed:
        heard = pool.submit(next, stream)
        wait_until(lambda: feed.answer_callers(monotonic()) or feed.publish(0) or heard.done(), "the reader")
        feed.publish(1)
        feed.announce_end()
    assert [(latest.step, latest.estimate) for latest in stream][-1] == (1, [None])


def test_a_folder_that_cannot_be_written_costs_only_a_warning(tmp_path, caplog):
    (tmp_path / "file").touch()
    with closing(EstimateServer(tmp_path / "file/state", vitals(1))) as feed:
        feed.answer_callers(monotonic())
        feed.publish(0)
    assert "cannot hold a socket" in caplog.text


class ReleasedEstimate(msgspec.Struct):
    """As version 0.1 wrote it and reads it."""

    version: int
    node: str
    step: int
    time: float
    status: str
    states: tuple[str, ...]
    estimate: list[float | None]
    missing_readings: int


def test_the_feed_tells_the_bound_and_the_condition_and_both_versions_read_each_other():
    node = SimpleNamespace(
        spec=SimpleNamespace(name="7", model=SimpleNamespace(settings=SimpleNamespace(states=("a", "b")))),
        step=3,
        status=Status.DEGRADED,
        condition=Condition(Reason.SETTLING, SensorState.OVERRULED, 2),
        estimate=np.array([1.0, 2.0]),
        filtered=np.array([3.0, 4.0]),
        filtered_bound=np.array([0.25, np.inf]),
        bound=np.array([0.5, np.inf]),
    )
    line = msgspec.json.encode(Vitals(None, [], None, []).estimate(node))
    new = msgspec.json.decode(line, type=Estimate)
    assert (new.bound, new.reason, new.sensor, new.margin) == ([0.5, None], "still settling", "overruled", 2)
    assert (new.filtered, new.filtered_bound) == ([3, 4], [0.25, None])
    old = msgspec.json.decode(line, type=ReleasedEstimate)
    assert (old.version, old.status, old.estimate) == (1, "degraded", [1, 2])
    from_old = msgspec.json.decode(msgspec.json.encode(old), type=Estimate)
    assert (from_old.estimate, from_old.bound, from_old.sensor, from_old.margin) == ([1, 2], None, None, None)
