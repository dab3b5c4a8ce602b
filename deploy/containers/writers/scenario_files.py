"""The files that a scenario reads, and where a container must find them for its paths to hold."""

import glob
import os
import tomllib
from pathlib import Path, PurePosixPath
from typing import Any

from byzobs.files.text import read_text
from byzobs.limits import MAX_SCENARIO_BYTES

_INSIDE = PurePosixPath("/scenario")
_TABLES = ("plant", "network", "sensor", "input", "fault")
_KEYS_WITH_NAMES = ("node", "nodes", "measures", "columns", "kind", "driver")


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
    document, base = tomllib.loads(read_text(scenario_file, MAX_SCENARIO_BYTES)), scenario_file.parent
    tables = [table for name in _TABLES for table in _each(document.get(name, []))]
    texts = [value for table in tables for key, value in table.items() if key not in _KEYS_WITH_NAMES]
    # Only these two keys of a server name a file. Its password or topic might happen to be a file's name too.
    servers = [
        *_each(document.get("publish", [])),
        *(d for table in tables for d in _each(table.get("driver", []))),
    ]
    texts += [server.get(key) for server in servers for key in ("password_file", "ca_file")]
    texts.append(document.get("hosts"))
    for spec in _each(document.get("recording", {}).get("files", [])):
        texts += [
            spec,
            *(name for part in _possible_paths(spec) for name in glob.glob(part, root_dir=base, recursive=True)),
        ]
    names = [name for text in texts if isinstance(text, str) for name in _possible_paths(text)]
    return [Path(name) for name in names if os.path.isfile(base / name)]


def _each(value: Any) -> list[Any]:
    """The entries of a key that takes one or a list."""
    return value if isinstance(value, list) else [value]


def _possible_paths(text: str) -> tuple[str, str]:
    """The text may be a path, or a path and something inside that file, as in "model.mat:A"."""
    return text, text.rpartition(":")[0]
