"""Where each mode's next estimate comes from. This applies the rules of healing.py, and keeps the results."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.bundle.specs import SharedModel
from byzobs.health import MAX_MARGIN
from byzobs.wire.freshness import MAX_AGE, UNSETTLED
from byzobs.wire.messages import NO_LEVEL, Message
from sensor_node.estimator.algorithm1 import Algorithm1
from sensor_node.estimator.assurance import Information, Origin, information
from sensor_node.estimator.healing import NOBODY, SLACK_STEPS, Choice, Neighbours, horizons, staleness
from sensor_node.estimator.lfre import TrimmedMean, trimmed_per_side
from sensor_node.estimator.own_sensor import OwnFreshness
from sensor_node.estimator.pattern import Pattern, marks, shared_place
from sensor_node.estimator.slots import Slots

_LONG_GONE_STEPS = 96  # beyond this, how long a neighbour has been silent changes no choice
_LIVE_STEPS = 10
_MEASURING_STEPS = 32  # a source counts toward the margin if it used its own probe this recently
_CACHE_ENTRIES = 2**15  # neighbours × states, over all that one cache keeps
_Kept = TypeVar("_Kept")


class Route(NamedTuple):
    information: Information  # which modes are listened to and which are local, and how fresh the result is
    used: Bools  # [in-neighbour, component]
    mean: TrimmedMean | None  # None if no mode is listened to


class Neighbourhood:
    """Holds for one set of announced levels."""

    def __init__(self, model: SharedModel, medag: Algorithm1, slots: Slots, covered: Bools) -> None:
        """`covered` marks the modes that the node's own observer can estimate."""
        self._model, self.medag, self.slots, self._f = model, medag, slots, model.settings.f
        self._mode, self._covered, heard = model.basis.mode_of_component, covered.tolist(), slots.levels()
        self.horizon = horizons(medag.level, model.error_growth.tenfold_steps)
        groups = map(_marked, (medag.parents, medag.withdrawn, heard == NO_LEVEL, heard == 0))
        self.places = list(map(shared_place, medag.level.tolist(), self.horizon.tolist(), *groups))
        self._in_degree = len(heard)
        self._listens = any(place.parents for place in self.places)
        withdrawn = any(place.withdrawn for place in self.places)
        self._withdrawn: Bools | None = medag.withdrawn[:, self._mode] if withdrawn else None
        self.announcement = medag.level.astype("<u2").tobytes()
        self.waiting = any(
            mode.unstable and place.level == NO_LEVEL
            for mode, place in zip(model.basis.modes, self.places, strict=True)
        )
        self._pattern: Pattern | None = None
        self._room = max(4, min(128, _CACHE_ENTRIES // max(1, self._in_degree * len(self._mode))))
        self._patterns: dict[Hashable, Pattern] = {}
        self._routes: dict[Hashable, Route] = {}
        self._trimming = _trimmings(model, self._room)

    def fill(self, step: int, inbox: Sequence[Message | None]) -> None:
        self.slots.fill(step, inbox, self._withdrawn)
        self._pattern = None

    def pattern(self) -> Pattern:
        if self._pattern is None:
            slots, carried = self.slots, self.slots.carried_steps
            gone = []
            if carried and max(carried) > _LONG_GONE_STEPS:
                gone = [n for n, steps in enumerate(carried) if steps > _LONG_GONE_STEPS]
                carried = tuple([min(steps, _LONG_GONE_STEPS + 1) for steps in carried])
            key = (carried, *slots.freshness)
            self._pattern = self._patterns.get(key)
            if self._pattern is None:
                self._pattern = pattern = Pattern(self._model, self.places, slots)
                # The age of a neighbour that is in use must go on growing.
                if not (gone and any(n in choice.used for choice in pattern.choices for n in gone)):
                    self._keep(self._patterns, key, pattern)
        return self._pattern

    def heard(self) -> Floats:
        """The estimates to trim. A choice by age needs no rule against cycles, since a cycle only adds age."""
        if self._withdrawn is None:
            return self.slots.values
        by_age = np.array([choice.by_age for choice in self.pattern().choices])
        return np.where(by_age[self._mode], self.slots.values, self.slots.acyclic)

    def route(self, own: OwnFreshness | None, withholding: bool) -> Route:
        """`withholding`: the node's probe is disputed, so it listens wherever it can."""
        # A node with no parents is spared the choice, while no neighbour's estimate could replace its own.
        alone = own is not None and not (self._listens or withholding) and self._needs_nobody(own)
        key = own, withholding, (NOBODY,) * len(self.places) if alone else self.pattern().choices
        return self._routes.get(key) or self._keep(self._routes, key, self._route(*key))

    def margin(self, step: int, route: Route) -> int:
        """How many more neighbours may fail. Only those that are nearer to the readings than this node count."""
        slots, origins, counts = self.slots, route.information.origins, []
        live = [n for n, heard_at in enumerate(slots.heard_at) if step - heard_at <= _LIVE_STEPS]
        for (place, sent_ages, ages, _, choice, _), origin in zip(self.pattern().modes, origins, strict=True):
            if (origin != Origin.LISTENED) if route.mean else place.level:
                continue
            count, oldest_peer = 0, choice.age if route.mean and choice.by_age else -1
            sources, parents = set(place.sources), set(place.parents)
            for n in live:
                if n in sources:  # one that only listens now is no spare, but one that reads slowly is
                    count += not sent_ages[n] or step - slots.measured_at[n] < _MEASURING_STEPS
                else:
                    count += (n in parents or ages[n] <= oldest_peer) and ages[n] <= place.horizon
            counts.append(count)
        return max(0, min(min(counts, default=0) - 2 * self._f - 1, MAX_MARGIN))

    def _needs_nobody(self, own: OwnFreshness) -> bool:
        if not self._model.settings.healing or self._in_degree <= 2 * self._f:
            return True
        return own.staleness <= 1 + SLACK_STEPS

    def _route(self, own: OwnFreshness | None, withholding: bool, choices: Sequence[Choice]) -> Route:
        rows: list[tuple[Neighbours, Origin, int, int]] = []
        for mode, choice in enumerate(choices):
            stands_in = own and choice.by_age and (withholding or _behind(own, mode, choice))
            if self.places[mode].parents or stands_in:
                rows.append((choice.used, Origin.LISTENED, one_step_older(choice.age), choice.widening))
            elif self._covered[mode]:
                age, widening = (own.ages[mode], own.widenings[mode]) if own else (UNSETTLED, 0)
                rows.append(((), Origin.LOCAL, age, widening))
            else:
                rows.append(((), Origin.UNAIDED, UNSETTLED, 0))
        used, origins, ages, widenings = zip(*rows, strict=True)
        return Route(information(self._model, origins, ages, widenings), *self._trimming(used, self._in_degree))

    def _keep(self, cache: dict[Hashable, _Kept], key: Hashable, found: _Kept) -> _Kept:
        if len(cache) >= self._room:
            cache.clear()
        cache[key] = found
        return found


@lru_cache(maxsize=16)
def _trimmings(
    model: SharedModel, room: int
) -> Callable[[tuple[Neighbours, ...], int], tuple[Bools, TrimmedMean | None]]:
    """They outlast a change of levels, and the nodes of a simulation share them."""
    trimmed = trimmed_per_side(model.settings.filter, model.settings.f)

    def find(used: tuple[Neighbours, ...], in_degree: int) -> tuple[Bools, TrimmedMean | None]:
        marked = marks(model, used, in_degree)
        return marked, TrimmedMean(marked, trimmed) if any(used) else None

    return lru_cache(4 * room)(find)


def _behind(own: OwnFreshness, mode: int, choice: Choice) -> bool:
    """A source listens like any other node while its neighbours are clearly fresher."""
    age = own.ages[mode]
    staler = staleness(age, own.widenings[mode]) > staleness(choice.age, choice.widening) + 1 + SLACK_STEPS
    return staler and choice.age <= age + SLACK_STEPS


def _marked(table: Bools) -> list[Neighbours]:
    return [tuple([n for n, marked in enumerate(column) if marked]) for column in table.T.tolist()]


def one_step_older(age: int) -> int:
    return age + (age < MAX_AGE)
