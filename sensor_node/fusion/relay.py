"""Passes measurements on, so that f liars in each neighbourhood cannot alter an honest sensor's.

A node accepts a value from its origin, or once f+1 in-neighbours say the same. One of those is honest,
and so has accepted it too. The first value accepted stays.
"""

from collections.abc import Sequence

import numpy as np

from byzobs.arrays import Floats
from byzobs.fusion.spec import FusionSpec
from byzobs.limits import MAX_VALUE
from byzobs.wire.messages import Message


class Relay:
    """`accepted` has one row per step, oldest first, and one column per channel. NaN is not accepted."""

    def __init__(self, fusion: FusionSpec, name: str, in_neighbours: Sequence[str], f: int) -> None:
        self._f = f
        self._lag = lag = fusion.layout.lag
        self._size_bytes = fusion.layout.size_bytes
        self._own = fusion.spans.get(name)
        columns = np.arange(len(fusion.C))
        direct = [
            (neighbour, column)
            for neighbour, origin in enumerate(in_neighbours)
            if origin in fusion.spans
            for column in columns[fusion.spans[origin]]
        ]
        self._origins, self._their_columns = np.array(direct, dtype=int).reshape(-1, 2).T
        self.accepted: Floats = np.full((lag + 1, len(columns)), np.nan)
        # Kept from step to step, so that f+1 votes need not survive a lossy link together.
        self._said = np.full((len(in_neighbours), lag, len(columns)), np.nan)

    def table(self) -> Floats:
        """What the next message carries."""
        return self.accepted[1:]

    def advance(self, step: int, reading: Floats | None, inbox: Sequence[Message | None]) -> list[int]:
        """Move `accepted` to steps `step` − lag to `step`. Returns who sent a relay of the wrong size."""
        accepted, said, f = self.accepted, self._said, self._f
        accepted[:-1], said[:, :-1] = accepted[1:], said[:, 1:]
        accepted[-1] = said[:, -1] = np.nan
        malformed = self._listen(step, inbox)

        offered = np.full(said.shape[1:], np.nan)
        if len(said) > f:
            ranked = np.sort(said, axis=0)
            agreed = np.where(ranked[f:] == ranked[: len(said) - f], ranked[f:], np.nan)
            offered = np.fmin.reduce(agreed)
        firsthand = said[self._origins, :, self._their_columns].T
        offered[:, self._their_columns] = np.where(np.isnan(firsthand), offered[:, self._their_columns], firsthand)
        if self._own:
            offered[:, self._own] = np.nan
            if reading is not None:
                accepted[-1, self._own] = np.where(np.abs(reading) < MAX_VALUE, reading, np.nan)
        np.copyto(accepted[:-1], offered, where=np.isnan(accepted[:-1]) & (np.abs(offered) < MAX_VALUE))
        return malformed

    def _listen(self, step: int, inbox: Sequence[Message | None]) -> list[int]:
        lag, size_bytes = self._lag, self._size_bytes
        current = [sent.relay for sent in inbox if sent and sent.step == step and len(sent.relay) == size_bytes]
        if len(current) == len(inbox):
            self._said[:] = np.ndarray(self._said.shape, "<f8", b"".join(current))
            return []
        malformed = []
        for neighbour, message in enumerate(inbox):
            if message is None or not message.relay:
                continue
            if len(message.relay) != size_bytes:
                malformed.append(neighbour)
            elif 0 <= (age := step - message.step) < lag:
                self._said[neighbour, : lag - age] = np.ndarray(self._said.shape[1:], "<f8", message.relay)[age:]
        return malformed
