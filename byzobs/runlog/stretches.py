"""The worst parts of a run, found as it goes and in constant memory."""

import math

import msgspec
import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.faults import LINK_FAULTS, WEAR
from byzobs.health import REASON_TEXTS
from byzobs.runlog.batch import Batch, LatestReports
from byzobs.wire.messages import STATUS_NAMES, Status

_LEVELS_PER_OCTAVE = 8
SETTLING_STEPS = 10  # a node that has just begun to track still has a wide bound, and an error to match
_TINY, _HUGE = 1e-300, 1e300
_BELOW_ALL_LEVELS = -(10**6)


class Stretch(msgspec.Struct):
    """The largest error of a regular node, and the steps around it in which the error was about half or more."""

    first: int
    last: int  # inclusive
    step: int  # of the peak
    node: str
    error: float | None  # None: not finite
    measure: str  # "relative_error", or with no true state "disagreement": the distance from the median
    status: str  # what the node said at the peak


class Lapse(msgspec.Struct):
    """Steps in a row in which a regular node was running, but no longer tracking."""

    first: int
    last: int  # inclusive
    node: str
    reason: str  # at the first step


class Stretches(msgspec.Struct):
    """A node counts once it has said `tracking` for SETTLING_STEPS, so that start-up hides nothing.

    The log stores all of this, so that a resumed run goes on from it.
    """

    worst: Stretch | None = None
    longest_lapse: Lapse | None = None
    tracked: list[int] = []  # for each node, its steps of tracking so far, up to the first that counts
    lapses: dict[int, Lapse] = {}  # those that still go on
    # For finding where a new peak's stretch began. Each entry is a level of the error, and the next step that was
    # judged after it. An entry goes once the error is as low again, so there are no more entries than levels.
    dips: list[tuple[int, int]] = []
    latest_level: int = _BELOW_ALL_LEVELS
    latest_step: int = -1

    def add(self, batch: Batch, latest: LatestReports) -> None:
        """`latest` has not seen this batch yet."""
        regular = _regular(batch)
        tracked = np.cumsum(batch.status == Status.TRACKING, axis=0) + np.array(self.tracked or 0)
        self.tracked = np.minimum(tracked[-1], SETTLING_STEPS + 1).tolist()
        counted = regular & (tracked > SETTLING_STEPS)
        self._follow_errors(batch, np.where(counted, latest.errors_in(batch, regular), np.nan))
        self._follow_lapses(batch, counted & (batch.status != Status.TRACKING) & (batch.status != Status.DOWN))

    def _follow_errors(self, batch: Batch, errors: Floats) -> None:
        largest = np.fmax.reduce(errors, axis=1)
        rows = np.flatnonzero(~np.isnan(largest))
        if not len(rows):
            return
        steps, levels = batch.steps[rows], _levels(largest[rows])
        peak, worst = int(largest[rows].argmax()), self.worst
        if worst is None or largest[rows[peak]] > _peak_error(worst):
            self._note_dips(steps[: peak + 1], levels[: peak + 1])
            first = max(step for level, step in self.dips if level < levels[peak] - _LEVELS_PER_OCTAVE)
            node, step = int(np.nanargmax(errors[rows[peak]])), int(steps[peak])
            error, status = float(largest[rows[peak]]), STATUS_NAMES[batch.status[rows[peak], node]]
            measure = "relative_error" if batch.info.has_truth else "disagreement"
            name, finite = batch.info.nodes[node], error if error < math.inf else None
            worst = Stretch(first, step, step, name, finite, measure, status)
            self.worst = worst
            steps, levels = steps[peak + 1 :], levels[peak + 1 :]
        if worst.last == self.latest_step:
            high = np.logical_and.accumulate(levels >= _levels(np.array(_peak_error(worst))) - _LEVELS_PER_OCTAVE)
            worst.last = int(steps[high].max(initial=worst.last))
        self._note_dips(steps, levels)

    def _note_dips(self, steps: Ints, levels: Ints) -> None:
        if len(steps):
            before = np.r_[self.latest_level, levels[:-1]]
            lowest_after = np.r_[np.minimum.accumulate(before[::-1])[-2::-1], np.inf]
            kept, lowest = before < lowest_after, before.min()
            earlier = [dip for dip in self.dips if dip[0] < lowest]
            self.dips = earlier + list(zip(before[kept].tolist(), steps[kept].tolist(), strict=True))
            self.latest_level, self.latest_step = int(levels[-1]), int(steps[-1])

    def _follow_lapses(self, batch: Batch, lapsed: Bools) -> None:
        earlier, self.lapses = self.lapses, {}
        for node in np.flatnonzero(lapsed.any(axis=0)).tolist():
            edges = np.flatnonzero(np.diff(np.r_[False, lapsed[:, node], False])).tolist()
            for start, stop in zip(edges[::2], edges[1::2], strict=True):
                lapse = earlier.get(node) if start == 0 else None
                if lapse is None:
                    reason = REASON_TEXTS[batch.conditions[start, node, 0]]
                    lapse = Lapse(int(batch.steps[start]), 0, batch.info.nodes[node], reason)
                lapse.last = int(batch.steps[stop - 1])
                if stop == len(lapsed):
                    self.lapses[node] = lapse
                longest = self.longest_lapse
                if longest is None or _rank(lapse) >= _rank(longest):
                    self.longest_lapse = lapse


def _rank(lapse: Lapse) -> tuple[int, int, str]:
    return lapse.last - lapse.first, lapse.first, lapse.node


def _peak_error(stretch: Stretch) -> float:
    return math.inf if stretch.error is None else stretch.error


def _levels(errors: Floats) -> Ints:
    levels: Ints = np.floor(_LEVELS_PER_OCTAVE * np.log2(np.clip(errors, _TINY, _HUGE))).astype(int)
    return levels


def _regular(batch: Batch) -> Bools:
    """[step, node]. A node is regular until it first lies or misreads, and again once wear has been mended."""
    info = batch.info
    regular = np.ones(batch.status.shape, dtype=bool)
    for fault in info.faults:
        if fault.kind not in LINK_FAULTS:
            struck = batch.steps >= fault.start
            if fault.kind in WEAR and fault.stop is not None:
                struck &= batch.steps < fault.stop
            regular[:, [info.nodes.index(node) for node in fault.nodes]] &= ~struck[:, None]
    return regular
