"""Whom to listen to, chosen by age, so that dead boards and dead probes do not count against f.

Any 2f+1 or more in-neighbours hold at most f liars. So each value that trimming keeps lies between two honest
ones, whose ages are true. A liar that claims to be young is chosen and trimmed, and one that claims to be old
is ignored. A cycle only adds age. In a healthy network the choice is exactly Algorithm 1's parents.

Arrays have one row per in-neighbour and one column per mode.
"""

from dataclasses import dataclass

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.limits import MAX_AGE_STEPS
from byzobs.wire.freshness import UNSETTLED

SLACK_STEPS = 2  # a parent this much behind the cutoff is still used, so that one lost message changes nothing
_STEPS_PER_WIDENING = 4
_WAIT_FOR_NARROW_STEPS = 8  # an estimate may be this much older than the cutoff, and still win by being narrower
_LEAST_HORIZON_STEPS = 16
_OVERDUE_STEPS, _OVERLY_WIDE = 6, 3


@dataclass(frozen=True, eq=False)
class Choice:
    used: Bools
    by_age: Bools  # per mode. False: Algorithm 1's parents are used, and a source has nobody
    ages: Ints  # per mode: the oldest that is used, or UNSETTLED if none is
    widenings: Ints  # per mode: the widest that is used


def horizons(levels: Ints, tenfold_steps: Floats) -> Ints:
    """The oldest cutoff to choose by. While ages count up to it, a cycle can amplify an unstable mode's noise."""
    steps = np.clip(tenfold_steps, _LEAST_HORIZON_STEPS, MAX_AGE_STEPS).astype(np.int64)
    horizon: Ints = np.minimum(levels + steps, UNSETTLED - 2 * MAX_AGE_STEPS)
    return horizon


def staleness(ages: Ints, widenings: Ints) -> Ints:
    """One number to rank by. An estimate that is still settling ranks as if it were older."""
    return ages + _STEPS_PER_WIDENING * widenings


def choose_by_age(ages: Ints, widenings: Ints, parents: Bools, horizon: Ints, f: int) -> Choice:
    """The 2f+1 youngest and the parents near them. Past the horizon, Algorithm 1's parents."""
    if len(ages) <= 2 * f:
        return of_these(parents, ages, widenings)
    cutoff = np.sort(ages, axis=0)[2 * f]
    rank = np.where(ages <= cutoff + _WAIT_FOR_NARROW_STEPS, staleness(ages, widenings), 2 * UNSETTLED)
    # Ties go to the parents, and then to the first in the list.
    order = (2 * rank + ~parents) * len(ages) + np.arange(len(ages))[:, None]
    last = np.sort(order, axis=0)[2 * f]
    near = parents & (rank <= last // (2 * len(ages)) + SLACK_STEPS)
    by_age = cutoff <= horizon
    return of_these(np.where(by_age, (order <= last) | near, parents), ages, widenings, by_age)


def of_these(used: Bools, ages: Ints, widenings: Ints, by_age: Bools | None = None) -> Choice:
    oldest = ages.max(axis=0, where=used, initial=-1)
    return Choice(
        used,
        np.zeros(len(oldest), dtype=bool) if by_age is None else by_age,
        np.where(oldest < 0, UNSETTLED, oldest),
        widenings.max(axis=0, where=used, initial=0),
    )


def find_vouchers(choice: Choice, ages: Ints, widenings: Ints, levels: Ints, f: int) -> Choice | None:
    """Where a stale estimate had to be used: the fresh ones that could vouch for the result.

    If f+1 of them lie near the trimmed mean, one is honest, and the mean is about as good as that one. So a
    liar that falls silent or claims to be old does not leave its listeners `degraded`. `by_age` marks the modes.
    """
    if len(ages) <= f or (
        max(choice.ages.tolist()) <= _OVERDUE_STEPS and max(choice.widenings.tolist()) <= _OVERLY_WIDE
    ):
        return None
    rank = np.where(choice.used, staleness(ages, widenings), 2 * UNSETTLED)
    fresh = of_these(choice.used & (rank <= np.sort(rank, axis=0)[f] + SLACK_STEPS), ages, widenings)
    due = np.maximum(fresh.ages, levels - 1)
    wanted = (choice.ages > due + _OVERDUE_STEPS) | (choice.widenings > fresh.widenings + _OVERLY_WIDE)
    wanted &= due < UNSETTLED - 1
    return Choice(fresh.used, wanted, due, fresh.widenings + 1) if wanted.any() else None
