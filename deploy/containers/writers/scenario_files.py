"""The files that a scenario reads, and where a container must find them for its paths to hold."""

import os
import tomllib
from pathlib import Path, PurePosixPath

from byzobs.files.text import read_text
from byzobs.limits import MAX_SCENARIO_BYTES

_INSIDE = PurePosixPath("/scenario")
_TABLES = ("plant", "network", "sensor", "fault")
_KEYS_WITH_NAMES = ("nodes", "measures", "columns", "kind")


def scenario_mounts(scenario_file: Path) -> dict[PurePosixPath, Path]:
    """Path in the container -> file here, the scenario first. Nothing else in their folders is shown."""
    base = scenario_file.parent.resolve()
    paths = [Path(scenario_file.name), *_mentioned_files(scenario_file)]
    relative = {path: Path(os.path.normpath(base / path)) for path in paths if not path.is_absolute()}
    top = os.path.commonpath([file.parent for file in relative.values()])
    return {
        _INSIDE / relative[path].relative_to(top) if path in relative else PurePosixPath(path): base / path
        for path in paths
    }


def _mentioned_files(scenario_file: Path) -> list[Path]:
    document = tomllib.loads(read_text(scenario_file, MAX_SCENARIO_BYTES))
    found = [document.get(name, []) for name in _TABLES]
    tables = [table for entry in found for table in (entry if isinstance(entry, list) else [entry])]
    texts = [
        value
        for table in tables
        for key, value in table.items()
        if isinstance(value, str) and key not in _KEYS_WITH_NAMES
    ]
    texts += [hosts] if isinstance(hosts := document.get("hosts"), str) else []
    # "model.mat:A" and "attack.py:lie" name something inside a file.
    names = [name for text in texts for name in (text, text.rpartition(":")[0])]
    return [Path(name) for name in names if os.path.isfile(scenario_file.parent / name)]
