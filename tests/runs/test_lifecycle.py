"""Starting, stopping and being killed."""

import json
import os
import resource
import signal
import socket

import numpy as np
import psutil
import pytest

from byzobs.bundle.format import read_bundle
from byzobs.runlog.reader import RunLog
from byzobs.wire.frames import TO_COORDINATOR, FrameCodec, Kind
from byzobs.wire.messages import Status
from byzobs.wire.reports import ReportCodec
from byzobs.wire.transport.endpoint import Endpoint
from tests.processes import is_gone, logged_step, wait_for_step
from tests.support import CASES, byzobs, exported, wait_until

SEVEN = CASES / "seven-nodes.toml"
STEADY = """
f = 1
[plant]
A = [[0.8, 0.6], [-0.6, 0.8]]
[network]
edges = [[1, 5], [2, 5], [3, 5], [4, 5]]
[[sensor]]
nodes = [1, 2, 3, 4]
measures = [1]
[[fault]]
nodes = [1]
kind = "{kind}"
start = 5
[run]
{run}
"""


def steady(tmp_path, run="steps = 10_000_000", kind="constant"):
    path = tmp_path / "steady.toml"
    path.write_text(STEADY.format(run=run, kind=kind))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
def test_nothing_is_left_and_the_log_opens_however_the_run_is_ended(tmp_path, processes, ending):
    log, scratch = tmp_path / "run.db", tmp_path / "scratch"
    scratch.mkdir()
    scenario = steady(tmp_path, kind="pause")  # a stopped process must go too
    run = processes.start("run", scenario, "--out", log, env=os.environ | {"TMPDIR": str(scratch)})
    wait_for_step(log, 20)
    family = psutil.Process(run.pid).children(recursive=True)
    listening = [
        c.laddr for p in [*family, psutil.Process(run.pid)] for c in p.net_connections() if c.status == "LISTEN"
    ]
    assert len(family) == 7
    assert [address.ip for address in listening] == ["127.0.0.1"] * 8

    run.send_signal(ending)
    assert run.wait(timeout=60) == (-ending if ending == signal.SIGKILL else 130)
    wait_until(lambda: all(map(is_gone, family)), "the run's processes to end")
    assert list(scratch.iterdir()) == []
    assert int(exported(log)[-1]["step"]) >= 20
    with RunLog(log) as opened:
        assert opened.last_row().status.count(Status.DOWN) == 1
        assert "[plant]" in opened.info.scenario


def test_an_existing_file_is_never_overwritten(tmp_path):
    precious = tmp_path / "run.db"
    precious.write_text("last week's results")
    for command in ("run", "simulate"):
        done = byzobs(command, SEVEN, "--out", precious)
        assert (done.returncode, precious.read_text()) == (2, "last week's results")
        assert "never overwritten" in done.stderr
    assert byzobs("export", precious).returncode == 2


def test_names_survive_an_ascii_locale(tmp_path, processes):
    scenario = tmp_path / "s.toml"
    scenario.write_text(SEVEN.read_text().replace("[7,", '["café",').replace(",7]", ',"café"]'), encoding="utf-8")
    bare = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "café" in processes.start("simulate", scenario, env=bare).communicate(timeout=60)[0]


@pytest.mark.slow
def test_two_runs_share_a_machine(processes):
    runs = [processes.start("run", SEVEN, "--json") for _ in range(2)]
    assert [json.loads(run.communicate(timeout=120)[0])["verdict"] for run in runs] == ["tracking"] * 2


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=lambda number: number.name)
@pytest.mark.slow
def test_lock_step_goes_on_when_a_node_is_lost_unscheduled(tmp_path, processes, how):
    log = tmp_path / "run.db"
    run = processes.start("run", steady(tmp_path), "--out", log, "--json")
    wait_for_step(log, 20)
    with RunLog(log) as opened:
        os.kill(opened.details()["1"].pid, how)
        wait_until(lambda: any("1 is down" in text for _, text in opened.events()), "the loss to be noticed")
    wait_for_step(log, logged_step(log) + 200)
    run.send_signal(signal.SIGINT)
    summary = json.loads(run.communicate(timeout=60)[0])
    assert (summary["verdict"], summary["nodes"]["1"]["status"]) == ("tracking", "down")


