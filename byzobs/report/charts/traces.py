"""Errors and states against the step."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from byzobs.arrays import Floats
from byzobs.report.charts.chart import AMBER, BLUE, INK, MUTED, SKY, VERMILION, Chart, Key
from byzobs.report.charts.scales import Scale
from byzobs.report.charts.steps import caption_faults, shade, shading_keys, step_axis
from byzobs.report.history import Group, History
from byzobs.runlog.records import RunInfo

_GROUP_KEYS: dict[Group, Key] = {
    "source": Key("sources", SKY, "line"),
    "listener": Key("other regular nodes", BLUE, "line"),
    "suspect": Key("suspects", AMBER, "line"),
    "faulty": Key("faulty nodes", VERMILION, "line"),
}
_TRUTH_KEY = Key("true state", INK, "dashes")
_TOLERANCE_KEY = Key("tolerance", MUTED, "dots")
_BEYOND_KEY = Key("off the scale", MUTED, "triangle")
_MOST_EDGE_MARKS = 14
_ROOM_FOR_CAPTIONS = 0.09

Run = tuple[RunInfo, History]


def error_scale(runs: Sequence[Run]) -> Scale:
    """One scale for all the runs, so that they compare at a glance."""
    regular, faulty = _by_role([(history, *_error_ranges(history)) for _, history in runs])
    tolerances = [tolerance for info, _ in runs if (tolerance := _tolerance(info))]
    return Scale.for_errors([*regular, np.array(tolerances)], faulty, min(tolerances, default=None))


def state_scale(runs: Sequence[Run], state: str) -> Scale:
    ranges, truths = [], []
    for info, history in runs:
        if (slot := state_slots(info, history).get(state)) is not None:
            ranges.append((history, history.estimates.low[..., slot], history.estimates.high[..., slot]))
            truths += [history.truth.low[:, slot], history.truth.high[:, slot]]
    regular, faulty = _by_role(ranges)
    return Scale.for_states([*regular, *truths], faulty)


def state_slots(info: RunInfo, history: History) -> dict[str, int]:
    """For each state that the history follows, its place in the history's arrays."""
    return {info.states[index]: slot for slot, index in enumerate(history.states)}


def error_chart(info: RunInfo, history: History, scale: Scale) -> Chart:
    keys = _lane_keys(history, scale, *_error_ranges(history))
    keys += [_TOLERANCE_KEY] * bool(_tolerance(info)) + shading_keys(history, info.faults)
    title = "Relative error" if info.has_truth else "Distance from the median"
    return Chart("error", title, 2.9, partial(_draw_errors, info, history, scale), keys, wide=True)


def state_chart(info: RunInfo, history: History, state: str, scale: Scale) -> Chart:
    slot = state_slots(info, history)[state]
    keys = [_TRUTH_KEY] * info.has_truth
    keys += _lane_keys(history, scale, history.estimates.low[..., slot], history.estimates.high[..., slot])
    return Chart(
        name=f"state-{history.states[slot] + 1}",
        title=state if scale.kind == "linear" else f"{state}, on a log scale beyond ±1",
        height_in=2.5 if len(history.states) == 1 else 2.1,
        draw=partial(_draw_state, info, history, slot, scale),
        keys=keys + shading_keys(history, info.faults),
        wide=len(history.states) == 1,
    )


def _tolerance(info: RunInfo) -> float | None:
    return info.tolerance if info.has_truth else None


def _error_ranges(history: History) -> tuple[Floats, Floats]:
    """A single node shows only its worst: on a log scale its dips would drown all else."""
    single = np.array([len(lane.members) == 1 for lane in history.lanes])
    return np.where(single, history.errors.high, history.errors.low), history.errors.high


