"""Errors and states against the step."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from byzobs.arrays import Bools, Floats
from byzobs.report.charts.chart import AMBER, BLUE, INK, MUTED, PALE_BLUE, PURPLE, SKY, VERMILION, Chart, Key
from byzobs.report.charts.labels import SparseLabels
from byzobs.report.charts.marks import INCIDENT_KEY, mark_incidents
from byzobs.report.charts.scales import Scale
from byzobs.report.charts.steps import caption_faults, shade, shading_keys
from byzobs.report.charts.time_axis import time_axis
from byzobs.report.history import MAX_LANES_PER_GROUP, BinnedRange, Group, History
from byzobs.runlog.records import RunInfo

_GROUP_KEYS: dict[Group, Key] = {
    "source": Key("sources", SKY, "line"),
    "listener": Key("other regular nodes", BLUE, "line"),
    "suspect": Key("nodes with an incident", AMBER, "line"),
    "faulty": Key("faulty nodes", VERMILION, "line"),
}
_TRUTH_KEY = Key("true state", INK, "dashes")
_REFERENCE_KEY = Key("reference", INK, "dashes")
_READINGS_KEY = Key("readings", "#a9b1ba", "line")
_PROMISED_KEY = Key("bound while tracking", PALE_BLUE, "area")
_UNPROMISED_KEY = Key("bound while not tracking", "#f1e3ec", "area")
_ERROR_BOUND_KEY = Key("widest bound while tracking", INK, "dashes")
_TOLERANCE_KEY = Key("tolerance", MUTED, "dots")
_LIMIT_KEY = Key("safe limit", PURPLE, "line")
_BEYOND_KEY = Key("off the scale", MUTED, "triangle")
_MOST_EDGE_MARKS = 14
_ROOM_FOR_CAPTIONS = 0.09
_BELOW_THE_BOUND = 30

Run = tuple[RunInfo, History]


def error_scale(runs: Sequence[Run]) -> Scale:
    """One scale for all the runs, so that they compare at a glance."""
    regular, faulty = _by_role([(history, *_error_ranges(history)) for _, history in runs])
    tolerances = [tolerance for info, _ in runs if (tolerance := _tolerance(info))]
    bounds = np.concatenate([np.zeros(0), *(history.error_bounds.high for _, history in runs)])
    scale = Scale.for_errors([*regular, bounds, np.array(tolerances)], faulty, min(tolerances, default=None))
    # With noise, an error far below the bound is only luck, and would take the room of those that matter.
    if len(bounds := bounds[np.isfinite(bounds) & (bounds > 0)]):
        least = min([bounds.min() / _BELOW_THE_BOUND, *tolerances])
        if scale.low < (floor := math.floor(math.log10(max(least, 1e-300)))) < scale.high:
            return replace(scale, low=floor, floored=True)
    return scale


def state_scale(runs: Sequence[Run], state: str) -> Scale:
    """It holds the truth, its limits and the regular nodes. Bounds and readings stretch it only as a lie does."""
    ranges, needed, optional = [], [], []
    for info, history in runs:
        if (slot := state_slots(info, history).get(state)) is not None:
            low, high = history.estimates.low[..., slot], history.estimates.high[..., slot]
            needed += [history.truth.low[:, slot], history.truth.high[:, slot], _limits(info, state)]
            if info.has_truth and state in info.safe:  # no lie may flatten the plant between its limits
                continue
            if info.has_truth and not _holds(history.promised):
                ranges.append((history, low, high))
            else:  # with noisy readings of 1,013 hPa, a first guess of zero would flatten all that follows
                needed += [history.settled.low[:, slot], history.settled.high[:, slot]]
                optional += [low, high]
            probes = _probes_of(history, slot)
            optional += [history.promised.low[:, slot], history.promised.high[:, slot]]
            optional += [history.readings.low[:, probes], history.readings.high[:, probes]]
    regular, faulty = _by_role(ranges)
    return Scale.for_states([*regular, *needed], [*faulty, *optional])


def _limits(info: RunInfo, state: str) -> Floats:
    return np.array([limit for limit in info.safe.get(state, ()) if limit is not None])


def _probes_of(history: History, slot: int) -> Bools:
    """A mask over the history's readings."""
    return np.array([history.info.probes[n].state == history.states[slot] for n in history.probes], dtype=bool)


def _holds(ranges: BinnedRange, where: int | Bools | slice = slice(None)) -> bool:
    return not np.isnan(ranges.high[..., where]).all()


def state_slots(info: RunInfo, history: History) -> dict[str, int]:
    """For each state that the history follows, its place in the history's arrays."""
    return {info.states[index]: slot for slot, index in enumerate(history.states)}


def error_chart(info: RunInfo, history: History, scale: Scale) -> Chart:
    keys = _lane_keys(history, scale, *_error_ranges(history))
    keys += [_ERROR_BOUND_KEY] * _holds(history.error_bounds)
    keys += [_TOLERANCE_KEY] * bool(_tolerance(info)) + shading_keys(history, info.faults)
    title = "Relative error" if info.has_truth else "Distance from the median"
    return Chart("error", title, 2.9, partial(_draw_errors, info, history, scale), keys, wide=True)


