"""A line every few seconds on how the network is doing, for `docker compose logs` and the journal."""

import logging
from collections import Counter
from time import monotonic

import numpy as np

from byzobs.arrays import relative_errors
from byzobs.faults import faulty_nodes
from byzobs.runlog.records import Row, RunInfo
from byzobs.wire.messages import STATUS_NAMES, Status

_EVERY_S, _EVERY_S_WHEN_STEADY = 5.0, 60.0
_STEADY_AFTER_LINES = 24


class StatusLines:
    def __init__(self, info: RunInfo) -> None:
        faulty = faulty_nodes(info.faults, info.steps)
        self._regular = np.array([node not in faulty for node in info.nodes])
        self._next_s = monotonic() + _EVERY_S
        self._counts = ""
        self._unchanged_lines = 0
        self._last_line_s = 0.0

    def __call__(self, row: Row) -> None:
        if (now := monotonic()) < self._next_s:
            return
        self._next_s = now + _EVERY_S
        status = np.frombuffer(row.status, np.uint8)
        tally = Counter(status[self._regular].tolist())
        counts = ", ".join(f"{tally[code]} {name}" for code, name in enumerate(STATUS_NAMES) if tally[code])
        self._unchanged_lines = self._unchanged_lines + 1 if counts == self._counts else 0
        self._counts = counts
        if self._unchanged_lines > _STEADY_AFTER_LINES and now - self._last_line_s < _EVERY_S_WHEN_STEADY:
            return
        self._last_line_s = now
        up, truth = self._regular & (status != Status.DOWN), row.true_state()
        error = ""
        if truth is not None and up.any():
            error = f"; worst error {relative_errors(row.estimate_rows()[up], truth).max():.1e}"
        logging.getLogger("byzobs").info("Step %d: regular nodes %s%s.", row.step, counts, error)
