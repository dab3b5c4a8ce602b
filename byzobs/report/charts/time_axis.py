"""The axis along a run: steps, or the times of a time-stamped recording."""

from datetime import UTC, datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import FuncFormatter, MaxNLocator

from byzobs.report.history import History

_DAY_S = 86_400
_ROUND_STEPS = [1, 2, 5, 10]
# By the finest unit that the ticks differ in, from years to seconds.
_FORMATS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S.%f"]
_FORMATS_AT_ZERO = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S.%f"]


def time_axis(axes: Axes, history: History) -> None:
    clock, wide = history.info.clock, axes.bbox.width / axes.figure.dpi > 5
    start, end = clock.moment(history.first), clock.moment(history.last)
    most = max(2, min(6, 36 // (len(f"{history.last:,}") + 2))) * (1 + wide)
    if start and end and clock.step_s and (end - start).total_seconds() >= 1:
        _dates(axes, history.first, clock.step_s, start, end, 10 if wide else 6)
    elif clock.step_s:
        seconds = MaxNLocator(most, steps=_ROUND_STEPS).tick_values(
            history.first * clock.step_s, (history.last + 0.5) * clock.step_s
        )
        axes.set_xticks(np.divide(seconds, clock.step_s), [f"{tick:,.10g}" for tick in seconds])
        axes.set_xlabel("time in seconds")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(most, integer=True, steps=_ROUND_STEPS, min_n_ticks=1))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda step, _: f"{round(step):,}"))
        axes.set_xlabel("step")
    axes.set_xlim(history.first - 0.5, history.last + 0.5)


def _dates(axes: Axes, first: int, step_s: float, start: datetime, end: datetime, most: int) -> None:
    # matplotlib is given the wall clock as if it were UTC, so that it shifts nothing.
    wall_start, wall_end = start.replace(tzinfo=UTC), end.replace(tzinfo=UTC)
    locator = AutoDateLocator(tz=UTC, minticks=2, maxticks=most)  # type: ignore[no-untyped-call]
    days = np.array(locator.tick_values(wall_start, wall_end))  # type: ignore[no-untyped-call]
    formatter = ConciseDateFormatter(  # type: ignore[no-untyped-call]
        locator, tz=UTC, formats=_FORMATS, zero_formats=_FORMATS_AT_ZERO, show_offset=False
    )
    labels = formatter.format_ticks(days)  # type: ignore[no-untyped-call]
    axes.set_xticks(first + (days - date2num(wall_start)) * _DAY_S / step_s, labels)  # type: ignore[no-untyped-call]
    axes.set_xlabel(f"time from {start.date()}" + (f", {start.tzname()}" if start.tzinfo else ""))
