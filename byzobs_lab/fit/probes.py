"""A scenario for several probes of one quantity, from the columns of a recording."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from byzobs.errors import InputError, listed
from byzobs.files.cures import keys_as_options
from byzobs.files.recordings import source_name
from byzobs.files.text import silenced
from byzobs.limits import MAX_NAME_LENGTH
from byzobs.scenario.load import load_scenario, parse_scenario, read_document
from byzobs.scenario.model import Scenario
from byzobs.scenario.tables.recording import describe_recording, names_rows, read_columns
from byzobs.scenario.tables.table import node_name
from byzobs_lab.fit.sample import MAX_SIZE
from byzobs_lab.fit.settings import Settings


def split_columns(text: str) -> list[str]:
    """Names between commas. One that holds a comma goes in double quotes."""
    names = [name.strip() for name in next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])]
    if not names or "" in names:
        raise InputError('--columns has an empty name. Give names between commas, as in: --columns "a,b,c,d"')
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(f"--columns names {listed(twice)} twice. Give each probe's column once.")
    return names


def probes_scenario(recording: Any, columns: Sequence[str], f: int, settings: Settings) -> Scenario:
    """A random walk that every node measures, with one node per column and a link between every pair.

    Numbers are positions from 1, unless the header uses one of them as a name.
    """
    with keys_as_options():
        if not 2 * f + 1 <= len(columns) < MAX_SIZE:
            lower = "Name more columns, or lower --f" if len(columns) <= 2 * f else f"The limit is {MAX_SIZE - 1}"
            raise InputError(
                f"--columns names {len(columns)}, and outvoting {f} bad probes takes {2 * f + 1}. {lower}."
            )
        nodes = _node_ids(columns)
        if all(column.isdecimal() and not _is_a_name(recording, column, settings) for column in columns):
            return _random_walk(recording, nodes, [int(column) for column in columns], f, settings)
        return _random_walk(recording, nodes, columns, f, settings)


def scenario_with(file: Path, settings: Settings) -> Scenario:
    """A scenario file, with these keys set in its [recording] table and in every [[sensor]] table."""
    if not any(settings):
        return load_scenario(file)
    document = read_document(file)
    if settings.recording:
        plant = document.get("plant")
        files = {"files": plant.pop("recording")} if isinstance(plant, dict) and "recording" in plant else {}
        given = document.get("recording")
        document["recording"] = files | (given if isinstance(given, dict) else {}) | settings.recording
    if isinstance(tables := document.get("sensor"), list):
        document["sensor"] = [table | settings.sensor if isinstance(table, dict) else table for table in tables]
    return parse_scenario(document, file.parent, str(file))


def _is_a_name(recording: Any, column: str, settings: Settings) -> bool:
    try:
        with silenced():  # the reading that follows gives the warnings
            read_columns(recording, [column], settings.recording)
    except InputError:  # the error may be about something else, and ids must not then pass for positions
        return names_rows(recording, [column], settings.recording)
    return True


def _random_walk(
    recording: Any, nodes: list[str], columns: Sequence[str | int], f: int, settings: Settings
) -> Scenario:
    given = dict(settings.recording)
    beside = given.pop("files", None)  # a reference in a file of its own, whose times may have another heading
    table = describe_recording(recording, columns, given)
    if beside:
        table |= {"files": [table["files"], beside], "time": given.get("time")}
    document = {
        "name": recording.stem if isinstance(recording, Path) else "",
        "f": f,
        "plant": {"A": 1.0, "states": ["value"]},
        "network": {"edges": "complete", "nodes": nodes},
        "sensor": [
            {"nodes": [node], "C": 1.0, "columns": [column]} | settings.sensor
            for node, column in zip(nodes, columns, strict=True)
        ],
        "recording": table,
    }
    return parse_scenario(document, Path.cwd(), str(source_name(recording)))


def _node_ids(columns: Sequence[str]) -> list[str]:
    """Each column's name, or its position where the name is no valid id."""
    ids: list[str] = []
    for position, column in enumerate(columns, 1):
        try:
            name = node_name(column[-MAX_NAME_LENGTH:].strip())
        except InputError:
            name = f"probe {position}"
        while name in ids:
            name = f"{name[: MAX_NAME_LENGTH - 8]} ({position})"
            position += len(columns)
        ids.append(name)
    return ids
