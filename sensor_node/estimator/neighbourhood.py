"""What a node makes of its neighbours' ages. It is worked out once for each pattern of ages, and kept."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import SharedModel
from byzobs.health import MAX_MARGIN
from byzobs.wire.freshness import MAX_AGE, UNSETTLED
from byzobs.wire.messages import NO_LEVEL
from sensor_node.estimator.algorithm1 import Algorithm1
from sensor_node.estimator.healing import (
    SLACK_STEPS,
    Choice,
    choose_by_age,
    find_vouchers,
    horizons,
    of_these,
    staleness,
)
from sensor_node.estimator.lfre import TrimmedMean, trimmed_per_side
from sensor_node.estimator.own_sensor import OwnFreshness
from sensor_node.estimator.slots import Slots

_LONG_GONE_STEPS = 96  # beyond this, how long a neighbour has been silent changes no choice
_LIVE_STEPS = 10
_MEASURING_STEPS = 32  # a source counts toward the margin if it used its own probe this recently
_CACHE_ENTRIES = 2**15  # neighbours × states, over all the patterns that are kept


@dataclass(frozen=True, eq=False)
class Route:
    """Where each mode's next estimate comes from."""

    listened: Bools
    local: Bools  # from the node's own observer. A mode that is neither is only predicted
    used: Bools  # [in-neighbour, component]
    mean: TrimmedMean | None
    local_components: Ints
    unaided_components: Bools | None
    ages: Ints  # of the next estimate
    widenings: Ints


class Pattern:
    """The neighbours' ages at one step, and all that follows from them."""

    def __init__(self, wiring: "Neighbourhood", slots: Slots) -> None:
        self._wiring = wiring
        self.sent_ages, ages, self.widenings = slots.ages()
        self.ages: Ints = np.where(wiring.informed, ages, UNSETTLED)
        self._carried_steps = np.array(slots.carried_steps or 0).reshape(-1, 1)
        self._routes: dict[tuple[OwnFreshness | None, bool], Route] = {}
        self.horizon = wiring.horizon
        self._deviations: tuple[float, Floats] | None = None
        self._witnesses: tuple[Choice, int] | None = None

    @cached_property
    def choice(self) -> Choice:
        wiring, medag = self._wiring, self._wiring.medag
        choice = None
        if wiring.model.settings.healing:
            choice = choose_by_age(self.ages, self.widenings, medag.parents, wiring.horizon, wiring.f)
            if wiring.withdrawn is None:
                return choice
        by_age = choice.by_age if choice else np.zeros(len(medag.level), dtype=bool)
        return of_these(
            choice.used if choice else medag.parents, self._ages_in_use(by_age), self.widenings, by_age
        )

    @cached_property
    def vouchers(self) -> Choice | None:
        wiring, choice = self._wiring, self.choice
        return find_vouchers(
            choice, self._ages_in_use(choice.by_age), self.widenings, wiring.medag.level, wiring.f
        )

    @cached_property
    def passes_over_parents(self) -> bool:
        """More than f parents have news, but say that it is in doubt. So an honest one does."""
        choice = self.choice
        newer = (self.ages < choice.ages) | ((self.sent_ages == UNSETTLED) & (self._carried_steps <= 1))
        return bool(((self._wiring.medag.parents & ~choice.used & newer).sum(axis=0) > self._wiring.f).any())

    def deviations(self, size: float) -> Floats:
        """The scale of the error that each neighbour admits to, per component."""
        if self._deviations is None or self._deviations[0] != size:
            ages = np.minimum(self.ages, 2 * self.horizon.clip(max=_LONG_GONE_STEPS))
            self._deviations = size, self._wiring.model.error_growth.deviations(ages, self.widenings, size)
        return self._deviations[1]

    def witnesses(self, modes: Bools) -> tuple[Choice, int]:
        """Those fresh in all these modes, who can so predict a reading, and the age of the (2f+1)-th youngest."""
        if self._witnesses is None:
            f, horizon = self._wiring.f, self._wiring.horizon[modes].min(keepdims=True)
            ages, widenings = (array[:, modes].max(axis=1, keepdims=True) for array in (self.ages, self.widenings))
            found = choose_by_age(ages, widenings, np.ones(ages.shape, dtype=bool), horizon, f)
            choice = of_these(found.used & found.by_age & modes, self.ages, self.widenings, found.by_age)
            self._witnesses = choice, int(np.sort(ages[:, 0])[2 * f]) if found.by_age[0] else UNSETTLED
        return self._witnesses

    def route(self, own: OwnFreshness | None, withholding: bool) -> Route:
        if (route := self._routes.get((own, withholding))) is None:
            if len(self._routes) > 8:
                self._routes.clear()
            route = self._routes[own, withholding] = self._find_route(own, withholding)
        return route

    def _find_route(self, own: OwnFreshness | None, withholding: bool) -> Route:
        wiring, choice = self._wiring, self.choice
        listened = wiring.has_parents
        if own is not None:
            # A source listens like any other node while its neighbours are clearly fresher.
            staler = (
                staleness(own.ages, own.widenings) > staleness(choice.ages, choice.widenings) + 1 + SLACK_STEPS
            )
            behind = staler & (choice.ages <= own.ages + SLACK_STEPS)
            listened = listened | (choice.by_age & (behind | withholding))
        return wiring.route(listened, choice, own)

    def _ages_in_use(self, by_age: Bools) -> Ints:
        """Among Algorithm 1's parents, one that is withdrawn only coasts."""
        medag = self._wiring.medag
        return np.where(medag.withdrawn & ~by_age, np.maximum(self.ages, MAX_AGE), self.ages)


