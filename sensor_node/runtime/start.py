"""From a bundle to a running node."""

from pathlib import Path

from byzobs.bundle.format import read_bundle
from byzobs.wire.station import Station
from sensor_node.runtime.process import NodeProcess


def serve_node(folder: Path, state_folder: Path | None = None) -> None:
    """Run the node until its run ends. Its state goes in `state_folder`, by default inside the bundle."""
    bundle = read_bundle(folder, "node")
    with Station(bundle.keys, bundle.peer_count) as station:
        NodeProcess(bundle, station, state_folder or folder / "state").serve()
