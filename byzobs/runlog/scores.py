"""Scores the nodes and the baselines against a recording's reference columns."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from byzobs.arrays import Floats
from byzobs.runlog.batch import Batch
from byzobs.runlog.records import RunInfo

_START_UP_STEPS, _START_UP_SHARE = 100, 0.1
BASELINES = ("median", "kalman", "calibrated_median", "gated_kalman")


class Scores(msgspec.Struct, frozen=True):
    """Each is the RMS of the distance from the reference, over `states` and the steps `first` to `last`."""

    states: tuple[str, ...]
    first: int
    last: int
    nodes: dict[str, float | None]
    median: float | None  # of the readings; None unless two or more probes measure each state directly
    kalman: float | None  # one central filter on all the sensors; None without Q and R
    calibrated_median: float | None = None  # after each probe's usual distance from the median is taken out
    gated_kalman: float | None = None  # it skips readings beyond 3 deviations, and has those of its own step
    value: float | None = None
    within_bound: float | None = None  # of the steps at which `value` has a bound, the share that lie within it


class ScoreSums(msgspec.Struct):
    """With a row per node, then those of BASELINES and of the value, and a column per state."""

    squares: list[list[float | None]] = []  # None: not finite
    counts: list[list[int]] = []
    first: int = -1
    last: int = -1
    promised: int = 0  # steps at which the value had a bound
    within: int = 0

    def add(self, batch: Batch, estimates: Sequence[Floats | None]) -> None:
        """The baselines' `estimates` are [step, reference state]."""
        info, reference = batch.info, batch.reference
        # Every estimator starts from a guess, and that error would drown all the rest.
        start_up = max(1, min(_START_UP_STEPS, int(_START_UP_SHARE * (info.steps or 10**9))))
        known = ~np.isnan(reference) & (batch.steps >= start_up)[:, None]
        if not known.any():
            return
        states = [info.states.index(state) for state in info.reference_states]
        nodes, (value, bound) = batch.estimates[:, :, states], (part[:, states] for part in batch.value(info.f))
        baselines = np.stack(
            [reference * np.nan if each is None else each for each in (*estimates, value)], axis=1
        )
        promised = (known & ~np.isnan(bound)).any(axis=1)
        self.promised += int(promised.sum())
        self.within += int((promised & ~(np.abs(value - reference) > bound).any(axis=1)).sum())
        # A log of version 2 has fewer rows.
        for _ in range(len(info.nodes) + len(BASELINES) + 1 - len(self.counts) if self.counts else 0):
            self.squares.append([0.0] * len(states))
            self.counts.append([0] * len(states))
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
        found = [value if math.isfinite(value) else None for value in rms]
        nodes = dict(zip(info.nodes, found, strict=False))
        others = dict(zip((*BASELINES, "value"), found[len(nodes) :], strict=False))
        states = tuple(state for state, used in zip(info.reference_states, compared, strict=True) if used)
        within = self.within / self.promised if self.promised else None
        return Scores(states, self.first, self.last, nodes, **others, within_bound=within)
