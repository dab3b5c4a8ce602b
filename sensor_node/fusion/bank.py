"""The bank: a Kalman filter for each way to leave out f sensors. At least one of them hears no liar."""

import numpy as np

from byzobs.arrays import Bools, Floats, all_of, any_of
from byzobs.bundle.specs import SharedModel
from byzobs.fusion.model import WIDE
from sensor_node.estimator import thresholds as limit
from sensor_node.fusion.covariances import recursion_for
from sensor_node.fusion.fit import ExactFit, Fit
from sensor_node.fusion.scores import Scores


class Bank:
    """It holds each filter's ẑ[step]. Readings are in the FilterModel's units, and NaN where missing.

    `candidates` are the filters that may be the clean one, and `best` is the candidate to report.
    """

    def __init__(
        self, shared: SharedModel, step: int, z: Floats, narrowed: bool = True, trusted: int | None = None
    ) -> None:
        """`trusted` is a sensor that must not be left out."""
        assert shared.fusion is not None
        self._shared, self._recursion = shared, recursion_for(shared)
        self.model, self.keeps, self.uses = self._recursion.model, self._recursion.keeps, self._recursion.uses
        self.step, self._sheet = step, shared.fusion.sheet
        self.narrowed = narrowed and bool(self.model.slow.any())
        self.covariances = self._recursion.start(self.narrowed)
        self._held = 0  # steps for which the covariances have stayed the same
        self.states: Floats = np.tile(z, (len(self.uses), 1))
        self.fit = (ExactFit if self.model.exact else Fit)(*self.uses.shape)
        self._scores = Scores(len(self.uses), shared.fusion.layout.channels, shared.settings.f)
        self._barred = np.zeros(len(self.uses)) if trusted is None else np.where(self.keeps[:, trusted], 0, np.inf)
        self._largest_gain = float(np.abs(self.model.H).max())
        self._misfits, self._least_misfits = self._barred[None], np.zeros((1, 1))  # [test, filter]
        self.candidates: Bools = self._barred == 0
        self.best = int(self.candidates.argmax())
        self._unit = self._find_unit()
        self.withheld = np.zeros(self.uses.shape[1], dtype=bool)  # the caller names the channels that have leapt
        self.least_misfit = 0.0
        self.gross = False  # no filter comes near to fitting
        self.lagging = False  # every filter has just had a bias or a sudden error
        self.followed_at: int | None = None  # the last step at which the model was found wrong
        self.readings_taken = 0  # counts steps with any

    @property
    def sound(self) -> bool:
        """Whether some filter fits."""
        return self.least_misfit <= 1

    def surprise(self, readings: Floats) -> tuple[Floats, Floats]:
        """The best filter's residuals for this step's readings, and their standard deviations."""
        deviations = self.covariances.residual_deviations[self.best] * self._unit
        if self._sheet:
            deviations = deviations + self._tolerances() / limit.GATE_DEVIATIONS
        return readings - self.model.H.dot(self.states[self.best]), deviations

    def leaps(self, readings: Floats) -> Floats | None:
        """For each lone channel: by how much it has leapt for every candidate that uses it, or 0."""
        if self.model.exact or (lone := self.covariances.lone_channels) is None:
            return None
        residuals, judges = readings - self.states.dot(self.model.H.T), self.uses & self.candidates[:, None]
        deviations = self._unit * self.covariances.residual_deviations
        far = abs(residuals) > limit.LEAP_DEVIATIONS * deviations + (self._tolerances() if self._sheet else 0.0)
        if not any_of(leapt := lone & (far | ~judges).all(axis=0) & judges.any(axis=0)):
            return None
        channels, blind = np.arange(len(lone)), deviations.argmax(axis=0)
        leaps, unit = residuals[judges.argmax(axis=0), channels], deviations[blind, channels]
        # How far it is from what the other sensors expect. After a drift it may have leapt back to there.
        after, before = residuals[blind, channels] / unit, (residuals[blind, channels] - leaps) / unit
        unclear = (abs(after) < limit.PLAIN_LEAP_DEVIATIONS) & (before**2 - after**2 < limit.RETURN_DEVIATIONS**2)
        return np.where(leapt & unclear, leaps, 0.0)

    def advance(self, readings: Floats, counted: Bools, lfre: Floats) -> None:
        """From ẑ[step] to ẑ[step + 1].

        Only the `counted` channels decide which filters fit, so that a sensor's misdeeds end with the sensor.
        `lfre` is LFRE's ẑ[step], which stands in for an unstable mode that a filter has lost.
        """
        before, states = self.covariances, self.states
        present = readings == readings  # False for NaN
        self.covariances = after = self._recursion.after(before, present, self._held)
        self._held = self._held + 1 if after is before else 0
        if before.lost is not None:
            states = np.where(before.lost, lfre, states)
        # r = y − H z
        residuals = readings - states.dot(self.model.H.T)
        if not all_of(present):
            residuals = np.where(present, residuals, 0.0)
        scaled = residuals / self._unit
        if self._sheet:  # only what goes beyond a sound probe's slow error counts against a filter
            scaled = scaled - np.clip(scaled, -(tolerances := self._tolerances()), tolerances)
        used = scaled * self._recursion.weights
        unexplained = (after.whitening @ used[:, :, None])[:, :, 0]
        self.fit.add(used / before.residual_deviations, unexplained, present)
        self._choose(scaled / before.least_residual_deviations, counted)
        # z' = M (z + K r) + G u
        states = states + (after.K @ residuals[:, :, None])[:, :, 0]
        # A gross lie would spoil a filter for long after it ends, when that filter may be the only clean one.
        sizes = abs(unexplained)
        if (
            not np.maximum.reduce(sizes, None) < self.fit.WILD
            and not self.gross
            and (self.sound or not self.model.exact)
        ):
            states[~(sizes.max(axis=1) < self.fit.WILD)] = states[self.best]
        self.states = self._shared.predict(states, self.step)
        if not self.model.exact and (unsure := self._shared.input_doubt(self.step)) is not None:
            self.covariances, self._held = self._recursion.widened(self.covariances, self._held, unsure), 0
        self._unit = self._find_unit()
        self.step += 1
        self.readings_taken += any_of(present)

    def follow(self, sizes: Floats, everywhere: bool) -> None:
        """Allow for a change of the plant that moved each channel by this much, and maybe other states too."""
        disturbance, sizes = self.model.disturbance, np.minimum(sizes, np.sqrt(WIDE))
        root = disturbance.root(sizes) if everywhere else disturbance.directions * sizes
        self.covariances, self._held = self._recursion.widened(self.covariances, self._held, root), 0
        self.fit.excuse()
        self.followed_at = self.step

    def left_out(self) -> Bools:
        """For each sensor: does every filter that keeps it clearly fail to fit?"""
        return np.asarray(~self.keeps[self._within(self.fit.CONVINCING, limit.CLEARLY_WORSE_FACTOR)].any(axis=0))

    def _tolerances(self) -> Floats:
        assert self._sheet is not None
        expected = self.model.H @ self.states[self.best] * self.model.deviations
        return limit.NAMING_TOLERANCES * self._sheet.tolerance(expected) / self.model.deviations

    def _within(self, misfit: float, factor: float) -> Bools:
        """The filters that, in each test, are within this misfit or within this factor of the best fit."""
        return np.asarray(np.logical_and.reduce(self._misfits <= np.maximum(misfit, factor * self._least_misfits)))

    def _choose(self, residuals: Floats, counted: Bools) -> None:
        self._misfits = self.fit.misfits(counted) + self._barred
        # A filter that uses a withheld channel fits only because it is spared those readings.
        spared = self.uses[:, self.withheld].any(axis=1) if any_of(self.withheld) else None
        earned = self._misfits if spared is None else np.where(spared, np.inf, self._misfits)
        misfits = np.maximum.reduce(earned)
        least = int(misfits.argmin())
        self._least_misfits, self.least_misfit = self._misfits[:, least, None], float(misfits[least])
        self.gross = self.least_misfit > 1 and bool(earned[-2:].max(axis=0).min() > self.fit.GROSS)
        self.lagging = self.least_misfit > 1 and bool(earned[:2].max(axis=0).min() > 1)
        self.candidates = self._within(1.0, limit.AS_GOOD_FACTOR)
        scores = misfits if self.model.exact else self._scores.add(residuals)
        eligible = self.candidates
        if (count := self.covariances.unknown_counts) is not None:
            eligible = eligible & (count == count[eligible].min())
        if spared is not None and any_of(eligible & spared):
            eligible = eligible & spared  # they still know what those channels read before
        self.best = int(np.where(eligible, scores, np.inf).argmin())

    def _find_unit(self) -> float:
        """One standard deviation, or more where the state is so large that rounding exceeds the noise."""
        constant, share = self.fit.ROUNDING
        return constant + share * self._largest_gain * float(np.maximum.reduce(abs(self.states[self.best])))
