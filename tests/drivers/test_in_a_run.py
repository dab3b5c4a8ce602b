"""Drivers inside real nodes."""

import logging
import os
import signal

import psutil
import pytest

from sensor_node.drivers.poller import Tally
from tests.drivers.devices import put, w1_slave
from tests.processes import is_gone
from tests.support import byzobs, byzobs_json, exported, wait_until


def write(folder, drivers, run, plant=""):
    """Node i has driver i, and a gain that makes each reading its next estimate. Node 9 hears them all."""
    text = f"f = 0\n[plant]\nA = [[1.0]]\n{plant}\n[run]\n{run}\n"
    text += f"[network]\nedges = {[[node, 9] for node in range(1, len(drivers) + 1)]}\n"
    for node, driver in enumerate(drivers, 1):
        text += f"[[sensor]]\nnodes = [{node}]\nC = [[1.0]]\ngain = [[1.0]]\n{driver}\n"
    (folder / "scenario.toml").write_text(text)
    return folder / "scenario.toml"


def test_in_lock_step_each_step_takes_one_reading_also_beside_a_recording(tmp_path):
    (tmp_path / "log.csv").write_text("probe\n10\n20\n30\n40\n")
    (tmp_path / "lines.txt").write_text("1\n2\nbroken\n4\n5\n")
    drivers = ['columns = ["probe"]', 'driver = { kind = "command", run = ["cat", "./lines.txt"] }']
    summary = byzobs_json(
        "run", write(tmp_path, drivers, "", 'recording = "log.csv"'), "--out", tmp_path / "run.db"
    )
    rows = exported(tmp_path / "run.db")
    seen = {node: [float(list(row.values())[-1]) for row in rows if row["node"] == node] for node in "12"}
    assert 3 < seen["2"].pop() <= 4  # after a gap, the observer weighs the reading against its prediction
    assert seen == {"1": [0, 10, 20, 30, 40], "2": [0, 1, 2, 2]}
    assert (summary["verdict"], summary["nodes"]["2"]["counters"]["missing_readings"]) == ("unjudged", 1)


def test_a_hung_or_failing_probe_holds_up_no_tick_and_floods_no_log(tmp_path):
    put(tmp_path / "28-01/w1_slave", w1_slave(21.5))
    put(tmp_path / "28-02/w1_slave", w1_slave(85, power_on=True))
    (tmp_path / "28-03").mkdir()
    os.mkfifo(tmp_path / "28-03/w1_slave")  # a read of it never returns
    drivers = [
        f'driver = {{ kind = "ds18b20", device = "./28-0{node}", timeout = {timeout_s} }}'
        for node, timeout_s in ((1, 60), (2, 60), (3, 0.1))
    ]
    done = byzobs("run", write(tmp_path, drivers, "period = 0.02\nsteps = 100"), "--out", tmp_path / "run.db")
    assert done.returncode == 0, done.stderr
    rows = [row for row in exported(tmp_path / "run.db") if row["status"] != "down"]
    last = {row["node"]: (int(row["step"]), float(list(row.values())[-1])) for row in rows}
    assert (last["1"], last["2"], last["3"]) == ((100, 21.5), (100, 0), (100, 0))
    assert (done.stderr.count("power-on value"), done.stderr.count("has given no reading")) == (1, 1)


def test_a_day_of_flapping_takes_a_few_dozen_lines(caplog):
    tally = Tally("probe")
    with caplog.at_level(logging.INFO, "byzobs"):
        for second in range(86_400):
            tally.note("failed" * (second % 2), second)
    assert tally.missing == 43_200
    assert 24 < len(caplog.records) < 64


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_a_drivers_command_does_not_outlive_the_run(tmp_path, processes, ending):
    driver = 'driver = { kind = "command", run = ["sh", "-c", "sleep 600 & wait"], timeout = 600 }'
    run = processes.start("run", write(tmp_path, [driver], "period = 0.05\nendless = true"))

    def family():
        children = psutil.Process(run.pid).children(recursive=True)
        return any(not is_gone(child) and child.name() == "sleep" for child in children) and children

    started = wait_until(family, "the command to start")
    run.send_signal(ending)
    wait_until(lambda: all(map(is_gone, started)), "every process to end")
