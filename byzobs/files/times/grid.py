"""Readings placed on steps. The grid is on disk, so rows may come in any order and memory stays flat."""

import tempfile
from collections.abc import Iterator

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.series import append_to

_BLOCK_CELLS = 1 << 16


class StepGrid:
    """For each step and channel, keeps the reading whose stamp is nearest to the time of the step."""

    def __init__(self, start: float, step_s: float, steps: int, channels: int) -> None:
        self.unused = 0  # readings that lost their step to a nearer one
        self.conflict: tuple[float, int] | None = None  # a time and a channel with two different readings
        self._start, self._step_s, self._steps, self._channels = start, step_s, steps, channels
        self._block_steps = max(1, _BLOCK_CELLS // channels)
        # Each cell is a reading and its rank. The file is filled now, where a full disk gives an error:
        # later, through a mapping, it would end the process.
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (see `close`)
        try:
            for first in range(0, steps, self._block_steps):
                count = min(self._block_steps, steps - first)
                append_to(self._file, np.tile([np.nan, np.inf], count * channels))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def place(self, times: Floats, channels: Ints, values: Floats) -> None:
        if not len(times):
            return
        position = (times - self._start) / self._step_s
        # A stamp halfway between two steps goes to the earlier one, whatever the rounding of the division.
        steps = np.minimum(np.ceil(position - 0.5 - 1e-5).astype(np.int64), self._steps - 1)
        offsets_us = np.rint((position - steps) * self._step_s * 1e6)
        ranks = 2 * np.abs(offsets_us) + (offsets_us > 0)  # equal only for equal stamps
        cells = steps * self._channels + channels
        if not (np.diff(cells) > 0).all():
            order = np.lexsort((ranks, cells))
            times, cells, ranks, values = times[order], cells[order], ranks[order], values[order]
            rivals = np.flatnonzero(np.diff(cells) == 0) + 1
            same_time = ranks[rivals] == ranks[rivals - 1]
            self._count(times[rivals], cells[rivals], same_time, values[rivals] == values[rivals - 1])
            times, cells, ranks, values = (np.delete(part, rivals) for part in (times, cells, ranks, values))
        window = self._window(int(cells[0]), int(cells[-1]) + 1)
        at = cells - cells[0]
        held_values, held_ranks = window[at].T
        met = held_ranks < np.inf
        self._count(times[met], cells[met], (held_ranks == ranks)[met], (held_values == values)[met])
        nearer = ranks < held_ranks
        window[at[nearer]] = np.column_stack([values, ranks])[nearer]

    def blocks(self) -> Iterator[Floats]:
        """One row per step and one column per channel."""
        for first in range(0, self._steps, self._block_steps):
            last = min(first + self._block_steps, self._steps)
            cells = self._window(first * self._channels, last * self._channels)
            yield np.array(cells[:, 0]).reshape(-1, self._channels)

    def _window(self, first: int, stop: int) -> Floats:
        return np.asarray(np.memmap(self._file, "<f8", "r+", 16 * first, (stop - first, 2)))

    def _count(self, times: Floats, cells: Ints, same_time: Bools, same_value: Bools) -> None:
        self.unused += int((~same_time).sum())
        if self.conflict is None and (conflicts := same_time & ~same_value).any():
            at = int(conflicts.argmax())
            self.conflict = float(times[at]), int(cells[at] % self._channels)
