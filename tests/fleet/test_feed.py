"""The feed's sockets, with a stand-in for the node so that thousands of steps take no time."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from time import monotonic
from types import SimpleNamespace

from sensor_node import Estimate, estimates
from sensor_node.outputs.feed import EstimateServer
from sensor_node.outputs.records import socket_address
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
