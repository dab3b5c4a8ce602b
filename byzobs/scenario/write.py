"""A Scenario back to TOML, with the plant in discrete time and every matrix inline."""

from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import tomli_w

from byzobs.arrays import Floats
from byzobs.errors import InputError
from byzobs.numerics.observability import DEFAULT_TOLERANCE
from byzobs.output import create_new
from byzobs.scenario.model import Scenario, Sensor

_LINE_WIDTH = 100


def scenario_document(scenario: Scenario) -> dict[str, Any]:
    """The scenario as plain data, without its recording or an input that varies."""
    plant, run, network = scenario.plant, scenario.run, scenario.network
    constant_input = plant.inputs.row(0).tolist() if plant.inputs and plant.inputs.rows == 1 else None
    document = {
        "name": scenario.name,
        "f": scenario.f,
        "adversaries": scenario.adversaries,
        "plant": {
            "A": plant.A.tolist(),
            "continuous": None if plant.dt is None else False,
            "dt": plant.dt,
            "x0": None if plant.recording else plant.x0.tolist(),
            "Q": _covariance(plant.Q),
            "B": None if plant.B is None else plant.B.tolist(),
            "input": constant_input,
            "states": list(plant.states),
        },
        "network": {
            "nodes": _ids(network.names),
            "edges": [_ids(edge) for edge in network.edges()],
            "positions": {node: list(point) for node, point in network.positions.items()} or None,
        },
        "sensor": [_sensor(sensor) for sensor in scenario.sensors],
        "estimator": {
            "filter": scenario.filter,
            "fusion": scenario.fusion,
            "healing": None if scenario.healing else False,
            "rank_tolerance": None if scenario.rank_tolerance == DEFAULT_TOLERANCE else scenario.rank_tolerance,
        },
        "fault": [msgspec.to_builtins(fault) | {"nodes": _ids(fault.nodes)} for fault in scenario.faults],
        "run": {
            "steps": run.steps,
            "endless": run.steps is None or None,
            "period": run.period_s,
            "seed": run.seed,
            "tolerance": run.tolerance,
            "initial_estimate": run.initial_estimate,
            "keep_steps": run.keep_steps,
            "injectable": run.injectable or None,
            "report_every": None if run.report_every == 1 else run.report_every,
        },
        "hosts": dict(scenario.hosts) or None,
    }
    return _without_absent(document)


def write_scenario(scenario: Scenario, path: Path, comment: str = "") -> list[Path]:
    """Write a new file that loads as this scenario. Returns those that a recording or a varying input adds."""
    document = scenario_document(scenario)
    plant = scenario.plant
    beside = {"recording": plant.recording, "input": None if "input" in document["plant"] else plant.inputs}
    series = {key: (path.with_name(f"{path.stem}-{key}.npy"), rows) for key, rows in beside.items() if rows}
    for key, (file, _) in series.items():
        if file.exists():
            raise InputError(f"{file}: already exists. Choose another name for {path.name}.")
        document["plant"][key] = file.name
    if plant.recording:
        document["sensor"] = _recorded_sensors(scenario)
    header = "".join(f"# {line}\n" for line in comment.splitlines())
    create_new(path, header + as_toml(document))
    for file, rows in series.values():
        rows.save(file)
    return [file for file, _ in series.values()]


def _recorded_sensors(scenario: Scenario) -> list[dict[str, Any]]:
    """A table a node, since each node has columns of its own in the saved recording."""
    tables = []
    column = 1
    for sensor in scenario.sensors:
        for node in sensor.nodes:
            tables.append(_without_absent(_sensor(sensor)) | {"nodes": _ids([node])})
            if not sensor.drivers:
                tables[-1]["columns"] = list(range(column, column + len(sensor.C)))
                column += len(sensor.C)
    return tables


def _sensor(sensor: Sensor) -> dict[str, Any]:
    return {
        "nodes": _ids(sensor.nodes),
        "C": sensor.C.tolist(),
        "R": _covariance(sensor.R),
        "offset": None if sensor.offset is None else sensor.offset.tolist(),
        "D": None if sensor.D is None else sensor.D.tolist(),
        "range": None if sensor.range is None else sensor.range.tolist(),
        "gain": None if sensor.gain is None else sensor.gain.tolist(),
        "driver": list(sensor.drivers) or None,
    }


def _ids(names: tuple[str, ...] | list[str]) -> list[str | int]:
    return [
        int(name) if name.isdecimal() and str(int(name)) == name and len(name) < 18 else name for name in names
    ]


def _covariance(matrix: Floats | None) -> Any:
    if matrix is None:
        return None
    return (np.diag(matrix) if np.array_equal(matrix, np.diag(np.diag(matrix))) else matrix).tolist()


def _without_absent(table: dict[str, Any]) -> dict[str, Any]:
    def cleaned(value: Any) -> Any:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return [_without_absent(entry) for entry in value]
        return _without_absent(value) if isinstance(value, dict) else value

    return {key: cleaned(value) for key, value in table.items() if value is not None}


def as_toml(document: dict[str, Any]) -> str:
    """Like tomli_w.dumps, which would spend a line on every number of a matrix."""
    lines = []
    for key, value in sorted(document.items(), key=lambda item: isinstance(item[1], dict | list)):
        if isinstance(value, dict):
            lines += ["", f"[{key}]", *map(_assignment, value.items())]
        elif isinstance(value, list):
            for table in value:
                lines += ["", f"[[{key}]]", *map(_assignment, table.items())]
        else:
            lines.append(_assignment((key, value)))
    return "\n".join(lines) + "\n"


def _assignment(item: tuple[str, Any]) -> str:
    key, value = item
    line = f"{_key(key)} = {_inline(value)}"
    if len(line) <= _LINE_WIDTH or not isinstance(value, list | tuple):
        return line
    rows = [" "]
    for entry in map(_inline, value):
        if rows[-1].strip() and len(rows[-1]) + len(entry) > _LINE_WIDTH:
            rows.append(" ")
        rows[-1] += f" {entry},"
    return "\n".join([f"{_key(key)} = [", *rows, "]"])


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    if type(value) in (int, float):
        return repr(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_inline(entry)}' for key, entry in value.items())} }}"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").rstrip("\n")
