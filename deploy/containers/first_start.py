"""What the Compose file's `provision` service does at each start. Keys are made only at the first."""

import os
from pathlib import Path

from byzobs.bundle.format import KEY_FILE, read_keys, write_bundle
from byzobs.errors import InputError, listed
from byzobs.runlog.header import run_info
from byzobs.scenario.load import load_scenario
from byzobs.wire.transport.keys import KeyPair
from deploy.bundles import make_bundles
from deploy.containers.services import container_addresses, require_containable, service_names
from deploy.containers.users import IMAGE_USER, User, hand_over, owner_of


def prepare_testbed(scenario_file: Path, volumes: Path, logs: Path, project: Path) -> str:
    """`volumes` has a folder for each service of the Compose file. Returns a line that says what was done."""
    scenario = load_scenario(scenario_file)
    require_containable(scenario, one_host=True)
    services = service_names(scenario)
    if strays := set(services.values()) ^ {folder.name for folder in volumes.iterdir()}:
        raise InputError(
            f"{scenario_file.name}: the scenario and the Compose file differ in {listed(sorted(strays))}. "
            "Write the file again with `byzobs compose`."
        )
    folders = {name: volumes / service for name, service in services.items()}
    kept = {name: read_keys(folder) for name, folder in folders.items() if (folder / KEY_FILE).exists()}
    keys = {name: kept.get(name) or KeyPair.generate() for name in services}
    log_owner = _prepare_logs(logs, owner_of(project))
    for bundle in make_bundles(scenario, run_info(scenario), container_addresses(scenario, services), keys):
        write_bundle(bundle, folders[bundle.name])
        hand_over(folders[bundle.name], log_owner if bundle.name == "coordinator" else IMAGE_USER)
    return f"Wrote {len(keys)} bundles, with {len(keys) - len(kept)} new keys."


def _prepare_logs(logs: Path, user: User) -> User:
    """Docker makes a missing folder as root. Returns who will write the log."""
    logs.mkdir(exist_ok=True)
    if owner_of(logs.parent).uid == 0:
        os.chown(logs.parent, *user)
    # Root can open anybody's log, so nothing need run as root for its sake.
    writer = IMAGE_USER if user.uid == 0 and not _is_rootless() else user
    hand_over(logs, writer)
    return writer


def _is_rootless() -> bool:
    """Under rootless Docker, root in a container is the user outside."""
    return Path("/proc/self/uid_map").read_text().split()[:2] != ["0", "0"]
