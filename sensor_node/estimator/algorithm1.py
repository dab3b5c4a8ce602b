"""Algorithm 1 of the paper, which builds each mode's MEDAG, made fit for a lossy network.

The paper's message "1" is sent once. Here every message repeats it as a level: 0 for a source, and
otherwise the round in which the paper's node would have set its counter.
"""

import numpy as np

from byzobs.arrays import Bools, Ints
from byzobs.wire.messages import NO_LEVEL


class Algorithm1:
    """One node's part, for all modes at once. Arrays have one row per in-neighbour and one column per mode."""

    def __init__(self, source: Bools, in_degree: int, f: int, remembered: Ints | None = None) -> None:
        self._source = source
        self._quorum = 2 * f + 1
        unheard = np.full((in_degree, len(source)), NO_LEVEL, dtype=np.int64)
        self.remembered: Ints = unheard if remembered is None else remembered
        self.revision = 0  # counts the changes to `remembered`
        self.hear(unheard)

    def hear(self, latest: Ints) -> None:
        """`latest` holds the levels that came with each in-neighbour's latest estimate."""
        # A "1" that was received stays received, so only the lowest level ever announced counts.
        if (latest < self.remembered).any():
            self.remembered = np.minimum(self.remembered, latest)
            self.revision += 1
        # A node that is no source waits for 2f+1 neighbours. It sets its counter one round after the last.
        level = np.full(len(self._source), NO_LEVEL)
        if len(self.remembered) >= self._quorum:
            level = np.minimum(np.sort(self.remembered, axis=0)[self._quorum - 1] + 1, NO_LEVEL)
        # A source sets its counter at once, and has no parents.
        self.level: Ints = np.where(self._source, 0, level)
        # The parents are those who were heard before that round.
        self.parents: Bools = (self.remembered < self.level) & (self.level != NO_LEVEL)
        # A parent that restarts blank may come to listen to this node. Its estimate counts only while the
        # level sent with it is below ours, so that no cycle of honest nodes can form.
        self.withdrawn: Bools = self.parents & (latest >= self.level)
