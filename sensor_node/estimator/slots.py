"""Each in-neighbour's last valid estimate, carried forward through the model to the present step."""

from collections.abc import Sequence

import numpy as np

from byzobs.arrays import FLOAT, Bools, Floats
from byzobs.bundle.specs import SharedModel
from byzobs.limits import MAX_AGE_STEPS, MAX_VALUE
from byzobs.wire.messages import Message

STALE_AFTER_STEPS = 3


def saturated(values: Floats) -> Floats:
    """Finite, and small enough that no later sum or product overflows."""
    return np.fmin(np.fmax(values, -MAX_VALUE), MAX_VALUE)


class Slots:
    """A row an in-neighbour. A slot that was never filled holds 0, as in the paper."""

    def __init__(self, model: SharedModel, in_degree: int, step: int) -> None:
        self._model = model
        self._shape = (in_degree, model.basis.states)
        self.values: Floats = np.zeros(self._shape)
        self.heard_at = [step - 1] * in_degree  # the step at which a valid estimate last came
        self.all_fresh = True
        self.non_finite: set[int] = set()  # who sent NaN or infinity since this was last cleared
        self._sent_at = [-1] * in_degree  # the step of that estimate; -1 while there is none

    def fill(self, step: int, inbox: Sequence[Message | None], withdrawn: Bools | None) -> None:
        """Move to `step`. Entries marked `withdrawn` coast even where a message has come."""
        current = [message.values for message in inbox if message is not None and message.step == step]
        if len(current) == len(inbox) and withdrawn is None:
            values = np.frombuffer(b"".join(current), FLOAT)
            if values.dot(values) <= MAX_VALUE:  # fails on NaN, and on anything near saturation
                self.values, self.all_fresh = values.reshape(self._shape), True
                self.heard_at, self._sent_at = [step] * len(inbox), [step] * len(inbox)
                return
        self._fill_with_gaps(step, inbox, withdrawn)

    def _fill_with_gaps(self, step: int, inbox: Sequence[Message | None], withdrawn: Bools | None) -> None:
        self.all_fresh = False
        oldest = step - MAX_AGE_STEPS
        newer = [
            (neighbour, message)
            for neighbour, message in enumerate(inbox)
            if message is not None and oldest <= message.step <= step and message.step > self._sent_at[neighbour]
        ]
        sent = np.frombuffer(b"".join([message.values for _, message in newer]), "<f8").reshape(-1, self._shape[1])
        finite = np.isfinite(sent).all(axis=1).tolist()
        sent = saturated(sent)
        values = self._model.predict(self.values, step - 1) if step else self.values.copy()
        if self._model.G is not None and -1 in self._sent_at:
            values[np.array(self._sent_at) < 0] = 0.0
        for (neighbour, message), row, valid in zip(newer, sent, finite, strict=True):
            if not valid:
                self.non_finite.add(neighbour)
                continue
            for past in range(message.step, step):
                row = saturated(self._model.predict(row, past))
            values[neighbour] = (
                row if withdrawn is None else np.where(withdrawn[neighbour], values[neighbour], row)
            )
            self.heard_at[neighbour], self._sent_at[neighbour] = step, message.step
        self.values = saturated(values)

    def stale(self, step: int) -> list[bool]:
        return [step - heard_at > STALE_AFTER_STEPS for heard_at in self.heard_at]
