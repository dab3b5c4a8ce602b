"""One real network, against each way to break the protocol. benchmarks/hostile.py adds time and memory."""

import subprocess
import sys
from contextlib import closing

import pytest

from byzobs.runlog.reader import RunLog
from tests.processes import Processes, logged_step, wait_for_step
from tests.support import ROOT, byzobs, wait_until
from tests.wire.hostile import ATTACKS, LIAR, SCENARIO, VICTIM


@pytest.mark.slow
def test_no_bytes_from_a_keyed_peer_crash_or_mislead_anyone(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    bundles, log = tmp_path / "bundles", tmp_path / "run.db"
    assert byzobs("provision", tmp_path / "s.toml", "--out", bundles).returncode == 0
    with closing(Processes(tmp_path)) as processes:
        honest = [processes.start("node", bundles / name) for name in "2345"]
        honest += [processes.start("plant", bundles / "plant")]
        honest += [processes.start("coordinate", bundles / "coordinator", "--out", log)]
        for attack in ATTACKS:
            command = [sys.executable, "-m", "tests.wire.hostile", bundles / LIAR, attack, "1"]
            subprocess.run(command, cwd=ROOT, check=True, capture_output=True, timeout=150)
            wait_for_step(log, logged_step(log) + 3)
            assert [process.poll() for process in honest] == [None] * 6, attack
        with RunLog(log) as opened:
            summary = wait_until(lambda: (s := opened.summary()).verdict == "tracking" and s, "a tracking step")
            victim = opened.info.nodes.index(VICTIM)
            # The truth stays at √2, and the liar says a million or more.
            assert not any((abs(row.estimate_rows()[victim]) > 10).any() for row in opened.rows())
    assert summary.nodes[VICTIM].counters["rejected_frames"] > 0
    assert pytest.approx(0, abs=1e-6) == summary.worst_error