def state_chart(info: RunInfo, history: History, state: str, scale: Scale) -> Chart:
    slot = state_slots(info, history)[state]
    keys = [_TRUTH_KEY] * info.has_truth + [_REFERENCE_KEY] * (state in info.reference_states)
    keys += _lane_keys(history, scale, history.estimates.low[..., slot], history.estimates.high[..., slot])
    keys += [_PROMISED_KEY] * _holds(history.promised, slot) + [_UNPROMISED_KEY] * _holds(history.unpromised, slot)
    keys += [_READINGS_KEY] * _holds(history.readings, _probes_of(history, slot))
    keys += [_LIMIT_KEY] * bool(len(_limits(info, state)))
    unit = info.units[history.states[slot]] if state in info.safe and info.units else ""
    title = f"{state} ({unit})" if unit else state
    return Chart(
        name=f"state-{history.states[slot] + 1}",
        title=title if scale.kind == "linear" else f"{title}, on a log scale beyond ±1",
        height_in=3.0 if len(history.states) == 1 else 2.1,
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
    keys += [INCIDENT_KEY] * bool(history.incidents)
    return keys + [_BEYOND_KEY] * (scale.beyond(low) or scale.beyond(high))


def _draw_errors(info: RunInfo, history: History, scale: Scale, axes: Axes) -> None:
    _draw_lanes(axes, info, history, scale, *_error_ranges(history))
    if _holds(history.error_bounds):
        bounds = scale.positions(history.error_bounds.high)
        axes.plot(history.centres, bounds, color=INK, linewidth=0.9, dashes=(3.5, 2.5), zorder=5)
    labels = SparseLabels(axes, axes.transData, inside_axes=True)
    mark_incidents(axes, history, scale, history.errors.high, labels)
    if tolerance := _tolerance(info):
        axes.axhline(scale.positions(np.array(tolerance)).item(), color=MUTED, linestyle=":", linewidth=1)
    if info.faults:
        low, high = scale.limits
        axes.set_ylim(low, high + _ROOM_FOR_CAPTIONS * (high - low))
        caption_faults(axes, history, info.faults, labels)


def _draw_state(info: RunInfo, history: History, slot: int, scale: Scale, axes: Axes) -> None:
    _draw_lanes(axes, info, history, scale, history.estimates.low[..., slot], history.estimates.high[..., slot])
    mark_incidents(
        axes,
        history,
        scale,
        history.estimates.high[..., slot],
        SparseLabels(axes, axes.transData, inside_axes=True),
    )
    for band, key in ((history.unpromised, _UNPROMISED_KEY), (history.promised, _PROMISED_KEY)):
        _draw_behind(axes, history, scale, band.low[:, slot], band.high[:, slot], key.colour, 0)
    probes = _probes_of(history, slot)
    lows, highs = history.readings.low[:, probes].T, history.readings.high[:, probes].T
    if len(lows) > MAX_LANES_PER_GROUP:
        lows, highs = np.fmin.reduce(lows, keepdims=True), np.fmax.reduce(highs, keepdims=True)
    for low, high in zip(lows, highs, strict=True):
        _draw_behind(axes, history, scale, low, high, _READINGS_KEY.colour, 0.6)
    for limit in scale.positions(_limits(info, info.states[history.states[slot]])):
        axes.axhline(limit, color=_LIMIT_KEY.colour, linewidth=1.6, zorder=3)
    low, high = scale.positions(history.truth.low[:, slot]), scale.positions(history.truth.high[:, slot])
    # Once thinning has made a band of the truth, both of its edges are drawn.
    thick = (high - low > 0.03 * (scale.high - scale.low)).any()
    for edge in (low, high) if thick else (low / 2 + high / 2,):
        axes.plot(history.centres, edge, color=INK, linewidth=0.9, dashes=(3.5, 2.5), zorder=5)


def _draw_behind(
    axes: Axes, history: History, scale: Scale, low: Floats, high: Floats, colour: str, edge_pt: float
) -> None:
    """A band under the estimates. With an edge, it shows also where it has no width."""
    if np.isnan(high).all():
        return
    room = scale.high - scale.low  # what lies beyond the axes is cut off by them
    low, high = (np.clip(scale.positions(edge), scale.low - room, scale.high + room) for edge in (low, high))
    axes.fill_between(history.centres, low, high, color=colour, linewidth=edge_pt, zorder=1)
    known = ~np.isnan(high)
    if edge_pt and (alone := _isolated(known)).any():
        axes.plot(history.centres[alone], high[alone], ".", color=colour, markersize=2, zorder=1)


def _isolated(shown: Bools) -> Bools:
    """The points that no line would join."""
    alone: Bools = shown & ~np.r_[False, shown[:-1]] & ~np.r_[shown[1:], False]
    return alone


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
        if (alone := _isolated(shown)).any():
            axes.plot(steps[alone], high[alone], ".", color=colour, markersize=3, zorder=2)
    time_axis(axes, history)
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
