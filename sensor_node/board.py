"""Where things are on a board that `byzobs fleet` has installed, and how a node is found there."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from byzobs.errors import InputError, listed

BUNDLES = Path("/etc/byzobs")
SOCKETS = Path("/run/byzobs")


def service_name(name: str) -> str:
    """A process's name in units, paths and inventories, where an id could otherwise be read as syntax."""
    if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", name):
        return name
    letters = "-".join(re.findall("[A-Za-z0-9]+", name))[:24] or "node"
    return f"{letters}.{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:12]}"


@dataclass(frozen=True)
class NodePlace:
    bundle: Path
    sockets: Path


def find_node(node: str | os.PathLike[str] | None, state: str | os.PathLike[str] | None = None) -> NodePlace:
    """`node` is a bundle's folder, or the id of a node on this board, or None for the board's only node."""
    installed = {path.name: path for path in BUNDLES.glob("*") if path.name not in ("plant", "coordinator")}
    if node is None:
        if len(installed) != 1:
            found = f"The nodes {listed(sorted(installed))} are" if installed else "No node is"
            raise InputError(f"{found} installed on this machine. Name a node, or the folder of its bundle.")
        [bundle] = installed.values()
    elif os.path.isfile(Path(node, "bundle.json")):
        bundle = Path(node)
    elif (name := service_name(str(node))) in installed or (name := str(node)) in installed:
        bundle = installed[name]
    else:
        raise InputError(
            f"{node}: not a bundle, and no node of that id is installed here. "
            "Name one of the folders that `byzobs provision` wrote."
        )
    default = SOCKETS / bundle.resolve().name if bundle.resolve().parent == BUNDLES else bundle / "state"
    return NodePlace(bundle, default if state is None else Path(state))
