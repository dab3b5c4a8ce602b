"""The charts of a chaos result."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from byzobs.arrays import Floats
from byzobs.report.charts.chart import BLUE, MARKERS, MUTED, PALE_VERMILION, VERMILION, Chart, Key, shortened
from byzobs.report.charts.scales import Scale
from byzobs.runlog.campaigns import ChaosResult

_HELD, _BROKEN = Key("held", BLUE, "circle"), Key("broke a rule", VERMILION, "diamond")
_LFRE, _MEAN = Key("LFRE", BLUE, "circle"), Key("plain averaging", VERMILION, "diamond")
_TOLERANCE = Key("tolerance", MUTED, "dots")
_BEYOND_F = Key("more faulty nodes than f", PALE_VERMILION, "area")
_GRID = 120  # campaigns that fall on one point of this grid are drawn once


def attack_chart(result: ChaosResult) -> Chart:
    keys = [_LFRE, _MEAN] + [_TOLERANCE] * bool(result.tolerance)
    height_in = 0.7 + 0.22 * len(result.attacks)
    return Chart("attacks", "Final error under each attack", height_in, partial(_attacks, result), keys, wide=True)


def campaign_charts(result: ChaosResult) -> list[Chart]:
    keys = [_HELD, _BROKEN] + [_BEYOND_F] * any(load.load > result.f for load in result.loads)
    charts = [Chart("campaigns", "Campaigns", 2.7, partial(_counts, result), keys)]
    if any(campaign.worst_error is not None for campaign in result.campaigns):
        keys = keys + [_TOLERANCE] * bool(result.tolerance)
        charts.append(Chart("errors", "Final error of each campaign", 2.7, partial(_errors, result), keys))
    return charts


def _positions(errors: list[float | None], tolerance: float | None) -> tuple[Scale, Floats]:
    """A huge error is drawn at the end of the scale, where it does not flatten the others."""
    values = np.array([np.inf if error is None else error for error in errors])
    scale = Scale.for_errors([np.minimum(values, 1)], [values], tolerance)
    scale = replace(scale, capped=scale.beyond(values))
    return scale, np.minimum(scale.positions(values), scale.high)


def _attacks(result: ChaosResult, axes: Axes) -> None:
    errors = [outcome.worst_error for row in result.attacks for outcome in (row.lfre, row.mean)]
    scale, positions = _positions(errors, result.tolerance)
    rows = np.arange(len(result.attacks))
    axes.hlines(rows, positions[::2], positions[1::2], color="#c3cad1", linewidth=1)
    axes.plot(positions[1::2], rows, MARKERS[_MEAN.shape], color=_MEAN.colour, markersize=6.5)
    axes.plot(positions[::2], rows, MARKERS[_LFRE.shape], color=_LFRE.colour, markersize=5.5)
    if result.tolerance:
        axes.axvline(np.log10(result.tolerance), color=MUTED, linestyle=":", linewidth=1)
    scale.label(axes.xaxis)
    axes.set_yticks(rows, [shortened(row.kind, 16) for row in result.attacks])
    axes.set(xlim=scale.limits, ylim=(len(rows) - 0.3, -0.7), xlabel="worst relative error of a regular node")
    axes.grid(axis="x")


def _counts(result: ChaosResult, axes: Axes) -> None:
    loads = [row.load for row in result.loads]
    held = [row.campaigns - row.broken for row in result.loads]
    axes.bar(loads, held, 0.6, color=_HELD.colour)
    broken = [row.broken for row in result.loads]
    axes.bar(loads, broken, 0.6, bottom=held, color=_BROKEN.colour, hatch="///", edgecolor="white", linewidth=0)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    _load_axis(result, axes)


def _errors(result: ChaosResult, axes: Axes) -> None:
    scale, positions = _positions([campaign.worst_error for campaign in result.campaigns], result.tolerance)
    golden_ratio = (5**0.5 - 1) / 2  # spreads the points evenly, and the same way each time
    across = np.array([each.load + 0.6 * (each.number * golden_ratio % 1 - 0.5) for each in result.campaigns])
    broken = np.array([bool(campaign.violations) for campaign in result.campaigns])
    points = np.c_[across, positions]
    cell = np.array([np.ptp(across) + 1, scale.high - scale.low]) / _GRID
    for key, chosen in ((_HELD, points[~broken]), (_BROKEN, points[broken])):
        distinct = chosen[np.unique(chosen // cell, axis=0, return_index=True)[1]]
        axes.plot(*distinct.T, MARKERS[key.shape], color=key.colour, markersize=3.5, alpha=0.7, markeredgewidth=0)
    if result.tolerance:
        axes.axhline(np.log10(result.tolerance), color=MUTED, linestyle=":", linewidth=1)
    scale.label(axes.yaxis)
    axes.set_ylim(scale.limits)
    _load_axis(result, axes)


def _load_axis(result: ChaosResult, axes: Axes) -> None:
    most = max((row.load for row in result.loads), default=0)
    if most > result.f:
        axes.axvspan(result.f + 0.5, most + 0.5, color=_BEYOND_F.colour, zorder=0)
    axes.set(xlim=(-0.5, most + 0.5), xlabel="faulty nodes, as f counts them")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.grid(axis="y")
