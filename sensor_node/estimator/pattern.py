"""The neighbours' ages at one step, and whom they lead a node to choose."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import SharedModel
from byzobs.limits import MAX_AGE_STEPS
from byzobs.wire.freshness import MAX_AGE, UNSETTLED
from sensor_node.estimator.healing import NOBODY, Choice, Neighbours, choose_by_age, find_vouchers, of_these
from sensor_node.estimator.slots import Slots

Column = tuple[int, ...]  # one entry per in-neighbour


@dataclass(frozen=True, eq=False)
class Place:
    """A node's place in one mode's MEDAG. Make it with `shared_place`, so that equal ones are the same."""

    level: int
    horizon: int
    parents: Neighbours
    withdrawn: Neighbours
    uninformed: Neighbours  # their estimates came with no level
    sources: Neighbours


shared_place = lru_cache(maxsize=256)(Place)


class ModePattern(NamedTuple):
    place: Place
    sent_ages: Column
    ages: Column  # at this step
    widenings: Column
    choice: Choice
    vouchers: Choice | None


@lru_cache(maxsize=512)
def _mode_pattern(
    place: Place, sent_ages: Column, widenings: Column, carried_steps: Column | None, f: int, healing: bool
) -> ModePattern:
    """Modes with the same sources share this work, and so do the steps of a rhythm."""
    ages = list(sent_ages)
    for n, steps in enumerate(carried_steps or ()):
        if steps and ages[n] != UNSETTLED:
            ages[n] = min(ages[n] + steps, MAX_AGE)
    for n in place.uninformed:
        ages[n] = UNSETTLED
    choice = choose_by_age(ages, widenings, place.parents, place.horizon, f) if healing else NOBODY
    in_use = ages
    if not choice.by_age:
        # Among Algorithm 1's parents, one that is withdrawn only coasts.
        in_use = [*ages]
        for n in place.withdrawn:
            in_use[n] = max(ages[n], MAX_AGE)
        choice = of_these(place.parents, in_use, widenings)
    vouchers = find_vouchers(choice, in_use, widenings, place.level, f)
    return ModePattern(place, sent_ages, tuple(ages), widenings, choice, vouchers)


class Pattern:
    """Sequences have one entry per mode. Arrays have one row per in-neighbour and one column per mode."""

    def __init__(self, model: SharedModel, places: Sequence[Place], slots: Slots) -> None:
        self._model, self._f = model, model.settings.f
        f, healing, carried, columns = self._f, model.settings.healing, slots.carried_steps, slots.columns()
        self.modes = [
            _mode_pattern(place, columns[mode], columns[len(places) + mode], carried, f, healing)
            for mode, place in enumerate(places)
        ]
        self.choices = tuple([mode.choice for mode in self.modes])
        vouchers = [mode.vouchers or NOBODY for mode in self.modes]
        self.vouchers = vouchers if vouchers.count(NOBODY) < len(vouchers) else None
        self._carried_steps = carried
        self._deviations: tuple[float, Floats] | None = None
        self._witnesses: tuple[list[Choice], int] | None = None

    def passes_over_parents(self) -> bool:
        """More than f parents have news but say that it is in doubt, and the node leans on its peers instead."""
        carried = self._carried_steps
        for place, sent_ages, ages, _, choice, _ in self.modes:
            passed = set(place.parents).difference(choice.used)
            if len(passed) > self._f >= len(place.parents) - len(passed):
                in_doubt = {n for n in passed if sent_ages[n] == UNSETTLED and (not carried or carried[n] <= 1)}
                if sum([ages[n] < choice.age or n in in_doubt for n in passed]) > self._f:
                    return True
        return False

    def ages(self) -> Ints:
        return np.array([mode.ages for mode in self.modes]).T

    def deviations(self, size: float) -> Floats:
        """The scale of the error that each neighbour admits to, per component."""
        if self._deviations is None or self._deviations[0] != size:
            ages = np.minimum(self.ages(), 3 * MAX_AGE_STEPS)
            widenings = np.array([mode.widenings for mode in self.modes]).T
            self._deviations = size, self._model.error_growth.deviations(ages, widenings, size)
        return self._deviations[1]

    def witnesses(self, seen: Sequence[int]) -> tuple[list[Choice], int]:
        """Those fresh in all the `seen` modes, who can so predict a reading, and the (2f+1)-th lowest age.

        There is one choice per seen mode, and none if they are too few.
        """
        if self._witnesses is None:
            modes = [self.modes[mode] for mode in seen]
            ages = list(map(max, zip(*[mode.ages for mode in modes], strict=True)))
            widenings = list(map(max, zip(*[mode.widenings for mode in modes], strict=True)))
            horizon = min([mode.place.horizon for mode in modes])
            found = choose_by_age(ages, widenings, tuple(range(len(ages))), horizon, self._f)
            self._witnesses = [], UNSETTLED
            if found.by_age:
                choices = [of_these(found.used, mode.ages, mode.widenings, by_age=True) for mode in modes]
                self._witnesses = choices, sorted(ages)[2 * self._f]
        return self._witnesses


def marks(model: SharedModel, used: Sequence[Neighbours], in_degree: int) -> Bools:
    """[in-neighbour, component], from those that each mode uses."""
    by_mode = np.zeros((in_degree, len(used)), dtype=bool)
    by_mode.put([n * len(used) + mode for mode, neighbours in enumerate(used) for n in neighbours], True)
    return by_mode.take(model.basis.mode_of_component, axis=1)
