"""What the charts over time share: the shading of faults and gaps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from byzobs.arrays import Bools
from byzobs.faults import Fault
from byzobs.report.charts.chart import PALE_GREY, PALE_VERMILION, Key, shortened
from byzobs.report.charts.labels import SparseLabels
from byzobs.report.history import History

FAULT_KEY = Key("a fault acts", PALE_VERMILION, "area")
GAP_KEY = Key("not logged", PALE_GREY, "area")
_MOST_CAPTIONS = 30


def stretches(history: History, chosen: Bools) -> list[tuple[float, float]]:
    """The start and the length, in steps, of each run of chosen bins."""
    changes = history.bin_edges[np.flatnonzero(np.diff(np.r_[False, chosen, False]))].tolist()
    return [(start - 0.5, stop - start) for start, stop in zip(changes[::2], changes[1::2], strict=True)]


def under_fault(history: History, faults: Sequence[Fault]) -> Bools:
    """The bins in which any of these faults acts."""
    starts, stops = history.bin_edges[:-1], history.bin_edges[1:]
    acting = np.zeros(len(starts), dtype=bool)
    for fault in faults:
        acting |= (stops > fault.start) & (True if fault.stop is None else starts < fault.stop)
    return acting


def shading_keys(history: History, faults: Sequence[Fault]) -> list[Key]:
    return [FAULT_KEY] * bool(under_fault(history, faults).any()) + [GAP_KEY] * bool(history.gaps.any())


def shade(axes: Axes, history: History, faults: Sequence[Fault]) -> None:
    for key, bins in ((FAULT_KEY, under_fault(history, faults)), (GAP_KEY, history.gaps)):
        axes.broken_barh(
            stretches(history, bins), (0, 1), transform=axes.get_xaxis_transform(), color=key.colour, zorder=0
        )


def caption_faults(axes: Axes, history: History, faults: Sequence[Fault], labels: SparseLabels) -> None:
    """Names each fault above the step at which it starts."""
    by_start: dict[int, list[Fault]] = {}
    for fault in faults:
        if fault.start <= history.last and (fault.stop is None or fault.stop > history.first):
            by_start.setdefault(max(fault.start, history.first), []).append(fault)
    top = axes.get_ylim()[1]
    for start, starting in sorted(by_start.items())[:_MOST_CAPTIONS]:
        text = _caption(starting[0]) + (f" and {len(starting) - 1} more" if len(starting) > 1 else "")
        axes.axvline(start - 0.5, color="#e9bd9b", linewidth=0.7, zorder=0.4)
        labels.add(
            start - 0.5, top, text, [(3, -2, "left", "top"), (-3, -2, "right", "top")], color="#9c4500", fontsize=8
        )


def _caption(fault: Fault) -> str:
    if len(fault.nodes) == 1:
        return f"{fault.kind} at node {shortened(fault.nodes[0], 14)}"
    return f"{fault.kind} at {len(fault.nodes)} nodes" if fault.nodes else fault.kind
