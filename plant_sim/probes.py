"""The simulated probes act out their data sheets."""

import numpy as np

from byzobs.arrays import Floats
from byzobs.data_sheet import DataSheet

_WANDER_STEPS = (500.0, 5000.0)  # the range of the periods of the slow errors


class Probes:
    """Arrays have one entry per channel of every node."""

    def __init__(self, sheet: DataSheet, seed: int) -> None:
        rng, channels = np.random.default_rng([seed, 1]), len(sheet.accuracy)
        self._sheet = sheet
        self._phases, self._periods = rng.uniform(0, 2 * np.pi, channels), rng.uniform(*_WANDER_STEPS, channels)
        self._sent, self._sent_at = np.full(channels, np.nan), np.zeros(channels)

    def report(self, step: int, readings: Floats) -> Floats:
        """From readings with only noise to those that are sent, with NaN for silence."""
        sheet = self._sheet
        # Each probe wanders slowly over the whole of its accuracy.
        wander = np.sin(self._phases + 2 * np.pi * step / self._periods)
        readings = readings + wander * (sheet.accuracy + sheet.relative_accuracy * np.abs(readings))
        with np.errstate(all="ignore"):
            readings = np.where(
                sheet.resolution > 0, np.round(readings / sheet.resolution) * sheet.resolution, readings
            )
            readings = np.where(sheet.wraps > 0, readings % sheet.wraps, readings)
        unchanged = np.abs(readings - self._sent) < sheet.change * (1 - 1e-9)
        silent = unchanged & (step > self._sent_at) & (step + 1 - self._sent_at <= sheet.heartbeat)
        self._sent, self._sent_at = np.where(silent, self._sent, readings), np.where(silent, self._sent_at, step)
        return np.where(silent, np.nan, readings)
