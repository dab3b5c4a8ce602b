"""Algorithm 1 of the paper, which builds each mode's MEDAG, made fit for a lossy network.

The paper's message "1" is sent once. Here every message repeats it as a level: 0 for a source, and
otherwise the round in which the paper's node would have set its counter.
"""

from collections.abc import Sequence

import numpy as np

from byzobs.arrays import Bools, Ints
from byzobs.wire.messages import NO_LEVEL, Message


class Algorithm1:
    """One node's part, for all modes at once. Arrays have a row an in-neighbour and a column a mode."""

    def __init__(self, source: Bools, in_degree: int, f: int, remembered: Ints | None = None) -> None:
        self._source = source
        self._quorum = 2 * f + 1
        unheard = np.full((in_degree, len(source)), NO_LEVEL, dtype=np.int64)
        self.remembered = unheard if remembered is None else remembered  # the lowest level ever announced
        self.latest = unheard.copy()  # the level sent with the latest estimate
        self.revision = 0  # counts the changes to `remembered`
        self._latest_bytes = [b""] * in_degree
        self._decide()

    def hear(self, inbox: Sequence[Message | None]) -> bool:
        """Take in one step's announcements. True if any differs from that neighbour's last."""
        changed = False
        latest_bytes = self._latest_bytes
        for neighbour, message in enumerate(inbox):
            if message is not None and message.levels != latest_bytes[neighbour]:
                latest_bytes[neighbour] = message.levels
                self.latest[neighbour] = np.frombuffer(message.levels, dtype="<u2")
                changed = True
        if changed:
            if (self.latest < self.remembered).any():
                self.remembered = np.minimum(self.remembered, self.latest)
                self.revision += 1
            self._decide()
        return changed

    def _decide(self) -> None:
        # A non-source waits for 2f+1 neighbours, and its level is one past the last of them.
        level = np.full(len(self._source), NO_LEVEL)
        if len(self.remembered) >= self._quorum:
            level = np.minimum(np.sort(self.remembered, axis=0)[self._quorum - 1] + 1, NO_LEVEL)
        # A source listens to nobody.
        self.level = np.where(self._source, 0, level)
        self.announcement = self.level.astype("<u2").tobytes()
        self.parents: Bools = (self.remembered < self.level) & (self.level != NO_LEVEL)
        # An estimate counts only if the level sent with it is below ours, so no honest cycle can form.
        self.withdrawn: Bools = self.parents & (self.latest >= self.level)
