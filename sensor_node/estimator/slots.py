"""Each in-neighbour's last valid estimate, carried forward through the model to the present step."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import astuple

from byzobs.arrays import FLOAT, Bools, Floats, Ints
from byzobs.bundle.specs import SharedModel
from byzobs.limits import MAX_AGE_STEPS, MAX_VALUE
from byzobs.wire.freshness import FRESHNESS_BYTES_PER_MODE, MAX_AGE, UNSETTLED, unpack_freshness
from byzobs.wire.messages import NO_LEVEL, Message


def saturated(values: Floats) -> Floats:
    """Finite, and small enough that no later sum or product overflows."""
    return np.fmin(np.fmax(values, -MAX_VALUE), MAX_VALUE)


class Slots:
    """One row per in-neighbour. A slot that was never filled holds 0, as in the paper."""

    def __init__(self, model: SharedModel, in_degree: int, step: int) -> None:
        self._model = model
        self._modes = modes = len(model.basis.modes)
        self._shape = (in_degree, model.basis.states)
        self.values: Floats = np.zeros(self._shape)
        self.acyclic = self.values  # the same, but an entry coasts while its parent is withdrawn
        self.heard_at = [step - 1] * in_degree  # the step at which a valid estimate last came
        self.measured_at = [-MAX_AGE] * in_degree  # when each, before its present ages, last said an age of 0
        self.non_finite: set[int] = set()  # who sent NaN or infinity since this was last cleared
        self._sent_at = [-1] * in_degree  # the step of that estimate; -1 while there is none
        self._levels = [NO_LEVEL.to_bytes(2) * modes] * in_degree
        # The packed freshness that came with each estimate, and how many steps each has been carried forward.
        self.freshness = [UNSETTLED.to_bytes(2) * modes + bytes(modes)] * in_degree
        self.carried_steps: list[int] | None = None  # None: every estimate is of the present step
        self._usual: tuple[tuple[bytes, ...], tuple[bytes, ...]] | None = None  # the last levels and freshness

    def fill_as_before(self, step: int, inbox: Sequence[Message | None]) -> bool:
        """The usual case in few instructions: every message is on time, with the same levels and ages as before.

        After False nothing has changed, and `hear_levels` and `fill` do the work.
        """
        if self._usual is None or not all(inbox):
            return False
        steps, levels, values, _, freshness = zip(*map(astuple, inbox), strict=False)  # type: ignore[arg-type]
        return (
            (levels, freshness) == self._usual and steps.count(step) == len(steps) and self._take_all(step, values)
        )

    def hear_levels(self, inbox: Sequence[Message | None]) -> bool:
        """True if any in-neighbour's levels have changed."""
        before = self._levels
        self._levels = [known if sent is None else sent.levels for sent, known in zip(inbox, before, strict=True)]
        return self._levels != before

    def levels(self) -> Ints:
        """The latest that each in-neighbour has announced."""
        return np.frombuffer(b"".join(self._levels), "<u2").reshape(-1, self._modes).astype(np.int64)

    def fill(self, step: int, inbox: Sequence[Message | None], withdrawn: Bools | None) -> None:
        """Move to `step`."""
        self._usual = None
        current = [message for message in inbox if message is not None and message.step == step]
        if (
            len(current) < len(inbox)
            or withdrawn is not None
            or not self._take_all(step, [m.values for m in current])
        ):
            self._fill_with_gaps(step, inbox, withdrawn)
            return
        for neighbour, message in enumerate(current):
            self._set_freshness(step, neighbour, message.freshness or _from_levels(message))
        self._usual = tuple(self._levels), tuple([message.freshness for message in current])
        self.carried_steps = None

    def ages(self) -> tuple[Ints, Ints, Ints]:
        """The ages as sent, the ages now, and the widenings, each with one column per mode."""
        sent, widenings = unpack_freshness(b"".join(self.freshness), self._modes)
        if self.carried_steps is None:
            return sent, sent, widenings
        now = np.minimum(sent + np.array(self.carried_steps)[:, None], MAX_AGE)
        return sent, np.maximum(sent, now), widenings

    def _take_all(self, step: int, packed: Sequence[bytes]) -> bool:
        values = np.frombuffer(b"".join(packed), FLOAT)
        if not values.dot(values) <= MAX_VALUE:  # NaN, or something near saturation
            return False
        self.values = self.acyclic = values.reshape(self._shape)
        self.heard_at = self._sent_at = [step] * len(packed)
        return True

    def _fill_with_gaps(self, step: int, inbox: Sequence[Message | None], withdrawn: Bools | None) -> None:
        oldest = step - MAX_AGE_STEPS
        newer = [
            (neighbour, message)
            for neighbour, message in enumerate(inbox)
            if message is not None and oldest <= message.step <= step and message.step > self._sent_at[neighbour]
        ]
        sent = np.frombuffer(b"".join([message.values for _, message in newer]), FLOAT).reshape(-1, self._shape[1])
        finite = (np.isfinite(sent).sum(axis=1) == self._shape[1]).tolist()
        sent = saturated(sent)
        values = self._coast(self.values, step)
        held = None if withdrawn is None else saturated(self._coast(self.acyclic, step))
        self.heard_at, self._sent_at = [*self.heard_at], [*self._sent_at]
        for (neighbour, message), row, valid in zip(newer, sent, finite, strict=True):
            if not valid:
                self.non_finite.add(neighbour)
                continue
            for past in range(message.step, step):
                row = saturated(self._model.predict(row, past))
            values[neighbour] = row
            self.heard_at[neighbour], self._sent_at[neighbour] = step, message.step
            self._set_freshness(step, neighbour, message.freshness or _from_levels(message))
        self.values = self.acyclic = saturated(values)
        if withdrawn is not None and held is not None:
            self.acyclic = np.where(withdrawn, held, self.values)
        self.carried_steps = [step - sent_at for sent_at in self._sent_at]

    def _set_freshness(self, step: int, neighbour: int, packed: bytes) -> None:
        if packed != (before := self.freshness[neighbour]):
            if 0 in memoryview(before)[: 2 * self._modes].cast("H"):
                self.measured_at[neighbour] = step
            self.freshness[neighbour] = packed

    def _coast(self, values: Floats, step: int) -> Floats:
        values = self._model.predict(values, step - 1) if step else values.copy()
        if self._model.G is not None and -1 in self._sent_at:
            values[np.array(self._sent_at) < 0] = 0.0
        return values


def _from_levels(message: Message) -> bytes:
    """Version 1 of the wire carries no ages. In a healthy network an estimate's age is its level."""
    return message.levels.ljust(len(message.levels) // 2 * FRESHNESS_BYTES_PER_MODE, b"\0")
