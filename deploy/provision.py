"""Bundles on disk, for processes that are started by hand, Docker or systemd."""

from pathlib import Path

from byzobs.bundle.format import folder_name, write_bundle
from byzobs.errors import InputError
from byzobs.scenario.model import Scenario
from deploy.bundles import Address, make_bundles, new_keys, publisher_names
from deploy.local.ports import LOOPBACK, standing_ports
from deploy.specs import require_runnable, run_info


def provision(scenario: Scenario, out: Path) -> None:
    """Write out/<id>, out/plant and out/coordinator."""
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out}: is not empty, and is never overwritten. Choose another folder.")
    require_runnable(scenario)
    names = publisher_names(scenario)
    ports = standing_ports(len(names))
    addresses = {name: Address(LOOPBACK, port, LOOPBACK) for name, port in zip(names, ports, strict=True)}
    for bundle in make_bundles(scenario, run_info(scenario), addresses, new_keys(scenario)):
        write_bundle(bundle, out / folder_name(bundle.name))