def _by_role(ranges: Sequence[tuple[History, Floats, Floats]]) -> tuple[list[Floats], list[Floats]]:
    regular, faulty = [], []
    for history, low, high in ranges:
        lying = np.array([lane.group == "faulty" for lane in history.lanes])
        regular += [low[:, ~lying], high[:, ~lying]]
        faulty += [low[:, lying], high[:, lying]]
    return regular, faulty


def _lane_keys(history: History, scale: Scale, low: Floats, high: Floats) -> list[Key]:
    groups = {lane.group for lane in history.lanes}
    keys = [key for group, key in _GROUP_KEYS.items() if group in groups]
    return keys + [_BEYOND_KEY] * (scale.beyond(low) or scale.beyond(high))


def _draw_errors(info: RunInfo, history: History, scale: Scale, axes: Axes) -> None:
    _draw_lanes(axes, info, history, scale, *_error_ranges(history))
    if tolerance := _tolerance(info):
        axes.axhline(scale.positions(np.array(tolerance)).item(), color=MUTED, linestyle=":", linewidth=1)
    if info.faults:
        low, high = scale.limits
        axes.set_ylim(low, high + _ROOM_FOR_CAPTIONS * (high - low))
        caption_faults(axes, history, info.faults)


def _draw_state(info: RunInfo, history: History, slot: int, scale: Scale, axes: Axes) -> None:
    _draw_lanes(axes, info, history, scale, history.estimates.low[..., slot], history.estimates.high[..., slot])
    low, high = scale.positions(history.truth.low[:, slot]), scale.positions(history.truth.high[:, slot])
    # Once thinning has made a band of the truth, both of its edges are drawn.
    thick = (high - low > 0.03 * (scale.high - scale.low)).any()
    for edge in (low, high) if thick else (low / 2 + high / 2,):
        axes.plot(history.centres, edge, color=INK, linewidth=0.9, dashes=(3.5, 2.5), zorder=5)


def _draw_lanes(axes: Axes, info: RunInfo, history: History, scale: Scale, lows: Floats, highs: Floats) -> None:
    shade(axes, history, info.faults)
    steps = history.centres
    for lane, lane_low, lane_high in zip(history.lanes, lows.T, highs.T, strict=True):
        colour = _GROUP_KEYS[lane.group].colour
        low, high = scale.positions(lane_low), scale.positions(lane_high)
        above, below = high > scale.high, low < scale.low
        _mark_edge(axes, steps[above], scale.high, "^", colour, history)
        _mark_edge(axes, steps[below], scale.low, "v", colour, history)
        shown = (low <= scale.high) & (high >= scale.low)
        # A line runs on to the edge, so that it is seen to leave.
        shown |= (above | below) & (np.r_[False, shown[:-1]] | np.r_[shown[1:], False])
        low, high = (np.where(shown, np.clip(edge, scale.low, scale.high), np.nan) for edge in (low, high))
        if np.array_equal(low, high, equal_nan=True):
            axes.plot(steps, high, color=colour, linewidth=1.2, zorder=2)
        else:
            opacity = 0.3 if len(lane.members) > 1 or lane.group == "faulty" else 0.8
            axes.fill_between(steps, low, high, facecolor=(colour, opacity), edgecolor=colour, lw=0.9, zorder=2)
        alone = shown & ~np.r_[False, shown[:-1]] & ~np.r_[shown[1:], False]
        if alone.any():
            axes.plot(steps[alone], high[alone], ".", color=colour, markersize=3, zorder=2)
    step_axis(axes, history)
    scale.label(axes.yaxis)
    axes.set_ylim(scale.limits)
    axes.grid(axis="y")


def _mark_edge(axes: Axes, steps: Floats, edge: float, marker: str, colour: str, history: History) -> None:
    if len(steps):
        slots = (steps - history.first) * _MOST_EDGE_MARKS // (history.last - history.first + 1)
        spaced = steps[np.unique(slots, return_index=True)[1]]
        axes.plot(
            spaced, np.full(len(spaced), edge), marker, color=colour, markersize=3.5, zorder=4, clip_on=False
        )
