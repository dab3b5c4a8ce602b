"""The neighbours' ages at one step, and whom they lead a node to choose. Each answer is found on first use."""

from functools import cached_property

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import SharedModel
from byzobs.limits import MAX_AGE_STEPS
from byzobs.wire.freshness import MAX_AGE, UNSETTLED
from sensor_node.estimator.algorithm1 import Algorithm1
from sensor_node.estimator.healing import Choice, choose_by_age, find_vouchers, of_these
from sensor_node.estimator.slots import Slots


class Pattern:
    """Arrays have one row per in-neighbour and one column per mode."""

    def __init__(
        self, model: SharedModel, medag: Algorithm1, slots: Slots, informed: Bools, horizon: Ints
    ) -> None:
        """`informed` marks the estimates that came with a level."""
        self._model, self._medag, self._f, self.horizon = model, medag, model.settings.f, horizon
        self.sent_ages, ages, self.widenings = slots.ages()
        self.ages: Ints = np.where(informed, ages, UNSETTLED)
        self._carried_steps = slots.carried_steps
        self._deviations: tuple[float, Floats] | None = None
        self._witnesses: tuple[Choice, int] | None = None

    @cached_property
    def choice(self) -> Choice:
        medag = self._medag
        used, by_age = medag.parents, np.zeros(len(medag.level), dtype=bool)
        if self._model.settings.healing:
            choice = choose_by_age(self.ages, self.widenings, medag.parents, self.horizon, self._f)
            if not np.count_nonzero(medag.withdrawn):
                return choice
            used, by_age = choice.used, choice.by_age
        return of_these(used, self._ages_in_use(by_age), self.widenings, by_age)

    @cached_property
    def vouchers(self) -> Choice | None:
        choice = self.choice
        return find_vouchers(choice, self._ages_in_use(choice.by_age), self.widenings, self._medag.level, self._f)

    @cached_property
    def passes_over_parents(self) -> bool:
        """More than f parents have news but say that it is in doubt, and the node leans on its peers instead."""
        choice, on_time = self.choice, np.array(self._carried_steps or 0).reshape(-1, 1) <= 1
        newer = (self.ages < choice.ages) | ((self.sent_ages == UNSETTLED) & on_time)
        parents, f = self._medag.parents, self._f
        warning, relied_on = (parents & ~choice.used & newer).sum(axis=0), (parents & choice.used).sum(axis=0)
        return bool(((warning > f) & (relied_on <= f)).any())

    def deviations(self, size: float) -> Floats:
        """The scale of the error that each neighbour admits to, per component."""
        if self._deviations is None or self._deviations[0] != size:
            ages = np.minimum(self.ages, 3 * MAX_AGE_STEPS)
            self._deviations = size, self._model.error_growth.deviations(ages, self.widenings, size)
        return self._deviations[1]

    def witnesses(self, modes: Bools) -> tuple[Choice, int]:
        """Those fresh in all these modes, who can so predict a reading, and the age of the (2f+1)-th youngest."""
        if self._witnesses is None:
            f, horizon = self._f, self.horizon[modes].min(keepdims=True)
            ages, widenings = (array[:, modes].max(axis=1, keepdims=True) for array in (self.ages, self.widenings))
            found = choose_by_age(ages, widenings, np.ones(ages.shape, dtype=bool), horizon, f)
            choice = of_these(found.used & found.by_age & modes, self.ages, self.widenings, found.by_age)
            self._witnesses = choice, int(np.sort(ages[:, 0])[2 * f]) if found.by_age[0] else UNSETTLED
        return self._witnesses

    def _ages_in_use(self, by_age: Bools) -> Ints:
        """Among Algorithm 1's parents, one that is withdrawn only coasts."""
        withdrawn = self._medag.withdrawn
        if not np.count_nonzero(withdrawn):
            return self.ages
        return np.where(withdrawn & ~by_age, np.maximum(self.ages, MAX_AGE), self.ages)
