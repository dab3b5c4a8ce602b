"""`byzobs fit`."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import numpy as np

from byzobs.data_sheet import DataSheet
from byzobs.options import PATH, json_option
from byzobs.output import require_new
from byzobs.scenario.model import Scenario, Sensor
from byzobs.scenario.tables.data_sheet import data_sheet_keys
from byzobs.terminal import print_json, print_table, progress, say, warn
from byzobs.wording import counted
from byzobs_lab.fit.coupled import CoupledFit, coupled_findings, coupled_warnings, place_rows
from byzobs_lab.fit.fitting import Fit
from byzobs_lab.fit.job import NoiseFit, Request, carry_out
from byzobs_lab.fit.probes import split_columns
from byzobs_lab.fit.reference import Line
from byzobs_lab.fit.saving import fitted, save_coupled, save_fitted
from byzobs_lab.fit.settings import read_settings
from byzobs_lab.fit.wording import findings, fit_warnings, line_rows, process_noise_text, sensor_rows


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
@click.option("--reference", metavar="[FILE:]COLUMN", help="Calibrate the probes against this trusted instrument.")
@click.option("--until", metavar="STEP|TIME", help="Learn only from the rows before this.")
@click.option("--coupled", is_flag=True, help="Each column is another place. Find how they are coupled.")
@click.option(
    "--boundaries", help="With --coupled: columns that the places move towards, such as the outside air."
)
@click.option("--inputs", help="With --coupled: columns that make places rise, such as heaters.")
@click.option("--out", type=PATH, help="The new scenario file. Without it, only print.")
@json_option
def fit(
    file: Path,
    columns: str | None,
    f: int | None,
    keys: tuple[str, ...],
    reference: str | None,
    until: str | None,
    coupled: bool,
    boundaries: str | None,
    inputs: str | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Find the process noise Q, and each sensor's noise, calibration and accuracy, from a recording.

    With a RECORDING and --columns, the columns are probes of one quantity, and each gets a node. With --coupled,
    each is another place, and the fit finds the model too. With a SCENARIO, it uses your own model and its
    recording. Faulty readings are left out and reported.
    """
    require_new(out)
    named = None if columns is None else split_columns(columns)
    others = [split_columns(text) if text else [] for text in (boundaries, inputs)]
    request = Request(file, named, f, read_settings(keys), reference, until, coupled, *others)
    title, total = ("Places", len(named or ())) if coupled else ("Passes over the readings", None)
    with progress(title, total) as advance:
        outcome = carry_out(request, advance)
    document = (
        _tell_coupled(outcome, file, out, as_json)
        if isinstance(outcome, CoupledFit)
        else _tell(outcome, file, out, as_json)
    )
    if out:
        ending = (
            f"Wrote {out}. Next: `byzobs simulate {shlex.quote(str(out))} --out run.db` replays the recording."
        )
    else:
        ending = "Nothing was written. Add --out fitted.toml to save the scenario."
    say([ending], stderr=as_json)
    if as_json:
        print_json(document)


def _tell(outcome: NoiseFit, file: Path, out: Path | None, stderr: bool) -> dict[str, Any]:
    """Save and print it. Returns its JSON."""
    scenario, found, calibration = outcome.given, outcome.found, outcome.calibration
    for beside in save_fitted(scenario, found, file, out) if out else ():
        say([f"Wrote {beside}, which the new scenario needs beside it."], stderr=True)
    warn(warnings := fit_warnings(scenario, found, calibration))
    rows = scenario.plant.recording.rows if scenario.plant.recording else 0
    part = f" of the {rows:,}" if found.rows_used < rows else ""
    opening = f"Fitted {counted(len(found.sensors), 'sensor')} to {found.rows_used:,}{part} steps."
    say([f"{opening} {process_noise_text(found)}"], stderr=stderr)
    document: dict[str, Any] = _as_json(fitted(scenario, found), found) | {"warnings": warnings}
    if calibration:
        print_table(
            ("Node", "Sensitivity", "Offset", "Error before", "Error after"), line_rows(calibration), stderr=stderr
        )
        for sensor in scenario.sensors:
            if line := calibration.lines.get(sensor.nodes[0]):
                document["sensors"][sensor.nodes[0]] |= _line_json(sensor, line)
        document["reference"] = {"rows": calibration.pairs, "shift_steps": calibration.shift_steps}
    else:
        heading = ("Node", "Readings", "R", "Deviation", "Offset", "Sensitivity", "Accuracy", "Trusted")
        print_table(heading, sensor_rows(found), stderr=stderr)
    click.echo(err=stderr)
    say(findings(found, calibration), stderr=stderr)
    return document


def _tell_coupled(found: CoupledFit, file: Path, out: Path | None, stderr: bool) -> dict[str, Any]:
    if out:
        save_coupled(found, file, out)
    warn(warnings := coupled_warnings(found))
    say([f"Fitted {counted(len(found.places), 'place')} to {found.rows:,} steps."], stderr=stderr)
    print_table(
        ("Place", "Coupled to", "One step ahead", "From the others", "Caught from"),
        place_rows(found),
        stderr=stderr,
    )
    click.echo(err=stderr)
    say(coupled_findings(found), stderr=stderr)
    places = {name: asdict(place) for name, place in found.places.items()}
    plant = found.scenario.plant
    matrices = {key: None if (matrix := getattr(plant, key)) is None else matrix.tolist() for key in "ABQ"}
    return matrices | {"Q_scale": found.Q_scale, "rows": found.rows, "places": places, "warnings": warnings}


def _line_json(sensor: Sensor, line: Line) -> dict[str, Any]:
    keys = {
        "sensitivity": sensor.sensitivity,
        "offset": sensor.offset,
        "accuracy": sensor.sheet and sensor.sheet.accuracy,
    }
    known = {key: value.tolist() for key, value in keys.items() if isinstance(value, np.ndarray)}
    return known | {"error_before": line.before, "error_after": line.after}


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
