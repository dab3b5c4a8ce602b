"""Where each mode's next estimate comes from. This applies the rules of healing.py, and keeps the results."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import SharedModel
from byzobs.health import MAX_MARGIN
from byzobs.wire.freshness import MAX_AGE, UNSETTLED
from byzobs.wire.messages import NO_LEVEL, Message
from sensor_node.estimator.algorithm1 import Algorithm1
from sensor_node.estimator.assurance import Information, information
from sensor_node.estimator.healing import SLACK_STEPS, Choice, horizons, staleness
from sensor_node.estimator.lfre import TrimmedMean, trimmed_per_side
from sensor_node.estimator.own_sensor import OwnFreshness
from sensor_node.estimator.pattern import Pattern
from sensor_node.estimator.slots import Slots

_LONG_GONE_STEPS = 96  # beyond this, how long a neighbour has been silent changes no choice
_LIVE_STEPS = 10
_MEASURING_STEPS = 32  # a source counts toward the margin if it used its own probe this recently
_CACHE_ENTRIES = 2**15  # neighbours × states, over all that one cache keeps
_Kept = TypeVar("_Kept")


@dataclass(frozen=True, eq=False)
class Route:
    information: Information  # which modes are listened to and which are local, and how fresh the result is
    used: Bools  # [in-neighbour, component]
    mean: TrimmedMean | None
    local_components: Ints
    unaided_components: Bools | None  # those that are only predicted


class Neighbourhood:
    """Holds for one set of announced levels."""

    def __init__(self, model: SharedModel, medag: Algorithm1, slots: Slots, covered: Bools) -> None:
        """`covered` marks the modes that the node's own observer can estimate."""
        self._model, self.medag, self.slots, self._f = model, medag, slots, model.settings.f
        self._trimmed = trimmed_per_side(model.settings.filter, self._f)
        self._mode, levels = model.basis.mode_of_component, slots.levels()
        self._covered, self._sources, self._informed = covered, levels == 0, levels != NO_LEVEL
        self._has_parents: Bools = medag.parents.sum(axis=0) > 0
        self._listens = bool(self._has_parents.any())
        self._withdrawn: Bools | None = medag.withdrawn[:, self._mode] if medag.withdrawn.any() else None
        self.announcement = medag.level.astype("<u2").tobytes()
        self.waiting = any(
            m.unstable and level == NO_LEVEL
            for m, level in zip(model.basis.modes, medag.level.tolist(), strict=True)
        )
        self.horizon = horizons(medag.level, model.error_growth.tenfold_steps)
        self._pattern: Pattern | None = None
        self._room = max(4, min(128, _CACHE_ENTRIES // max(1, len(levels) * len(self._mode))))
        self._patterns: dict[Hashable, Pattern] = {}
        self._routes: dict[Hashable, Route] = {}
        self._routes_alone: dict[Hashable, Route | None] = {}
        self._means: dict[Hashable, TrimmedMean] = {}

    def fill(self, step: int, inbox: Sequence[Message | None]) -> None:
        self.slots.fill(step, inbox, self._withdrawn)
        self._pattern = None

    def pattern(self) -> Pattern:
        if self._pattern is None:
            slots, carried = self.slots, self.slots.carried_steps or []
            key = (*slots.freshness, *[min(steps, _LONG_GONE_STEPS + 1) for steps in carried])
            self._pattern = self._kept(
                self._patterns, key, lambda: Pattern(self._model, self.medag, slots, self._informed, self.horizon)
            )
            # The age of a neighbour that is in use must go on growing.
            if (
                max(carried, default=0) > _LONG_GONE_STEPS
                and self._pattern.choice.used[np.array(carried) > _LONG_GONE_STEPS].any()
            ):
                del self._patterns[key]
        return self._pattern

    def heard(self) -> Floats:
        """The estimates to trim. A choice by age needs no rule against cycles, since a cycle only adds age."""
        if self._withdrawn is None:
            return self.slots.values
        return np.where(self.pattern().choice.by_age[self._mode], self.slots.values, self.slots.acyclic)

    def route(self, own: OwnFreshness | None, withholding: bool) -> Route:
        """`withholding`: the node's probe is disputed, so it listens wherever it can."""
        if (
            own is not None
            and not (self._listens or withholding)
            and (alone := self._kept(self._routes_alone, own, lambda: self._route_alone(own)))
        ):
            return alone
        choice = self.pattern().choice
        key = (
            own,
            withholding,
            choice.used.tobytes(),
            choice.by_age.tobytes(),
            choice.ages.tobytes(),
            choice.widenings.tobytes(),
        )
        return self._kept(
            self._routes, key, lambda: self._route(self._listened(choice, own, withholding), choice, own)
        )

    def margin(self, step: int, route: Route) -> int:
        """How many more neighbours may fail. Only those that are nearer to the readings than this node count."""
        medag, slots, pattern, listened = self.medag, self.slots, self.pattern(), route.information.listened
        live = step - np.array(slots.heard_at)[:, None] <= _LIVE_STEPS
        # A source that only listens now is no spare, but one that reads slowly is.
        measuring = (pattern.sent_ages == 0) | (step - np.array(slots.measured_at)[:, None] < _MEASURING_STEPS)
        nearer = medag.parents | (listened & pattern.choice.by_age & (pattern.ages <= pattern.choice.ages))
        counted = (live & np.where(self._sources, measuring, nearer & (pattern.ages <= self.horizon))).sum(axis=0)
        counts = counted[listened if listened.any() else medag.level == 0].tolist()
        return max(0, min(min(counts, default=0) - 2 * self._f - 1, MAX_MARGIN))

    def _listened(self, choice: Choice, own: OwnFreshness | None, withholding: bool) -> Bools:
        """A source listens like any other node while its neighbours are clearly fresher."""
        if own is None:
            return self._has_parents
        staler = staleness(own.ages, own.widenings) > staleness(choice.ages, choice.widenings) + 1 + SLACK_STEPS
        behind = staler & (choice.ages <= own.ages + SLACK_STEPS)
        return self._has_parents | (choice.by_age & (behind | withholding))

    def _route_alone(self, own: OwnFreshness) -> Route | None:
        """Spares a node with no parents the choice, while no neighbour's estimate could replace its own."""
        fresh = staleness(own.ages, own.widenings).max(where=self._covered, initial=0) <= 1 + SLACK_STEPS
        if not fresh and self._model.settings.healing and len(self._informed) > 2 * self._f:
            return None
        return self._route(
            self._has_parents, Choice(self.medag.parents, self._has_parents, own.ages, own.widenings), own
        )

    def _route(self, listened: Bools, choice: Choice, own: OwnFreshness | None) -> Route:
        local, used = self._covered & ~listened, (choice.used & listened)[:, self._mode]
        ages, widenings = np.where(listened, one_step_older(choice.ages), UNSETTLED), choice.widenings * listened
        if own is not None:
            ages, widenings = np.where(local, own.ages, ages), np.where(local, own.widenings, widenings)
        held = information(self._model, ages, widenings, listened, local)
        mean = None
        if np.count_nonzero(listened):
            mean = self._kept(self._means, used.tobytes(), lambda: TrimmedMean(used, self._trimmed))
        unaided = held.unaided[self._mode] if np.count_nonzero(held.unaided) else None
        return Route(held, used, mean, held.local_components.nonzero()[0], unaided)

    def _kept(self, cache: dict[Hashable, _Kept], key: Hashable, find: Callable[[], _Kept]) -> _Kept:
        if key not in cache:
            if len(cache) >= self._room:
                cache.clear()
            cache[key] = find()
        return cache[key]


def one_step_older(ages: Ints) -> Ints:
    return ages + (ages < MAX_AGE)