def test_a_low_limit_on_open_files_is_raised_or_explained(processes):
    def limited(soft, hard):
        return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))

    raised = processes.start("run", SEVEN, preexec_fn=limited(32, 4096))
    refused = processes.start("run", SEVEN, preexec_fn=limited(32, 32))
    assert (raised.wait(timeout=120), refused.wait(timeout=120)) == (0, 1)
    assert "ulimit -Hn" in refused.errors.read_text()


def test_a_port_in_use_is_explained(tmp_path):
    assert byzobs("provision", SEVEN, "--out", tmp_path / "bundles").returncode == 0
    port = json.loads((tmp_path / "bundles/4/bundle.json").read_text())["listeners"][0]["port"]
    with socket.create_server(("127.0.0.1", port)):
        done = byzobs("node", tmp_path / "bundles/4")
    assert done.returncode == 1
    assert f"Cannot listen on 127.0.0.1:{port}" in done.stderr


@pytest.mark.slow
def test_nodes_keep_the_beat_while_the_coordinator_is_dead_and_it_picks_up_the_same_log(tmp_path, processes):
    period_s, bundles, log = 0.05, tmp_path / "bundles", tmp_path / "run.db"
    scenario = steady(tmp_path, f"endless = true\nperiod = {period_s}")
    assert byzobs("provision", scenario, "--out", bundles).returncode == 0
    coordinator = processes.start("coordinate", bundles / "coordinator", "--out", log)
    processes.start("plant", bundles / "plant")
    nodes = {name: processes.start("node", bundles / name) for name in "12345"}
    wait_for_step(log, 20)
    coordinator.kill()
    coordinator.wait()
    killed_at = logged_step(log)

    # Even a node that restarts meanwhile finds the beat, from its neighbours.
    nodes["5"].kill()
    processes.start("node", bundles / "5")
    with Eavesdropper(bundles, "5") as reports:
        step, estimate = wait_until(lambda: reports.at_or_after(killed_at + 100), "node 5 to work on unticked")
    angle = -np.arctan2(0.6, 0.8) * step
    assert estimate == pytest.approx([np.cos(angle) - np.sin(angle), np.sin(angle) + np.cos(angle)], abs=1e-6)

    coordinator = processes.start("coordinate", bundles / "coordinator", "--out", log, "--json")
    wait_for_step(log, step)
    wait_for_step(log, logged_step(log) + 30)
    coordinator.send_signal(signal.SIGINT)
    summary = json.loads(coordinator.communicate(timeout=60)[0])
    assert summary["verdict"] == "tracking"
    first, last = summary["gaps"][0]
    assert first == killed_at + 1
    assert last - first >= 99
    done = byzobs("export", log)
    assert f"steps {first} to {last} are a gap" in done.stderr
    assert f"\n{first}," not in done.stdout


class Eavesdropper:
    """Reads a node's reports with the coordinator's key, and sends no tick."""

    def __init__(self, bundles, name):
        bundle = read_bundle(bundles / "coordinator")
        self._endpoint = Endpoint(bundle.keys, 1)
        self._link = self._endpoint.links.dial(bundle.manifest.contacts[name], [TO_COORDINATOR], 2**16)
        self._open = FrameCodec(name, bundle.fingerprint).open

    def at_or_after(self, wanted):
        while frame := self._link.receive(0.0):
            kind, step, body = self._open(frame)
            if kind == Kind.REPORT and step >= wanted:
                return step, np.frombuffer(ReportCodec(1, 2, 4).decode(step, body)[0][0][3])
        return None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._endpoint.close()
