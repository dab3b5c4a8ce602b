"""A line every few seconds on how the network is doing, for `docker compose logs` and the journal."""

import logging
from collections import Counter
from time import monotonic

import numpy as np

from byzobs.arrays import relative_errors
from byzobs.faults import faulty_nodes
from byzobs.runlog.recorder import Recorder
from byzobs.runlog.records import Row
from byzobs.wire.messages import STATUS_NAMES

_EVERY_S, _EVERY_S_WHEN_STEADY = 5.0, 60.0
_STEADY_AFTER_LINES = 24


class StatusLines:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._next_s = monotonic() + _EVERY_S
        self._counts = ""
        self._unchanged_lines = 0
        self._last_line_s = 0.0

    def __call__(self, row: Row) -> None:
        if (now := monotonic()) < self._next_s:
            return
        self._next_s = now + _EVERY_S
        info = self._recorder.info
        faulty = faulty_nodes(info.faults, info.steps)
        regular = np.array([node not in faulty for node in info.nodes])
        status = np.frombuffer(row.status, np.uint8)
        tally = Counter(status[regular].tolist())
        counts = ", ".join(f"{tally[code]} {name}" for code, name in enumerate(STATUS_NAMES) if tally[code])
        self._unchanged_lines = self._unchanged_lines + 1 if counts == self._counts else 0
        self._counts = counts
        if self._unchanged_lines > _STEADY_AFTER_LINES and now - self._last_line_s < _EVERY_S_WHEN_STEADY:
            return
        self._last_line_s = now
        estimates, truth = row.estimate_rows(), row.true_state()
        up = regular & ~np.isnan(estimates).all(axis=1)  # in a thinned run, those that reported at this step
        error = ""
        if truth is not None and up.any():
            error = f"; worst error {relative_errors(estimates[up], truth).max():.1e}"
        logging.getLogger("byzobs").info("Step %d: regular nodes %s%s.", row.step, counts, error)
