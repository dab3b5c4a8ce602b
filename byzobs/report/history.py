"""A run of any length, thinned as it is read.

The steps fall into at most MAX_BINS bins. Each bin keeps the lowest and the highest value and every status
that it saw, so a spike of one step at one node survives.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from byzobs.arrays import Bools, Floats, Ints, norms, relative_errors
from byzobs.faults import faulty_nodes
from byzobs.runlog.records import Row, RunInfo
from byzobs.wire.messages import Status

MAX_BINS = 700
MAX_LANES_A_GROUP = 12

Group = Literal["source", "listener", "suspect", "faulty"]


@dataclass(frozen=True)
class Lane:
    """One line of a plot: a node, or all the nodes of a group that is too large for a line each."""

    group: Group
    members: Ints


class BinnedRange:
    """The range in each bin. NaN: nothing was logged. Infinite: a value was not finite."""

    def __init__(self, *shape: int) -> None:
        self.low: Floats = np.full(shape, np.nan)
        self.high: Floats = np.full(shape, np.nan)

    def widen(self, bins: Ints, starts: Ints, low: Floats, high: Floats) -> None:
        """The rows from starts[i] up to starts[i + 1] belong to bins[i]."""
        self.low[bins] = np.fmin(self.low[bins], np.fmin.reduceat(low, starts))
        self.high[bins] = np.fmax(self.high[bins], np.fmax.reduceat(high, starts))


class History:
    def __init__(
        self, info: RunInfo, first: int, last: int, states: Sequence[int], suspects: Collection[str] = ()
    ) -> None:
        """Takes the steps from `first` to `last`, and follows the states with these indexes."""
        faulty = faulty_nodes(info.faults, last)
        self.first, self.last, self.states = first, last, list(states)
        self.steps_a_bin = -(-(last - first + 1) // MAX_BINS)
        self.bin_edges = np.r_[np.arange(first, last + 1, self.steps_a_bin), last + 1]
        bins = len(self.bin_edges) - 1
        self.lanes = _lanes(info, faulty, suspects)
        # With no true state, the error is the distance from the regular nodes' median.
        self.errors = BinnedRange(bins, len(self.lanes))
        self.estimates = BinnedRange(bins, len(self.lanes), len(states))
        self.truth = BinnedRange(bins, len(states))
        self.statuses = np.zeros((bins, len(info.nodes)), np.uint8)  # a bit for each Status seen
        self._rows = np.zeros(bins, np.int64)
        self._info = info
        self._regular = np.array([node not in faulty for node in info.nodes])
        self._by_lane = np.concatenate([lane.members for lane in self.lanes])
        self._lane_starts = np.cumsum([0, *(len(lane.members) for lane in self.lanes[:-1])])

    @property
    def centres(self) -> Floats:
        centres: Floats = (self.bin_edges[:-1] + self.bin_edges[1:] - 1) / 2
        return centres

    @property
    def gaps(self) -> Bools:
        """The bins that lack a step."""
        lacking: Bools = self._rows < np.diff(self.bin_edges)
        return lacking

    def add(self, rows: Sequence[Row]) -> None:
        """`rows` are in the order of their steps."""
        count, nodes = len(rows), len(self._info.nodes)
        steps = np.array([row.step for row in rows])
        bins, starts, sizes = np.unique(
            (steps - self.first) // self.steps_a_bin, return_index=True, return_counts=True
        )
        status = np.frombuffer(b"".join(row.status for row in rows), np.uint8).reshape(count, nodes)
        estimates = np.frombuffer(b"".join(row.estimates for row in rows), "<f8").reshape(count, nodes, -1)
        self._rows[bins] += sizes
        self.statuses[bins] |= np.bitwise_or.reduceat(np.uint8(1) << status, starts)
        up = status != Status.DOWN
        if self._info.has_truth:
            unknown = np.full(len(self._info.states), np.nan).tobytes()
            reference = np.frombuffer(b"".join(row.truth or unknown for row in rows), "<f8").reshape(count, -1)
            self.truth.widen(bins, starts, reference[:, self.states], reference[:, self.states])
            errors = relative_errors(estimates, reference[:, None])
        else:
            with np.errstate(all="ignore"):
                reference = _medians(estimates[:, self._regular])
                errors = norms(estimates - reference[:, None])
        judged = up & ~np.isnan(reference).any(axis=1, keepdims=True)
        self.errors.widen(bins, starts, *self._lane_ranges(errors, judged))
        self.estimates.widen(bins, starts, *self._lane_ranges(estimates[:, :, self.states], up[:, :, None]))

    def _lane_ranges(self, values: Floats, known: Bools) -> tuple[Floats, Floats]:
        # A running node's NaN is an event to show, where a dead node's is an absence.
        ordered = np.where(known, np.where(np.isnan(values), np.inf, values), np.nan)[:, self._by_lane]
        return (
            np.fmin.reduceat(ordered, self._lane_starts, axis=1),
            np.fmax.reduceat(ordered, self._lane_starts, axis=1),
        )


def _lanes(info: RunInfo, faulty: Collection[str], suspects: Collection[str]) -> list[Lane]:
    """In the order of painting."""
    group_of: dict[str, Group] = {node: "source" for sources in info.sources for node in sources}
    group_of |= dict.fromkeys(suspects, "suspect")
    group_of |= dict.fromkeys(faulty, "faulty")
    groups: dict[Group, list[int]] = {"faulty": [], "suspect": [], "source": [], "listener": []}
    for index, node in enumerate(info.nodes):
        groups[group_of.get(node, "listener")].append(index)
    return [
        Lane(group, np.array(members))
        for group, indexes in groups.items()
        for members in ([indexes] if len(indexes) > MAX_LANES_A_GROUP else [[index] for index in indexes])
    ]


def _medians(estimates: Floats) -> Floats:
    """np.nanmedian over the nodes, many times faster on thousands of short rows."""
    steps, nodes, states = estimates.shape
    if not nodes:
        return np.full((steps, states), np.nan)
    ordered = np.sort(estimates, axis=1)  # NaN goes last
    known = (~np.isnan(ordered)).sum(axis=1, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, middle, axis=1)[:, 0] for middle in ((known - 1) // 2, known // 2))
    return lower / 2 + upper / 2
