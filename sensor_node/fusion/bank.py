"""The bank: a Kalman filter for each way to leave out f sensors. At least one of them hears no liar."""

from collections import deque
from contextlib import suppress
from itertools import combinations

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.bundle.specs import SharedModel
from sensor_node.fusion.design import Designer, Filter
from sensor_node.fusion.scores import Scores

_REVIEW_STEPS = 64
_SHARES = np.array([0, 1 / 32, 1 / 8, 1 / 2, 1])  # coarse, so that chance seldom asks for new designs
_SHARE_EDGES = [1e-9, 1 / 16, 1 / 4, 5 / 8]


class Bank:
    """Arrays have a row a filter. Readings are in the Designer's units, and NaN where missing."""

    def __init__(self, model: SharedModel, designer: Designer, name: str) -> None:
        assert model.fusion is not None
        self._model, self._designer = model, designer
        fusion, f = model.fusion, model.settings.f
        # A regular node knows that its own sensor is honest.
        others = [index for index, origin in enumerate(fusion.layout.origins) if origin != name]
        self._allowed = np.array([~np.isin(fusion.sensor_of_channel, out) for out in combinations(others, f)])
        count, channels = self._allowed.shape
        self.states: Floats = np.zeros((count, model.basis.states))
        self.filters: list[Filter | None] = [None] * count
        self.best = 0
        self._used = np.zeros_like(self._allowed)
        self._gains = np.zeros((count, model.basis.states, channels))
        self._precisions = np.tile(np.eye(channels), (count, 1, 1))
        self._hidden: dict[int, Floats] = {}
        self._scores = Scores(count, fusion.layout.channels, f)
        self._shares = np.ones(channels)
        self._arrivals, self._steps_counted = np.zeros(channels), 0
        self._outdated: deque[int] = deque()
        for index in range(count):
            self._install(index)

    def restart(self, z: Floats) -> None:
        self.states[:] = z
        self._scores.forget()

    def advance(self, step: int, readings: Floats, lfre: Floats) -> None:
        """From ẑ[step] to ẑ[step + 1]. `lfre` is LFRE's ẑ[step], which stands in for what a filter cannot see."""
        states = self.states
        for index, hidden in self._hidden.items():
            states[index] += hidden @ (lfre - states[index])
        missing = np.isnan(readings)
        residuals = np.where(missing, 0.0, readings - states @ self._designer.H.T)
        self.best = self._scores.choose(residuals, self._used)
        if (gaps := missing & self._any_use).any():
            self._fill_in(residuals, gaps)
        states += (self._gains @ residuals[:, :, None])[:, :, 0]
        self.states = self._model.predict(states, step)
        self._review(missing)

    def _fill_in(self, residuals: Floats, gaps: Bools) -> None:
        """With each gap at its expected value given the rest, the full gain acts as the gain without the gaps."""
        rows = self._precisions[:, gaps]
        with suppress(np.linalg.LinAlgError):  # the gaps then stay at zero, which only wastes a little
            residuals[:, gaps] = -np.linalg.solve(rows[:, :, gaps], rows @ residuals[:, :, None])[:, :, 0]

    def _review(self, missing: Bools) -> None:
        """Follow the channels that come and go, with one new design a step at most."""
        self._arrivals += ~missing
        self._steps_counted += 1
        if self._steps_counted == _REVIEW_STEPS:
            shares = _SHARES[np.digitize(self._arrivals / _REVIEW_STEPS, _SHARE_EDGES)]
            touched = np.flatnonzero(self._allowed[:, shares != self._shares].any(axis=1)).tolist()
            self._outdated += [index for index in touched if index not in self._outdated]
            self._shares, self._steps_counted = shares, 0
            self._arrivals[:] = 0
        if self._outdated:
            index = self.best if self.best in self._outdated else self._outdated[0]
            self._outdated.remove(index)
            self._install(index)

    def _install(self, index: int) -> None:
        self.filters[index] = found = self._designer.filter_for(self._shares * self._allowed[index])
        self._hidden.pop(index, None)
        if found is None:
            self._used[index], self._gains[index] = False, 0.0
            self._hidden[index] = np.eye(self.states.shape[1])
        else:
            self._used[index], self._gains[index], self._precisions[index] = found.used, found.K, found.precision
            if found.hidden is not None:
                self._hidden[index] = found.hidden
        self._any_use = self._used.any(axis=0)
        self._scores.enter(index, None if found is None else self._designer.residual_variances(found))
