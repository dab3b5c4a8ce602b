"""Scores the nodes and the baselines against a recording's reference columns."""

import math

import msgspec
import numpy as np

from byzobs.arrays import Floats
from byzobs.runlog.batch import Batch
from byzobs.runlog.records import RunInfo

_START_UP_STEPS, _START_UP_SHARE = 100, 0.1


class Scores(msgspec.Struct, frozen=True):
    """Each is the RMS of the distance from the reference, over `states` and the steps `first` to `last`."""

    states: tuple[str, ...]
    first: int
    last: int
    nodes: dict[str, float | None]
    median: float | None  # of the readings; None unless two or more probes measure each state directly
    kalman: float | None  # one central filter on all the sensors; None without Q and R


class ScoreSums(msgspec.Struct):
    """With a row per node, then the median's and the Kalman filter's, and a column per state."""

    squares: list[list[float | None]] = []  # None: not finite
    counts: list[list[int]] = []
    first: int = -1
    last: int = -1

    def add(self, batch: Batch, median: Floats | None, kalman: Floats | None) -> None:
        """The baselines are [step, reference state]."""
        info, reference = batch.info, batch.reference
        # Every estimator starts from a guess, and that error would drown all the rest.
        start_up = max(1, min(_START_UP_STEPS, int(_START_UP_SHARE * (info.steps or 10**9))))
        known = ~np.isnan(reference) & (batch.steps >= start_up)[:, None]
        if not known.any():
            return
        nodes = batch.estimates[:, :, [info.states.index(state) for state in info.reference_states]]
        baselines = np.stack([reference * np.nan if each is None else each for each in (median, kalman)], axis=1)
        present = np.concatenate(
            [np.broadcast_to(batch.reported[..., None], nodes.shape), ~np.isnan(baselines)], 1
        )
        scored = present & known[:, None]
        with np.errstate(all="ignore"):
            misses = np.concatenate([nodes, baselines], axis=1) - reference[:, None]
            squares = np.where(scored, misses**2, 0.0).sum(axis=0) + np.array(self.squares or 0.0, dtype=float)
        self.squares = squares.tolist()
        self.counts = (scored.sum(axis=0) + np.array(self.counts or 0)).tolist()
        steps = batch.steps[known.any(axis=1)]
        self.first, self.last = int(steps[0]) if self.first < 0 else self.first, int(steps[-1])

    def scores(self, info: RunInfo) -> Scores | None:
        if not self.counts:
            return None
        counts = np.array(self.counts)
        compared = counts.sum(axis=0) > 0  # a reference column may be empty
        with np.errstate(all="ignore"):
            rms = np.sqrt((np.array(self.squares, dtype=float) / counts)[:, compared].sum(axis=1)).tolist()
        *nodes, median, kalman = [value if math.isfinite(value) else None for value in rms]
        states = tuple(state for state, used in zip(info.reference_states, compared, strict=True) if used)
        return Scores(states, self.first, self.last, dict(zip(info.nodes, nodes, strict=True)), median, kalman)
