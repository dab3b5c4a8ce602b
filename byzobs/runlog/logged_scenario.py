"""The scenario that a log holds: with injected faults, for a replay, and to ask what its network survives."""

import tomllib
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import msgspec

from byzobs.errors import InputError
from byzobs.faults import Fault
from byzobs.feasibility.wear import within_f
from byzobs.runlog.records import RunInfo
from byzobs.scenario.load import parse_scenario
from byzobs.scenario.model import Scenario
from byzobs.scenario.write import as_toml

_DESIGN_KEYS = ("f", "adversaries", "plant", "network", "sensor", "estimator")


def with_faults(info: RunInfo, faults: tuple[Fault, ...]) -> RunInfo:
    """The header that the run would have if all these faults had been scheduled."""
    document = tomllib.loads(info.scenario) | {"fault": _tables(faults)}
    return msgspec.structs.replace(info, faults=faults, scenario=as_toml(document))


def replay_scenario(info: RunInfo, last_step: int | None) -> tuple[str, list[str]]:
    """The scenario that `simulate` replays, as TOML, and a warning for each thing that the log does not hold."""
    document = tomllib.loads(info.scenario)
    run, warnings = document["run"], []
    if run.pop("endless", False):
        run["steps"] = max(1, last_step or 0)
    document["fault"] = _tables(tuple(fault for fault in info.faults if fault.start <= run["steps"]))
    document.pop("publish", None)
    for sensor in document.get("sensor", ()):
        sensor.pop("driver", None)
    if not info.has_truth:
        warnings.append(
            "the run read a recording or real sensors, which this scenario does not hold. "
            "It simulates the model in their place."
        )
    if any("driver" in table or "columns" in table for table in document.get("input", ())):
        warnings.append("the run measured an input. Give its [[input]] table a controller before you simulate.")
    elif "B" in document["plant"] and "input" not in document["plant"] and "input" not in document:
        warnings.append("the log does not hold the plant's input. Add `input` under [plant] before you simulate.")
    return "".join(f"# Warning: {warning}\n" for warning in warnings) + as_toml(document), warnings


def holds_without(info: RunInfo, dead: set[str], step: int) -> bool:
    """Whether the faults are still within f at `step`, with these nodes dead as well."""
    scenario = _design(info.scenario)
    faults = (*info.faults, Fault("kill", tuple(dead)))
    return scenario is not None and within_f(scenario.varied(faults=faults, run=replace(scenario.run, steps=step)))


@lru_cache(maxsize=1)
def _design(text: str) -> Scenario | None:
    """The scenario without the parts that need other files or devices. They have no bearing on the guarantee."""
    document = {key: value for key, value in tomllib.loads(text).items() if key in _DESIGN_KEYS}
    for table in (document["plant"], *document.get("sensor", ())):
        for key in ("B", "input", "D", "driver", "simulator"):
            table.pop(key, None)
    try:
        return parse_scenario(document, Path(), "the log's scenario")
    except InputError:
        return None


def _tables(faults: tuple[Fault, ...]) -> list[dict[str, Any]]:
    """A fault that was cleared before its first step never acted."""
    return [msgspec.to_builtins(fault) for fault in faults if fault.stop is None or fault.stop > fault.start]
