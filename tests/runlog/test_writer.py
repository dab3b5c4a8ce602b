"""One writer per log, and a disk that fills up."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from byzobs.errors import InputError, RunError
from byzobs.runlog.reader import RunLog
from byzobs.runlog.records import Timing
from byzobs.runlog.writer import LogWriter
from byzobs_lab.simulation import simulate_scenario
from tests.files.test_full_disk import room_for
from tests.report.logs import made_up_info, row, write_log
from tests.runlog.test_summary import probes

INFO = made_up_info()
HOLD_THE_LOCK = """
import pathlib, sys
sys.modules["fcntl"] = None
from byzobs.runlog.lock import WriterLock
lock = WriterLock(pathlib.Path(sys.argv[1]))
print(flush=True)
input()
"""


def test_a_second_writer_is_refused_and_the_first_leaves_one_file(tmp_path):
    writer = LogWriter.create(tmp_path / "run.db", INFO)
    with pytest.raises(InputError, match="another coordinator is writing it"):
        LogWriter.resume(writer.path, INFO)
    writer.close("interrupted", Timing())
    assert list(tmp_path.iterdir()) == [writer.path]


def test_the_lock_needs_no_fcntl_leaves_the_log_itself_unlocked_and_dies_with_its_process(tmp_path):
    log = write_log(tmp_path / "run.db", INFO, [row(INFO, 0)], "running")
    line = [sys.executable, "-c", HOLD_THE_LOCK, log]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"\n"
        with pytest.raises(InputError, match="another coordinator"):
            LogWriter.resume(log, INFO)
        with closing(sqlite3.connect(log, timeout=0)) as db:  # on NFS, any lock on the log would stop this
            db.execute("BEGIN EXCLUSIVE")
        holder.kill()
    LogWriter.resume(log, INFO).close("finished", Timing())


@pytest.mark.parametrize("size", [0, 5000, 40_000])
def test_a_disk_with_no_room_for_a_step_leaves_nothing_to_block_the_retry(tmp_path, size):
    scenario, out = probes(steps=3), tmp_path / "run.db"
    with pytest.raises((RunError, InputError), match="cannot be written"), room_for(size):
        simulate_scenario(scenario, out)
    assert list(tmp_path.iterdir()) == []
    assert simulate_scenario(scenario, out).steps == 3


def test_a_disk_that_fills_later_keeps_the_steps_so_far(tmp_path):
    with pytest.raises(RunError, match="free space"), room_for(150_000):
        simulate_scenario(probes(steps=5000), tmp_path / "run.db")
    with RunLog(tmp_path / "run.db") as log:
        assert log.span()[0] == 0 and log.summary().steps < 5000
