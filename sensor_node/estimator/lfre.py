"""The filter of LFRE, Local-Filtering based Resilient Estimation.

For each component of a mode: sort the parents' estimates, drop the f highest and the f lowest, and
average the rest. The node then applies the mode's block: ẑ[k+1] = M z̄[k] + G u[k].
"""

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.limits import MAX_VALUE

_BEYOND = 2 * MAX_VALUE


class TrimmedMean:
    """All components in one sort. With f = 0 it is the paper's non-resilient baseline."""

    def __init__(self, parents: Bools, f: int) -> None:
        """parents[neighbour, component]. A component has no parents, or at least 2f+1."""
        count = parents.sum(axis=0)
        # Others are lifted past every real value, so they sort to the end, where the weights are zero.
        self._floor = None if parents.all() else np.where(parents, -_BEYOND, _BEYOND)
        rank = np.arange(len(parents))[:, None]
        kept = (rank >= f) & (rank < count - f)
        self._weights = (kept / np.maximum(count - 2 * f, 1)).T

    def __call__(self, slots: Floats) -> Floats:
        """z̄, from finite slots with a row a neighbour. A component with no parents gives 0."""
        ranked = slots.copy() if self._floor is None else np.maximum(slots, self._floor)
        ranked.sort(axis=0)
        mean: Floats = np.vecdot(ranked.T, self._weights)
        return mean
