"""Whom to listen to, chosen by age, so that dead boards and dead probes do not count against f.

Any 2f+1 or more in-neighbours hold at most f liars. So each value that trimming keeps lies between two honest
ones, whose ages are true. A liar that claims to be young is chosen and trimmed, and one that claims to be old
is ignored. A cycle only adds age. In a healthy network the choice is exactly Algorithm 1's parents.

The rules are for one mode, with one age and one widening per in-neighbour. For so few numbers, plain Python is
several times quicker than numpy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Floats, Ints
from byzobs.limits import MAX_AGE_STEPS
from byzobs.wire.freshness import UNSETTLED

SLACK_STEPS = 2  # a parent this much behind the cutoff is still used, so that one lost message changes nothing
_STEPS_PER_WIDENING = 4
_WAIT_FOR_NARROW_STEPS = 8  # an estimate may be this much older than the cutoff, and still win by being narrower
_LEAST_HORIZON_STEPS = 16
_OVERDUE_STEPS, _OVERLY_WIDE = 6, 3

Neighbours = tuple[int, ...]  # indices of in-neighbours, in rising order


class Choice(NamedTuple):
    used: Neighbours
    by_age: bool  # False: Algorithm 1's parents are used, and a source has nobody
    age: int  # the oldest that is used, or UNSETTLED if none is
    widening: int  # the widest that is used


NOBODY = Choice((), False, UNSETTLED, 0)


def horizons(levels: Ints, tenfold_steps: Floats) -> Ints:
    """Each mode's oldest cutoff to choose by. While ages count up to it, a cycle can amplify the noise."""
    steps = np.minimum(np.maximum(tenfold_steps, _LEAST_HORIZON_STEPS), MAX_AGE_STEPS).astype(np.int64)
    horizon: Ints = np.minimum(levels + steps, UNSETTLED - 2 * MAX_AGE_STEPS)
    return horizon


def staleness(age: int, widening: int) -> int:
    """One number to rank by. An estimate that is still settling ranks as if it were older."""
    return age + _STEPS_PER_WIDENING * widening


def choose_by_age(
    ages: Sequence[int], widenings: Sequence[int], parents: Neighbours, horizon: int, f: int
) -> Choice:
    """The 2f+1 youngest and the parents near them. Past the horizon, Algorithm 1's parents."""
    if len(ages) <= 2 * f or (cutoff := sorted(ages)[2 * f]) > horizon:
        return of_these(parents, ages, widenings)
    oldest, preferred = cutoff + _WAIT_FOR_NARROW_STEPS, set(parents)
    # Ties go to the parents, and then to the first in the list.
    order = [(staleness(age, widenings[n]), n not in preferred, n) for n, age in enumerate(ages) if age <= oldest]
    order.sort()
    last = order[2 * f]
    near = last[0] + SLACK_STEPS
    used = [entry[2] for entry in order if entry <= last or (entry[0] <= near and not entry[1])]
    used.sort()
    return of_these(tuple(used), ages, widenings, by_age=True)


def of_these(used: Neighbours, ages: Sequence[int], widenings: Sequence[int], by_age: bool = False) -> Choice:
    if not used:
        return NOBODY
    age = widening = 0
    for n in used:
        if ages[n] > age:
            age = ages[n]
        if widenings[n] > widening:
            widening = widenings[n]
    return Choice(used, by_age, age, widening)


def find_vouchers(
    choice: Choice, ages: Sequence[int], widenings: Sequence[int], level: int, f: int
) -> Choice | None:
    """If a stale estimate had to be used: the fresh ones that could vouch for the result, and what they allow.

    If f+1 of them lie near the trimmed mean, one is honest, and the mean is about as good as that one. So a
    liar that falls silent or claims to be old does not leave its listeners `degraded`.
    """
    if len(choice.used) <= f or (choice.age <= _OVERDUE_STEPS and choice.widening <= _OVERLY_WIDE):
        return None
    ranks = {n: staleness(ages[n], widenings[n]) for n in choice.used}
    near = sorted(ranks.values())[f] + SLACK_STEPS
    fresh = of_these(tuple([n for n, rank in ranks.items() if rank <= near]), ages, widenings)
    due = max(fresh.age, level - 1)
    wanted = choice.age > due + _OVERDUE_STEPS or choice.widening > fresh.widening + _OVERLY_WIDE
    return Choice(fresh.used, True, due, fresh.widening + 1) if wanted and due < UNSETTLED - 1 else None
