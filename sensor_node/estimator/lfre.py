"""The filter of LFRE, Local-Filtering based Resilient Estimation.

For each component of a mode: sort the parents' estimates, drop the f highest and the f lowest, and
average the rest. The node then applies the mode's block: ẑ[k+1] = M z̄[k] + G u[k].
"""

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.errors import InputError
from byzobs.limits import MAX_VALUE

_BEYOND = 2 * MAX_VALUE


def trimmed_per_side(filter_name: str, f: int) -> int:
    """How many values a filter drops at each end. "mean" is the paper's non-resilient baseline."""
    match filter_name:
        case "lfre":
            return f
        case "mean":
            return 0
    raise InputError(f"the filter '{filter_name}' is unknown to this byzobs. Upgrade byzobs, or provision again.")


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
