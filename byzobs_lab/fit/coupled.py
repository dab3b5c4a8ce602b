"""`fit --coupled`: from the columns of a log to a scenario with one state per place, and what it is good for."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np

from byzobs.arrays import Floats, significant
from byzobs.errors import InputError, listed
from byzobs.scenario.load import parse_scenario
from byzobs.scenario.model import Scenario
from byzobs.scenario.tables.table import shown
from byzobs_lab.fit.coupling import Coupling, TooFewRows, fit_coupling
from byzobs_lab.fit.sample import believed_rows
from byzobs_lab.fit.settings import Settings
from sensor_node.estimator.thresholds import GATE_DEVIATIONS

MAX_PLACES = 60
_MOST_ROWS = 200_000
_WEAK_SHARE = 0.1  # of a place's strongest coupling. Weaker ones stay in the model, but are not listed
_NOTABLE_SHARE = 0.02  # of the rows. Fewer that do not fit are stray glitches


@dataclass(frozen=True)
class Place:
    coupled_to: dict[str, float]  # the share of the difference that it takes on per step, strongest first
    driven_by: dict[str, float]  # its rise per step and unit of each input
    step_error: float
    blind_error: float | None  # None where the other sensors tell nothing of it
    caught: float | None  # the smallest slow error of its sensor that would be left out of the value
    loose: bool  # that error is more than the whole range of its readings
    set_aside: tuple[float, int, int] | None  # the share of its rows that did not fit, and the first and last


@dataclass(frozen=True)
class CoupledFit:
    scenario: Scenario
    places: dict[str, Place]
    Q_scale: float
    rows: int


def uncoupled(log: Scenario, drivers: Sequence[str], settings: Settings) -> Scenario:
    """Each probe of `log` becomes a place, and `drivers` are the input's columns. The model is yet to be found."""
    source = log.plant.recording_source
    assert source is not None
    names = list(source.columns)
    sensors = [
        {"nodes": [name], "measures": [name], "columns": list(source.columns[name])} | settings.sensor
        for name in names
    ]
    plant = {"A": np.eye(len(names)), "states": names}
    document = {"name": log.name, "f": log.f, "plant": plant, "sensor": sensors, "network": {"edges": "complete"}}
    document |= {"recording": {**source.table, **settings.recording}, "estimator": {"fusion": True}}
    if drivers:
        owner = next(name for n in count() if (name := "inputs" + "_" * n) not in names)
        by_position = isinstance(source.columns[names[0]][0], int)
        columns = [int(each) if by_position and each.isdecimal() else each for each in drivers]
        plant["B"], document["input"] = np.zeros((len(names), len(drivers))), [{"node": owner, "columns": columns}]
    return parse_scenario(document, Path.cwd(), log.origin)


def fit_coupled(
    log: Scenario, boundaries: int, told: Collection[str], on_place: Callable[[int], None]
) -> CoupledFit:
    """`log` is `uncoupled`. The first columns of its input are the `boundaries`."""
    rows, names, size = min(log.run.steps or 0, _MOST_ROWS), list(log.plant.states), len(log.plant.A)
    places = believed_rows(log, rows)
    drivers = np.zeros((len(places), 0))
    if log.inputs and log.inputs[0].recording:
        names += map(str, log.inputs[0].recorded_columns)
        drivers = log.inputs[0].recording.first_rows(rows)
    if empty := [name for name, own in zip(names, [*places.T, *drivers.T], strict=True) if np.isnan(own).all()]:
        raise InputError(f"{log.origin}: the rows to learn from have no value of {listed(empty)}. Leave it out.")
    try:
        with np.errstate(all="ignore"):
            found = fit_coupling(places, drivers, boundaries, log.f, on_place)
    except TooFewRows as error:
        raise InputError(
            f"{log.origin}: too few rows have two readings in a row of {shown(names[error.args[0]])}, beside "
            "recent ones of the other places. Learn from more rows, leave out a dead or stuck sensor, or take "
            "longer steps, as in: --set step=600"
        ) from None
    Q = np.array([[significant(value, 5) for value in row] for row in found.Q])
    plant = replace(log.plant, A=found.A, B=found.B if log.inputs else None, Q=Q)
    sensors = tuple(
        sensor if "R" in told else replace(sensor, R=np.array([[significant(R, 4)]]))
        for sensor, R in zip(log.sensors, found.R, strict=True)
    )
    spreads = dict(zip(names, np.nanstd(np.hstack([places, drivers]), axis=0).tolist(), strict=True))
    described = {
        name: _place(found, number, spreads, size + boundaries, places[:, number])
        for number, name in enumerate(names[:size])
    }
    return CoupledFit(replace(log, plant=plant, sensors=sensors), described, found.Q_scale, rows)


def _notable(weights: dict[str, float], spreads: Mapping[str, float] | None = None) -> dict[str, float]:
    effects = {name: weight * (spreads[name] if spreads else 1.0) for name, weight in weights.items()}
    return {
        name: weights[name] for name, effect in effects.items() if effect >= _WEAK_SHARE * max(effects.values())
    }


def _place(found: Coupling, number: int, spreads: Mapping[str, float], levels: int, readings: Floats) -> Place:
    names, weights = list(spreads), np.r_[found.A[number], found.B[number]]
    order = [other for other in np.argsort(-weights).tolist() if other != number and weights[other] > 0]
    caught, blind = GATE_DEVIATIONS * found.blind_deviations[number], found.blind_errors[number]
    odd = np.flatnonzero(found.set_aside[:, number])
    share = len(odd) / len(readings)
    return Place(
        coupled_to=_notable({names[other]: float(weights[other]) for other in order if other < levels}),
        driven_by=_notable({names[other]: float(weights[other]) for other in order if other >= levels}, spreads),
        step_error=float(found.step_errors[number]),
        blind_error=float(blind) if np.isfinite(blind) else None,
        caught=float(caught) if np.isfinite(caught) else None,
        loose=not caught < np.ptp(np.nanquantile(readings, [0.01, 0.99])),
        set_aside=(share, int(odd[0]), int(odd[-1])) if share > _NOTABLE_SHARE else None,
    )


def place_rows(fit: CoupledFit) -> list[tuple[str, ...]]:
    """Place, what it is coupled to, its two errors, and the error that would be caught."""
    return [
        (
            name,
            listed([*place.coupled_to, *place.driven_by], 6) or "nothing",
            *("-" if x is None else f"{x:.2g}" for x in (place.step_error, place.blind_error, place.caught)),
        )
        for name, place in fit.places.items()
    ]


def coupled_findings(fit: CoupledFit) -> list[str]:
    return [
        "The two errors are RMS values on the last quarter of the rows, from a fit that has not seen them: "
        "one step ahead, and from the other sensors alone. The last column is the smallest error that is "
        f"caught if it builds up slowly. One that comes in a leap is caught much sooner. Q is {fit.Q_scale:g} "
        "times the covariance of the residuals.",
        *(
            f"The equation of {name} left out {odd[0]:.0%} of the rows, between steps {odd[1]:,} and {odd[2]:,}. "
            "Its sensor or a neighbour's was faulty there, or something acted that the log does not hold."
            for name, place in fit.places.items()
            if (odd := place.set_aside)
        ),
    ]


def coupled_warnings(fit: CoupledFit) -> list[str]:
    loose = [name for name, place in fit.places.items() if place.loose]
    if not loose:
        return []
    return [
        f"these places are too loosely coupled for the others to check their sensors: {listed(loose, 12)}. "
        "Add the boundaries and inputs that move them, or put more sensors there."
    ]
