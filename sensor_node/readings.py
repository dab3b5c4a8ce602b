"""From what a probe reports to what the estimator takes: held values are repeated, and angles are unwrapped."""

import numpy as np

from byzobs.arrays import Floats
from byzobs.data_sheet import DataSheet

_HEARTBEAT_FACTOR, _HEARTBEAT_SLACK_STEPS = 1.1, 2  # timers drift, and a report may land in the next step


class Readings:
    def __init__(self, sheet: DataSheet) -> None:
        self._wraps, self._holds = sheet.wraps, bool(sheet.heartbeat.any())
        self._patience = np.where(
            sheet.heartbeat > 0, _HEARTBEAT_FACTOR * sheet.heartbeat + _HEARTBEAT_SLACK_STEPS, 0
        )
        self._last, self._last_at = np.full(len(sheet.wraps), np.nan), np.zeros(len(sheet.wraps))
        self.wraps = bool(sheet.wraps.any())

    def held(self, step: int, reading: Floats | None) -> Floats | None:
        """Until its heartbeat fails, the silence of a probe that holds says that nothing has changed."""
        if not self._holds:
            return reading
        if reading is not None:
            new = np.isfinite(reading)
            self._last, self._last_at = np.where(new, reading, self._last), np.where(new, step, self._last_at)
        return np.where(step - self._last_at <= self._patience, self._last, np.nan)

    def unwrapped(self, reading: Floats, expected: Floats) -> Floats:
        """The same angles, each within half a turn of what is `expected`. NaN expects nothing."""
        turns = np.round((expected - reading) / np.where(self._wraps > 0, self._wraps, np.inf))
        return reading + self._wraps * np.nan_to_num(turns, posinf=0.0, neginf=0.0)
