"""All that the bytes of a time-stamped file reach, for a property test and for the fuzzer."""

import logging
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

from byzobs.errors import InputError
from byzobs.files.recordings import read_recording
from byzobs.files.tables.cells import Numbers
from byzobs.files.times import placement
from byzobs.files.times.stamps import Spelling, StampReader
from byzobs.scenario.tables.recording import read_columns

STAMPS = [
    ("2026-03-01T10:00:00Z", "2026-03-01T11:01:00.5+01:00"),
    ("2026-03-01 10:00", "2026-03-02"),
    ("13/03/2026 10:00:00", "3/13/26 1:05 PM"),
    ("01.03.2026 10:00:00,5", "1 Mar 2026 10:01 UTC"),
    ("Sun Mar  1 10:00:00 2026", "20260301100100"),
    ("1772359200", "1772359260000"),
    ("23:59:30", "1 days 00:00:30"),
    ("0.5", "46082.416667"),
]
SEEDS = [
    *(f"time,a\n{first},1\n{second},2\n".encode() for first, second in STAMPS),
    b"entity_id,state,last_changed\na,1,2026-03-01T10:00Z\nb,on,2026-03-01T10:00Z\na,unknown,2026-03-01T10:01Z\n",
    b"Date;Time;a\n01/03/2026;10:00;1,5\n\0\0\0\00013/03/2026;10:00;2\nMean;;2\n",
]


def take_in(data):
    """Whatever the bytes are, each reader gives finite numbers or an InputError."""
    logging.disable(logging.WARNING)
    try:
        _as_cells(data.decode(errors="replace").split("\n"))
        with tempfile.TemporaryDirectory() as folder, patch.object(placement, "MAX_GRID_STEPS", 10_000):
            _as_file(Path(folder, "log.csv"), data)
    finally:
        logging.disable(logging.NOTSET)


def _as_cells(cells):
    try:
        reader = StampReader(cells, "time", Spelling(), Numbers(Path(), ","), lambda _: None)
        assert not np.isinf(reader.convert(cells, str)).any()
    except InputError:
        pass


def _as_file(path, data):
    path.write_bytes(data)
    for read in (lambda: read_columns(path, ["a"]).readings, lambda: read_recording(path, ["a"], dt=1)):
        try:
            readings = read().array()
        except InputError as error:
            assert str(path) in str(error)
        else:
            assert len(readings)
            assert not np.isinf(readings).any()
