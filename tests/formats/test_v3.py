"""A run log and a bundle of version 3 still open whole. Never regenerate these files.

Four recorded probes of a level of 20 have a data sheet, and probe d reads 5 too high for ten steps.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from byzobs.bundle.packing import unpack_node
from byzobs.runlog.reader import RunLog
from tests.formats.test_bundles_v2 import opened


def test_a_run_log(tmp_path):
    with RunLog(shutil.copy(Path(__file__).with_name("v3") / "run.db", tmp_path)) as log:
        rows, summary = list(log.rows()), log.summary()
    assert [(each.node, each.first, each.last) for each in summary.incidents] == [("d", 20, 29)]
    assert (summary.value, list(summary.units)) == (pytest.approx([20], abs=0.05), ["°C"])
    values, bounds = np.frombuffer(rows[25].filtered).reshape(4, 2).T
    assert (np.abs(values - 20) < 0.1).all() and (bounds > 0.2).all()


def test_a_sensors_bundle(tmp_path):
    bundle = opened("v3", "a", tmp_path)
    spec = unpack_node(bundle)
    assert (bundle.manifest.wire_version, spec.model.settings.vote) == (3, True)
    assert spec.sheet.to_array().ravel().tolist() == [0.2, 0, 0.1, 0.1, 60, 0]