class Neighbourhood:
    """Holds for one set of announced levels."""

    def __init__(self, model: SharedModel, medag: Algorithm1, latest_levels: Ints, covered: Bools) -> None:
        self.model, self.medag, self.f = model, medag, model.settings.f
        self._trimmed = trimmed_per_side(model.settings.filter, self.f)
        self._mode = model.basis.mode_of_component
        self._covered, self._sources = covered, latest_levels == 0
        self.informed = latest_levels != NO_LEVEL
        self.has_parents: Bools = medag.parents.sum(axis=0) > 0
        self.listens = bool(self.has_parents.any())
        self.withdrawn: Bools | None = medag.withdrawn[:, self._mode] if medag.withdrawn.any() else None
        self.horizon = horizons(medag.level, model.error_growth.tenfold_steps)
        self._patterns: dict[object, Pattern] = {}
        self._most_patterns = max(4, min(64, _CACHE_ENTRIES // max(1, len(latest_levels) * len(self._mode))))
        self._means: dict[bytes, TrimmedMean] = {}
        self._alone: dict[OwnFreshness, Route | None] = {}

    def pattern(self, slots: Slots) -> Pattern:
        carried = slots.carried_steps
        gone = carried is not None and max(carried) > _LONG_GONE_STEPS
        key = (*slots.freshness, *[min(steps, _LONG_GONE_STEPS + 1) for steps in carried or ()])
        if (pattern := self._patterns.get(key)) is None:
            pattern = Pattern(self, slots)
            # The age of a neighbour that is in use must go on growing.
            if not (gone and pattern.choice.used[np.array(carried) > _LONG_GONE_STEPS].any()):
                if len(self._patterns) >= self._most_patterns:
                    self._patterns.clear()
                self._patterns[key] = pattern
        return pattern

    def route_alone(self, own: OwnFreshness) -> Route | None:
        """For a node with no parents, whose own estimate is too fresh for any neighbour's to replace it."""
        if own not in self._alone:
            if len(self._alone) > 64:
                self._alone.clear()
            fresh = staleness(own.ages, own.widenings).max(where=self._covered, initial=0) <= 1 + SLACK_STEPS
            alone = not self.listens and (
                fresh or not self.model.settings.healing or len(self.informed) <= 2 * self.f
            )
            nobody = Choice(self.medag.parents, self.has_parents, own.ages, own.widenings)
            self._alone[own] = self.route(self.has_parents, nobody, own) if alone else None
        return self._alone[own]

    def route(self, listened: Bools, choice: Choice, own: OwnFreshness | None) -> Route:
        local, used = self._covered & ~listened, (choice.used & listened)[:, self._mode]
        ages, widenings = np.where(listened, one_step_older(choice.ages), UNSETTLED), choice.widenings * listened
        if own is not None:
            ages, widenings = np.where(local, own.ages, ages), np.where(local, own.widenings, widenings)
        mean = self.mean(used) if listened.any() else None
        unaided = None if (listened | local).all() else ~(listened | local)[self._mode]
        return Route(listened, local, used, mean, np.flatnonzero(local[self._mode]), unaided, ages, widenings)

    def mean(self, used: Bools) -> TrimmedMean:
        if (mean := self._means.get(key := used.tobytes())) is None:
            if len(self._means) >= self._most_patterns:
                self._means.clear()
            mean = self._means[key] = TrimmedMean(used, self._trimmed)
        return mean

    def heard(self, slots: Slots, pattern: Pattern) -> Floats:
        """The estimates to trim. A choice by age needs no rule against cycles, since a cycle only adds age."""
        if self.withdrawn is None:
            return slots.values
        return np.where(pattern.choice.by_age[self._mode], slots.values, slots.acyclic)

    def margin(self, step: int, slots: Slots, pattern: Pattern, route: Route) -> int:
        """How many more neighbours may fail. Only those that are nearer to the readings than this node count."""
        medag, choice = self.medag, pattern.choice
        live = np.array([step - heard_at <= _LIVE_STEPS for heard_at in slots.heard_at], dtype=bool)[:, None]
        # A source that only listens now is no spare, but one that reads slowly is.
        measuring = (pattern.sent_ages == 0) | (step - np.array(slots.measured_at)[:, None] < _MEASURING_STEPS)
        sources = self._sources & measuring
        others = ~self._sources & (pattern.ages <= self.horizon)
        others &= medag.parents | (choice.by_age & (pattern.ages <= choice.ages) & route.listened)
        counted = (live & (sources | others)).sum(axis=0)
        needed = route.listened if route.listened.any() else medag.level == 0
        return int(np.clip(counted[needed].min() - 2 * self.f - 1, 0, MAX_MARGIN)) if needed.any() else 0


def one_step_older(ages: Ints) -> Ints:
    return ages + (ages < MAX_AGE)
