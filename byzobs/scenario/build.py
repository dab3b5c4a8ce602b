"""A scenario from Python objects."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from byzobs.errors import InputError, suggestion
from byzobs.scenario.load import ESTIMATOR_KEYS, RUN_KEYS, parse_scenario
from byzobs.scenario.model import Scenario
from byzobs.scenario.state_space import plant_keys, sensor_keys, with_feedthrough
from byzobs.scenario.tables import plant as plant_table
from byzobs.scenario.tables import recording as recording_table
from byzobs.scenario.tables import sensor as sensor_table
from byzobs.scenario.tables.table import TomlTable

_TOP_KEYS = ("name", "adversaries", "hosts", "publish")
_TABLE_OF_KEY = {
    key: table
    for table, keys in (
        ("plant", plant_table.KEYS),
        ("estimator", ESTIMATOR_KEYS),
        ("run", RUN_KEYS),
    )
    for key in keys
}


def make_scenario(
    plant: Any,
    graph: Any,
    sensors: Mapping[Any, Any] | Iterable[Mapping[str, Any]],
    *,
    f: int,
    faults: Iterable[Mapping[str, Any]] = (),
    inputs: Iterable[Mapping[str, Any]] = (),
    **settings: Any,
) -> Scenario:
    """Build and validate a scenario for x[k+1] = A x[k] + B u[k], y_i[k] = C_i x[k].

    plant: the matrix A, or a python-control or scipy.signal state-space object (its A, B and dt).
    graph: a networkx graph, or (from, to) pairs. An edge runs from the sender to the hearer.
        "complete" links every pair of the sensors' nodes and of those in the setting `nodes`.
    sensors: {node: C}, {node: {"C": C, "R": R}}, or a list of dicts with the keys of a [[sensor]] table.
        C may be a state-space object, which gives C and D. A row of the plant's own C brings its row of D.
    f: the number of liars to tolerate.
    faults: dicts with the keys of a [[fault]] table. `attack` may be a callable.
    inputs: dicts with the keys of an [[input]] table. `controller` may be a callable, as may `simulator`.
    settings: any other key of the scenario file, such as x0, Q, dt, steps or filter.
        `recording` is a path, an array or a DataFrame with one row per step, or a dict with the keys of
        the [recording] table, whose `files` may also be DataFrames.

    Returns a Scenario, for `check`, `simulate` and `run`.
    Raises InputError for bad input. The message names the place and the cure.

    >>> import networkx as nx
    >>> from byzobs import check, make_scenario
    >>> scenario = make_scenario([[1.02]], nx.complete_graph(6), {n: [[1.0]] for n in range(4)}, f=1)
    >>> check(scenario).verdict
    'guaranteed'
    """
    live = TomlTable({"inputs": inputs}, ["inputs"], Path()).items("inputs")
    driven = "input" in settings or bool(live)
    document: dict[str, Any] = {"f": f, "plant": plant_keys(plant, settings, driven), "network": _network(graph)}
    if isinstance(sensors, Mapping):
        tables = [sensor_keys(own, driven) | {"nodes": [node]} for node, own in sensors.items()]
    else:
        tables = [sensor_keys(own, driven) if isinstance(own, Mapping) else own for own in sensors]
    document |= {"sensor": tables, "input": live, "fault": list(faults), "estimator": {}, "run": {}}
    for key, value in settings.items():
        if key in _TOP_KEYS or (key == "recording" and isinstance(value, Mapping)):
            document[key] = value
        elif key == "nodes":
            further = TomlTable({key: value}, [key], Path()).items(key)
            document["network"][key] = [*document["network"].get(key, []), *further]
        elif key in _TABLE_OF_KEY:
            document[_TABLE_OF_KEY[key]][key] = value
        elif key in recording_table.KEYS:
            raise InputError(
                f"{key} belongs to the recording, as in: recording={{'files': 'log.csv', '{key}': …}}"
            )
        elif key in sensor_table.KEYS:
            raise InputError(f"{key} belongs to a sensor, as in: sensors={{1: {{'C': C, 'R': 0.01}}}}")
        else:
            raise InputError(f"unknown setting '{key}'. {suggestion(key, [*_TOP_KEYS, *_TABLE_OF_KEY])}")
    return with_feedthrough(parse_scenario(document, Path.cwd()), plant)


def _network(graph: Any) -> dict[str, Any]:
    if not hasattr(graph, "is_directed"):
        return {"edges": graph}
    return {
        "edges": list(graph.edges()),
        "nodes": list(graph.nodes),
        "directed": graph.is_directed(),
        "positions": {node: point for node, point in graph.nodes(data="pos") if point is not None},
    }
