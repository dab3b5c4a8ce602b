"""Looks over the neighbours now and then: who lies, who is silent, and do the rest agree as the model says?"""

from collections.abc import Sequence

import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.specs import SharedModel
from byzobs.numerics.error_growth import LARGEST_VARIANCE
from byzobs.wire.freshness import UNSETTLED
from sensor_node.estimator.assurance import Information
from sensor_node.estimator.findings import Findings
from sensor_node.estimator.neighbourhood import Neighbourhood
from sensor_node.estimator.pattern import Pattern, marks
from sensor_node.estimator.slots import Slots

_DOWN_AFTER_STEPS = 12
_QUIET_STEPS = 24  # with no offence, after which a finding is closed
_LIE_DEVIATIONS, _LIE_SPREADS = 6.0, 4.0
_CALM_DEVIATIONS = 4.0
_DISAGREEMENT = 8.0  # a mean squared distance, in variances, that the model does not allow
_AGREEMENT = 3.0  # and the most that it does


class Watch:
    """Its findings are advice. `disagreement` widens the bound, and never changes an estimate."""

    def __init__(self, model: SharedModel, names: Sequence[str], findings: Findings) -> None:
        self._model, self._names, self._findings, self._f = model, names, findings, model.settings.f
        self.malformed: set[int] = set()  # who broke the protocol since the last look
        self.disagreement: Floats | None = None  # per mode: by what factor the variance exceeds the model's
        self.uneasy = False  # the next look should come soon
        self._mean_squares: Floats | None = None
        self._down: set[int] = set()
        self._malformed_at: dict[int, int] = {}
        self._lies: dict[int, tuple[int, int, float, int]] = {}  # first and last step, size, and looks
        self._calm: tuple[Information, float, Floats] | None = None

    def look(self, step: int, neighbours: Neighbourhood, z: Floats, own: Information, size: float) -> bool:
        """True if all are near the node's own ẑ[step]. `own` is what lies behind that, and `size` is its scale."""
        self.uneasy, slots = False, neighbours.slots
        if slots.carried_steps is not None or self._down:
            self._look_at_links(step, slots)
        if self.malformed or slots.non_finite or self._malformed_at:
            self._look_at_frames(step, self.malformed | slots.non_finite)
            self.malformed.clear()
            slots.non_finite.clear()
        if self._calm is None or self._calm[0] is not own or self._calm[1] != size:
            known = own.ages != UNSETTLED
            deviations = self._model.error_growth.deviations(own.ages * known, own.widenings, size)
            self._calm = own, size, np.where(known[self._model.basis.mode_of_component], deviations, np.inf)
        distances = np.abs(slots.values - z) / self._calm[2]
        agreed = bool(np.maximum.reduce(distances, None) <= _CALM_DEVIATIONS)
        if self._lies or self._mean_squares is not None or not agreed:
            pattern = neighbours.pattern()
            self._look_for_lies(step, slots, pattern, z, self._calm[2], size)
            self._look_at_agreement(pattern, distances, own)
        return agreed

    def _look_at_links(self, step: int, slots: Slots) -> None:
        for neighbour, heard_at in enumerate(slots.heard_at):
            name = self._names[neighbour]
            if step - heard_at > _DOWN_AFTER_STEPS and neighbour not in self._malformed_at:
                self._down.add(neighbour)
                self._findings.note(name, "down", heard_at + 1, step)
            elif neighbour in self._down:
                self._down.remove(neighbour)
                self._findings.close(name, "down")

    def _look_at_frames(self, step: int, offenders: set[int]) -> None:
        for neighbour in offenders:
            self._malformed_at[neighbour] = step
            self._findings.note(self._names[neighbour], "malformed", step, step)
        for neighbour in [each for each, last in self._malformed_at.items() if step - last > _QUIET_STEPS]:
            del self._malformed_at[neighbour]
            self._findings.close(self._names[neighbour], "malformed")

    def _look_for_lies(
        self, step: int, slots: Slots, pattern: Pattern, z: Floats, own: Floats, size: float
    ) -> None:
        """A lie is far from the node's own estimate, given its claimed age and how much the rest differ."""
        mode = self._model.basis.mode_of_component
        claimed = (pattern.ages() < [_DOWN_AFTER_STEPS + each.place.horizon for each in pattern.modes]).take(
            mode, 1
        )
        differences = slots.values - z
        distances = np.abs(differences)
        far = claimed & (distances > _LIE_DEVIATIONS * own)
        if far.any():
            count = claimed.sum(axis=0)
            ranked = np.sort(np.where(claimed, distances, np.inf), axis=0)
            usual = ranked[
                np.maximum(count // 2 - 1, 0), np.arange(len(mode))
            ]  # the median, counting the node itself
            far &= (count >= 2 * self._f) & (count > 1)
            far &= distances > _LIE_DEVIATIONS * (own + pattern.deviations(size)) + _LIE_SPREADS * usual
        for neighbour, lying in enumerate(far.sum(axis=1).tolist()):
            name, (first, last, told, looks) = (
                self._names[neighbour],
                self._lies.get(neighbour, (step, step, 0.0, 0)),
            )
            if lying:
                if not looks % 8:
                    in_states = self._model.basis.T @ differences[neighbour].clip(-1e150, 1e150)
                    told = max(told, float(in_states[np.abs(in_states).argmax()]), key=abs)
                self._lies[neighbour] = first, step, told, looks + 1
                self.uneasy |= not looks
                if looks:  # one odd look accuses nobody
                    self._findings.note(name, "liar", first, step, told)
            elif looks == 1 or (looks and step - last > _QUIET_STEPS):
                del self._lies[neighbour]
                self._findings.close(name, "liar")

    def _look_at_agreement(self, pattern: Pattern, distances: Floats, own: Information) -> None:
        """The f farthest are left out, so liars cannot add to it, and it is never less than the rest show."""
        mode = self._model.basis.mode_of_component
        fresh = [
            each.choice.used if settled and each.choice.age <= each.place.horizon else ()
            for each, settled in zip(pattern.modes, own.settled.tolist(), strict=True)
        ]
        used = marks(self._model, fresh, len(distances))
        ranked = np.sort(np.where(used, np.minimum(distances, 1e15), 0.0), axis=0)
        squares = ranked[max(0, len(ranked) - 1 - self._f)] ** 2 / np.where(own.local_components, 2.0, 1.0)
        # The distances are in units that already allow for the last disagreement.
        if self.disagreement is not None:
            squares = np.minimum(squares * np.where(own.listened, self.disagreement, 1.0)[mode], LARGEST_VARIANCE)
        before = np.zeros(len(mode)) if self._mean_squares is None else self._mean_squares
        mean_squares = before + (squares - before) * np.where(100 * squares < before, 0.9, 0.25)
        self._mean_squares = mean_squares if mean_squares.max() > _AGREEMENT else None
        ratios = self._model.error_growth.per_mode(np.maximum, mean_squares)
        factors = np.where(ratios > _DISAGREEMENT, 2 ** np.ceil(np.log2(ratios / _AGREEMENT + 1e-300)), 1.0)
        if self.disagreement is None or (factors != self.disagreement).any():
            self.disagreement = factors if factors.max() > 1 else None
