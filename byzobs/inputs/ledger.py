"""What the plant or a node has heard of the inputs, and the rule that they all follow for a missing one.

A missing input is taken to be the last one for three steps, and then the owner's fallback if it has one.
"""

from collections.abc import Sequence

import numpy as np

from byzobs.arrays import Floats
from byzobs.inputs.owners import Owner
from byzobs.limits import MAX_AGE_STEPS, MAX_STATE

HOLD_STEPS = 3
MOST_ROWS = MAX_AGE_STEPS + 2  # in one announcement
_KEPT_STEPS = 2 * MAX_AGE_STEPS  # a late message is carried forward with the inputs since


class Account:
    """One owner's announcements."""

    def __init__(self, owner: Owner, own: bool) -> None:
        self.owner, self.columns, self._own = owner, list(owner.columns), own
        self._known: dict[int, Floats] = {}
        self._latest = -1
        self._before: tuple[int, Floats] | None = None  # the newest that is no longer kept
        self._largest = np.zeros(len(owner.columns))
        self._missed: dict[int, Floats] = {}  # by the step at which it showed: how wrong the rule's guesses were

    def enter(self, step: int, rows: Floats) -> None:
        """The last row is u[step], and those before it repeat the earlier steps. NaN says nothing."""
        known, first = self._known, step + 1 - len(rows)
        fresh = [
            (at, rows[at - first])
            for at in range(max(first, 0), step + 1)
            if at not in known and at > self._latest - _KEPT_STEPS and np.abs(rows[at - first]).max() < MAX_STATE
        ]
        if self.owner.range is None and (late := [abs(row - self.value(at)) for at, row in fresh if at < step]):
            self._missed = {step: np.sum(late, axis=0)}
        for at, row in fresh:
            known[at], self._latest = row, max(self._latest, at)
            self._largest = np.maximum(self._largest, np.abs(row))
        if len(known) > 2 * _KEPT_STEPS:
            old = sorted(known)[:-_KEPT_STEPS]
            self._before = old[-1], known[old[-1]]
            self._known = {at: row for at, row in known.items() if at > old[-1]}

    def value(self, step: int) -> Floats:
        if (row := self._known.get(step)) is not None:
            return row
        owner, at = self.owner, self._latest
        if at > step:
            at = max((each for each in self._known if each < step), default=-1)
        last = (at, self._known[at]) if at >= 0 else self._before
        if last and (owner.fallback is None or step - last[0] <= HOLD_STEPS):
            return last[1]
        if owner.fallback is not None:
            return np.array(owner.fallback)
        return np.clip(np.zeros(len(self.columns)), *owner.range or (0.0, 0.0))

    def missing(self, step: int) -> bool:
        """An owner knows that it has sent nothing, and so that the plant has followed the rule too."""
        return step not in self._known and not (self._own and 0 <= self._latest < step)

    def doubt(self, step: int) -> Floats | None:
        """How far `value` may be from what the plant got. With no range, that is only a guess."""
        if self.missing(step):
            low, high = self.owner.range or (-self._largest, self._largest)
            return np.asarray(np.maximum(high - self.value(step), self.value(step) - low))
        doubt = self._missed.get(step)
        if self.owner.sampled and step and (switch := np.abs(self.value(step) - self.value(step - 1))).any():
            return switch if doubt is None else switch + doubt
        return doubt

    def recent(self, step: int, count: int) -> Floats:
        """For the owner's frame. Where it has sent nothing since it started, the rule's value is the true one."""
        first = self._before[0] if self._before else min(self._known, default=step + 1)
        unknown = np.full(len(self.columns), np.nan)
        return np.array([self.value(at) if at >= first else unknown for at in range(step + 1 - count, step + 1)])


class Ledger:
    """It stands where a known input's Series would."""

    def __init__(self, owners: Sequence[Owner], name: str = "") -> None:
        """`name` is that of the node that keeps it."""
        self._owners, self._name = owners, name
        self.width = sum(len(owner.columns) for owner in owners)
        self.clear()

    def clear(self) -> None:
        self.accounts = [Account(owner, owner.node == self._name) for owner in self._owners]

    def held_row(self, step: int) -> Floats:
        row = np.empty(self.width)
        for account in self.accounts:
            row[account.columns] = account.value(step)
        return row

    def doubt(self, step: int) -> Floats | None:
        """One half-width per column around `held_row`, or None if that is sure."""
        widths = None
        for account in self.accounts:
            if (doubt := account.doubt(step)) is not None:
                widths = np.zeros(self.width) if widths is None else widths
                widths[account.columns] = doubt
        return widths

    def unbounded(self, step: int, noisy: bool) -> bool:
        """Whether an input is missing that no bound can allow for."""
        return any(each.missing(step) and not (noisy and each.owner.range) for each in self.accounts)
