"""A run log of version 4 still opens whole. Never regenerate it.

A heater warms a room from 18 to 20, which is safe from 19.5 up. Its owner is down from step 20 to 24.
"""

import shutil
from pathlib import Path

import numpy as np

from byzobs.runlog.reader import RunLog


def test_a_run_log(tmp_path):
    with RunLog(shutil.copy(Path(__file__).with_name("v4") / "run.db", tmp_path)) as log:
        inputs, summary = np.array([np.frombuffer(row.inputs) for row in log.rows()]), log.summary()
    assert inputs[0] == 10 and np.flatnonzero(np.isnan(inputs)).tolist() == [20, 21, 22, 23, 24]
    assert (summary.verdict, summary.safety.first, summary.safety.state) == ("failed", 0, "x1")
