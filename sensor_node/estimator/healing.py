"""Whom to listen to, chosen by age, so that dead boards and dead probes do not count against f.

Any 2f+1 or more in-neighbours hold at most f liars. So each value that trimming keeps lies between two honest
ones, whose claims are true. A liar that claims to be young and narrow is chosen and trimmed, and one that claims
anything worse than the honest ones is passed over. A cycle only adds age. In a healthy network the choice is
exactly Algorithm 1's parents.

The rules are for one mode, with one age and one widening per in-neighbour. For so few numbers, plain Python is
several times quicker than numpy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Floats, Ints
from byzobs.limits import MAX_AGE_STEPS
from byzobs.wire.freshness import MAX_AGE, SURPRISED, UNSETTLED
from sensor_node.estimator import thresholds as limit

Neighbours = tuple[int, ...]  # indices of in-neighbours, in rising order
Column = Sequence[int]  # one entry per in-neighbour


class Place(NamedTuple):
    """A node's place in one mode's MEDAG."""

    level: int
    horizon: int
    parents: Neighbours
    withdrawn: Neighbours
    uninformed: Neighbours  # their estimates came with no level
    sources: Neighbours


class Choice(NamedTuple):
    used: Neighbours
    by_age: bool  # False: Algorithm 1's parents are used, and a source has nobody
    age: int  # the oldest that is used, or UNSETTLED if none is
    widening: int  # the widest that is used


NOBODY = Choice((), False, UNSETTLED, 0)


class Outlook(NamedTuple):
    """What the neighbours' claims about one mode lead to."""

    ages: Column  # at this step
    widenings: Column
    alarm: int | None  # if more than f of them are surprised, the widening that an honest one has at least
    choice: Choice
    fresh: Choice  # the choice by age, also with healing off; NOBODY if too few are fresh
    vouchers: Choice | None


def horizons(levels: Ints, tenfold_steps: Floats) -> Ints:
    """Each mode's oldest cutoff to choose by. While ages count up to it, a cycle can amplify the noise."""
    steps = np.minimum(np.maximum(tenfold_steps, limit.LEAST_HORIZON_STEPS), MAX_AGE_STEPS).astype(np.int64)
    horizon: Ints = np.minimum(levels + steps, UNSETTLED - 2 * MAX_AGE_STEPS)
    return horizon


def staleness(age: int, widening: int) -> int:
    """One number to rank by. An estimate that is still settling ranks as if it were older."""
    return age + limit.STEPS_PER_WIDENING * widening


def outlook(
    place: Place, sent_ages: Column, claimed: Column, carried: Column | None, f: int, healing: bool, leeway: int
) -> Outlook:
    """`carried` is how many steps each estimate has been carried forward. `leeway` is for `find_vouchers`."""
    ages = list(sent_ages)
    for n, steps in enumerate(carried or ()):
        if steps and ages[n] != UNSETTLED:
            ages[n] = min(ages[n] + steps, MAX_AGE)
    for n in place.uninformed:
        ages[n] = UNSETTLED
    widenings, alarm = claimed, None
    if max(claimed, default=0) >= SURPRISED:
        # A listener passes an alarm on, so it counts only from upstream, or it would go round in a circle.
        heeded = {*place.parents, *place.sources} if place.level else range(len(ages))
        upstream = [n for n in heeded if ages[n] <= place.horizon]
        raised = sorted([claimed[n] for n in upstream if not carried or carried[n] <= limit.SURPRISE_STEPS])
        if len(raised) > f and raised[-1 - f] >= SURPRISED:
            alarm = raised[-1 - f] - SURPRISED
        # Those who claim to be narrower have not seen it yet.
        widenings = [max(each % SURPRISED, alarm or 0) for each in claimed]
    choice = by_age = choose_by_age(ages, widenings, place.parents, place.horizon, f)
    in_use = ages
    if not (healing and by_age.by_age):
        # Among Algorithm 1's parents, one that is withdrawn only coasts.
        in_use = [max(age, MAX_AGE) if n in place.withdrawn else age for n, age in enumerate(ages)]
        choice = of_these(place.parents, in_use, widenings)
    vouchers = find_vouchers(choice, in_use, widenings, place.level, f, leeway)
    return Outlook(ages, widenings, alarm, choice, by_age if by_age.by_age else NOBODY, vouchers)


def choose_by_age(ages: Column, widenings: Column, parents: Neighbours, horizon: int, f: int) -> Choice:
    """The best age and widening that 2f+1 neighbours meet, and every parent that meets them too.

    Nobody is used who is older or wider than that, so no claim can add to either from hop to hop.
    Past the horizon, the choice is Algorithm 1's parents.
    """
    if len(ages) <= 2 * f or (cutoff := sorted(ages)[2 * f]) > horizon:
        return of_these(parents, ages, widenings)
    oldest, widest = cutoff, widenings[0]
    if min(widenings) != max(widenings):
        # To be narrow does not make up for being far older, unless no more than f of the young are wider.
        young = cutoff + limit.WAIT_FOR_NARROW_STEPS
        honest = sorted([widenings[n] for n, age in enumerate(ages) if age <= young])[-1 - f]
        options = []
        for widest in sorted(set(sorted(widenings)[2 * f :])):
            oldest = sorted([age for n, age in enumerate(ages) if widenings[n] <= widest])[2 * f]
            if oldest <= young or (oldest <= horizon and widest >= honest):
                options.append((oldest, widest))
        oldest, widest = min(options, key=lambda option: staleness(*option))
    fit = [n for n, age in enumerate(ages) if age <= oldest and widenings[n] <= widest]
    used = [n for n in fit if n in parents]
    if len(used) <= 2 * f:
        others = sorted([n for n in fit if n not in parents], key=lambda n: staleness(ages[n], widenings[n]))
        used = sorted(used + others[: 2 * f + 1 - len(used)])
    return of_these(tuple(used), ages, widenings, by_age=True)


def of_these(used: Neighbours, ages: Column, widenings: Column, by_age: bool = False) -> Choice:
    if not used:
        return NOBODY
    return Choice(used, by_age, max([ages[n] for n in used]), max([widenings[n] for n in used]))


def find_vouchers(
    choice: Choice, ages: Column, widenings: Column, level: int, f: int, leeway: int
) -> Choice | None:
    """If a stale or wide estimate had to be used: the better ones that could vouch for the result.

    If f+1 of them lie near the trimmed mean, one is honest, and the mean is about as good as that one. So a
    liar that falls silent, or claims to be old or wide, does not spoil its listeners even where they need it.
    It may be `leeway` wider than the rest before they are asked.
    """
    if len(choice.used) <= f or (choice.age <= limit.SLACK_STEPS and choice.widening <= leeway):
        return None
    young = sorted([ages[n] for n in choice.used])[f] + limit.WAIT_FOR_NARROW_STEPS
    narrow = sorted([widenings[n] for n in choice.used if ages[n] <= young])[f]
    due = sorted([ages[n] for n in choice.used if widenings[n] <= narrow])[f]
    better = tuple([n for n in choice.used if ages[n] <= due and widenings[n] <= narrow])
    due = max(due, level - 1)
    wanted = choice.age > due + limit.SLACK_STEPS or choice.widening > narrow + leeway
    return Choice(better, True, due, narrow) if wanted and due < MAX_AGE else None
