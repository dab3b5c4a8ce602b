"""`byzobs fit`."""

import shlex
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from byzobs.data_sheet import DataSheet
from byzobs.errors import InputError
from byzobs.options import PATH, json_option
from byzobs.output import require_new
from byzobs.scenario.model import Scenario
from byzobs.scenario.tables.data_sheet import data_sheet_keys
from byzobs.terminal import print_json, print_table, progress, say, warn
from byzobs.wording import counted
from byzobs_lab.fit.fitting import Fit, fit_noise
from byzobs_lab.fit.habits import with_habits
from byzobs_lab.fit.probes import probes_scenario, scenario_with, split_columns
from byzobs_lab.fit.saving import fitted, save_fitted
from byzobs_lab.fit.settings import Settings, read_settings
from byzobs_lab.fit.wording import findings, fit_warnings, process_noise_text, sensor_rows


@click.command()
@click.argument("file", metavar="RECORDING|SCENARIO", type=PATH)
@click.option("--columns", help="For a recording: the column of each probe, between commas.")
@click.option(
    "--f",
    "f",
    type=click.IntRange(0, 1000),
    help="How many sensors may be bad.  [default: 1, or the scenario's f]",
)
@click.option(
    "--set",
    "keys",
    multiple=True,
    metavar="KEY=VALUE",
    help="A key of [recording] or [[sensor]]. May be repeated.",
)
@click.option("--out", type=PATH, help="The new scenario file. Without it, only print.")
@json_option
def fit(
    file: Path, columns: str | None, f: int | None, keys: tuple[str, ...], out: Path | None, as_json: bool
) -> None:
    """Find the process noise Q, and each sensor's noise, calibration and accuracy, from a recording.

    With a RECORDING and --columns, the columns are probes of one quantity, and each gets a node. With a
    SCENARIO, the fit uses your own model and its recording. Faulty readings are left out and reported.
    """
    require_new(out)
    settings = read_settings(keys)
    scenario = with_habits(_scenario(file, columns, f, settings), settings.sensor)
    with progress("Passes over the readings", None) as advance:
        found = fit_noise(scenario, advance, settings.sensor)
    for beside in save_fitted(scenario, found, file, out) if out else ():
        say([f"Wrote {beside}, which the new scenario needs beside it."], stderr=True)
    warnings = fit_warnings(scenario, found)
    warn(warnings)
    _tell(scenario, found, out, stderr=as_json)
    if as_json:
        print_json(_as_json(fitted(scenario, found), found) | {"warnings": warnings})


def _scenario(file: Path, columns: str | None, f: int | None, settings: Settings) -> Scenario:
    if file.suffix.lower() == ".toml":
        if columns is not None:
            raise InputError(f"{file}: a scenario names its own columns. Remove --columns.")
        scenario = scenario_with(file, settings)
        return scenario if f is None else replace(scenario, f=f)
    if columns is None:
        raise InputError(
            f'{file}: say which columns hold the probes, as in: --columns "a,b,c,d". '
            "If this is a scenario, end its name in .toml."
        )
    return probes_scenario(file, split_columns(columns), 1 if f is None else f, settings)


def _tell(scenario: Scenario, found: Fit, out: Path | None, *, stderr: bool) -> None:
    rows = scenario.plant.recording.rows if scenario.plant.recording else 0
    part = f" of the {rows:,}" if found.rows_used < rows else ""
    opening = f"Fitted {counted(len(found.sensors), 'sensor')} to {found.rows_used:,}{part} steps."
    say([f"{opening} {process_noise_text(found)}"], stderr=stderr)
    print_table(
        ("Node", "Readings", "R", "Deviation", "Offset", "Sensitivity", "Accuracy", "Trusted"),
        sensor_rows(found),
        stderr=stderr,
    )
    click.echo(err=stderr)
    if out:
        ending = (
            f"Wrote {out}. Next: `byzobs simulate {shlex.quote(str(out))} --out run.db` replays the recording."
        )
    else:
        ending = "Nothing was written. Add --out fitted.toml to save the scenario."
    say([*findings(found), ending], stderr=stderr)


def _as_json(scenario: Scenario, found: Fit) -> dict[str, Any]:
    sheets = {node: each.sheet or DataSheet.blank(len(each.C)) for each in scenario.sensors for node in each.nodes}
    sensors = {
        node: {
            "R": sensor.R.tolist(),
            "offset": sensor.offset.tolist(),
            "readings": sensor.readings,
            "distrusted": sensor.doubt and asdict(sensor.doubt),
            "sensitivity": sensor.sensitivity.tolist(),
            "accuracy": sensor.accuracy.tolist(),
            "relative_accuracy": sensor.relative_accuracy.tolist(),
            "resolution": sheets[node].resolution.tolist(),
            "hold": data_sheet_keys(sheets[node]).get("hold"),
        }
        for sensor in found.sensors
        for node in sensor.nodes
    }
    return {"Q": found.Q.tolist(), "Q_scale": found.Q_scale, "rows": found.rows_used, "sensors": sensors}
