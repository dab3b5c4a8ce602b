"""One request to fit, from the command line or from Python, and the steps that it takes."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from math import ceil
from pathlib import Path
from typing import Any

from byzobs.errors import InputError, listed, located
from byzobs.files.cures import keys_as_options
from byzobs.files.text import each_said_once
from byzobs.scenario.model import Scenario
from byzobs_lab.fit.coupled import MAX_PLACES, CoupledFit, fit_coupled, uncoupled
from byzobs_lab.fit.fitting import Fit, fit_noise
from byzobs_lab.fit.habits import with_habits
from byzobs_lab.fit.probes import probes_scenario, scenario_with
from byzobs_lab.fit.reference import Calibrated, calibrated
from byzobs_lab.fit.settings import Settings


@dataclass(frozen=True)
class Request:
    source: Any  # the Path of a log or a scenario, an array or a DataFrame
    columns: Sequence[str] | None
    f: int | None
    settings: Settings
    reference: str | None = None  # a column, or "file:column"
    until: object = None  # a step or a time
    coupled: bool = False
    boundaries: Sequence[str] = ()
    inputs: Sequence[str] = ()

    @property
    def is_scenario(self) -> bool:
        return isinstance(self.source, Path) and self.source.suffix.lower() == ".toml"


@dataclass(frozen=True)
class NoiseFit:
    given: Scenario  # before the noise was fitted
    found: Fit
    calibration: Calibrated | None


def carry_out(request: Request, on_progress: Callable[[int], None] = lambda _: None) -> NoiseFit | CoupledFit:
    _refuse_odd_options(request)
    if request.coupled:
        return _coupled(request, on_progress)
    settings = _with_reference(request)
    if request.is_scenario:
        scenario = scenario_with(request.source, settings)
        scenario = scenario if request.f is None else replace(scenario, f=request.f)
    else:
        scenario = probes_scenario(request.source, request.columns or (), _f(request), settings)
    learning, told, calibration = (
        with_habits(_until(scenario, request.until), settings.sensor),
        settings.sensor,
        None,
    )
    if request.reference is not None:
        with located(scenario.origin):
            calibration = calibrated(learning, learning.run.steps or 0, told)
        learning, told = calibration.scenario, told | {"sensitivity": None, "offset": None}
    return NoiseFit(replace(learning, run=scenario.run), fit_noise(learning, on_progress, told), calibration)


def _f(request: Request) -> int:
    return 1 if request.f is None else request.f


def _refuse_odd_options(request: Request) -> None:
    if request.is_scenario and (request.columns is not None or request.coupled):
        raise InputError(f"{request.source}: a scenario names its own columns. Remove --columns and --coupled.")
    if not request.is_scenario and request.columns is None:
        raise InputError(
            f'{request.source}: say which columns hold the probes, as in: --columns "a,b,c,d". '
            "If this is a scenario, end its name in .toml."
        )
    if (request.boundaries or request.inputs) and not request.coupled:
        raise InputError("--boundaries and --inputs belong to a model of several places. Add --coupled.")
    if request.coupled and request.reference is not None:
        raise InputError(
            "--reference calibrates probes of one quantity, and --coupled has one sensor per place. "
            'To score a place against a column, add: --set "reference.PLACE=COLUMN"'
        )
    named = [*(request.columns or ()), *request.boundaries, *request.inputs, request.reference]
    if twice := [name for name in dict.fromkeys(named) if name and named.count(name) > 1]:
        raise InputError(f"the column {listed(twice)} is named twice. Give each column one role.")


def _with_reference(request: Request) -> Settings:
    if request.reference is None:
        return request.settings
    keys: dict[str, Any] = dict(request.settings.recording)
    column = request.reference
    for at in (at for at, character in enumerate(column) if character == ":"):
        if os.path.isfile(file := column[:at]):
            if request.is_scenario:
                raise InputError(
                    f"{request.source}: add {file} to files under [recording], and name only its column."
                )
            keys["files"], column = os.path.abspath(file), f"{Path(file).name}:{column[at + 1 :]}"
            break
    state = scenario_with(request.source, request.settings).plant.states[0] if request.is_scenario else "value"
    in_array = (
        column.isdecimal() and not isinstance(request.source, Path) and not hasattr(request.source, "columns")
    )
    return Settings(keys | {"reference": {state: int(column) if in_array else column}}, request.settings.sensor)


def _coupled(request: Request, on_place: Callable[[int], None]) -> CoupledFit:
    places, f, (recording, sensor) = list(request.columns or ()), _f(request), request.settings
    if not max(2 * f + 1, 2) <= len(places) <= MAX_PLACES:
        raise InputError(
            f"--columns names {len(places)} places. With f = {f}, give from {max(2 * f + 1, 2)} to {MAX_PLACES}."
        )
    # First as if they were probes of one quantity, which settles the names and how the log is read.
    plain = Settings({key: value for key, value in recording.items() if key != "reference"}, sensor)
    with each_said_once(), keys_as_options():
        log = probes_scenario(request.source, places, f, plain)
        scenario = uncoupled(log, [*request.boundaries, *request.inputs], request.settings)
    found = fit_coupled(_until(scenario, request.until), len(request.boundaries), sensor, on_place)
    return replace(found, scenario=replace(found.scenario, run=scenario.run))


def _until(scenario: Scenario, until: object) -> Scenario:
    """With a run that ends there. A time with no zone is in that of the log."""
    plant, text = scenario.plant, str(until).strip()
    if until is None or plant.recording is None:
        return scenario
    if text.isdecimal() and len(text) < 20:
        step = int(text)
    else:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise InputError(f"--until is {text!r}. Give a step, or a time such as 2026-03-08T06:00.") from None
        if plant.start_time is None or plant.step_s is None:
            raise InputError(f"{scenario.origin}: --until is a time, but the log has no dates. Give a step.")
        if moment.tzinfo is None or plant.utc_offset_s is None:
            moment = moment.replace(tzinfo=timezone(timedelta(seconds=plant.utc_offset_s or 0)))
        step = ceil((moment.timestamp() - plant.start_time) / plant.step_s - 1e-6)
    if step <= 0:
        raise InputError(f"{scenario.origin}: no row comes before --until {text}. Give a later step or time.")
    return replace(scenario, run=replace(scenario.run, steps=min(step, scenario.run.steps or step)))
