"""Marks each incident on its node's line, and names it."""

import numpy as np
from matplotlib.axes import Axes

from byzobs.arrays import Floats
from byzobs.report.charts.chart import INK, Key, shortened
from byzobs.report.charts.labels import Place, SparseLabels
from byzobs.report.charts.scales import Scale
from byzobs.report.history import History
from byzobs.runlog.incidents import most_important

INCIDENT_KEY = Key("an incident begins", INK, "diamond")
_MOST_MARKS = 12
_PLACES: list[Place] = [
    (side * 5, height, "left" if side > 0 else "right", "bottom" if height > 0 else "top")
    for height in (4, -4, 16, -16)
    for side in (1, -1)
]


def mark_incidents(axes: Axes, history: History, scale: Scale, values: Floats, labels: SparseLabels) -> None:
    """`values` is [bin, lane]. A node that goes down has no value there, so its last one serves."""
    lane_of = {int(node): number for number, lane in enumerate(history.lanes) for node in lane.members}
    for incident in sorted(most_important(history.incidents, _MOST_MARKS), key=lambda each: -each.steps):
        line = scale.positions(values[:, lane_of[history.info.nodes.index(incident.node)]])
        start, known = history.bin_of(max(incident.first, history.first)), np.flatnonzero(~np.isnan(line))
        height = line[known[np.abs(known - start).argmin()]] if len(known) else scale.low
        point = history.centres[start], float(np.clip(height, scale.low, scale.high))
        axes.plot(*point, "D", color=INK, markersize=4.5, markeredgecolor="white", markeredgewidth=0.6, zorder=6)
        labels.avoid(*point, 4)
        labels.add(
            *point,
            f"node {shortened(incident.node, 14)}: {incident.kind}",
            _PLACES,
            color=INK,
            fontsize=8,
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
        )
