"""What the Compose file's `provision` service does at each start. Keys are made only at the first."""

import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from byzobs.bundle.format import KEY_FILE, MANIFEST_FILE, read_keys, write_bundle
from byzobs.errors import InputError, listed
from byzobs.wire.transport.keys import KeyPair
from deploy.containers.users import IMAGE_USER, User, hand_over, owner_of

_RESTART_ALL = "run `docker compose down` and then `docker compose up`"
_SWITCH_FILE = "coordinator/filter.txt"  # what BYZOBS_FILTER was when the bundles were written


def prepare_testbed(
    scenario_file: Path, volumes: Path, logs: Path, project: Path, control: Path, switch: str = ""
) -> str:
    """Write the bundles, unless the network is running. Returns a line that says what was done.

    `volumes` has one folder per service of the Compose file. `control`, if it exists, is for the coordinator's
    control socket. `switch` is BYZOBS_FILTER: unless it is empty, it replaces the scenario's filter.
    """
    folders = sorted(volumes.iterdir())
    with _locked(folders) as running:
        if not running:
            return _write_bundles(scenario_file, volumes, _prepare_logs(logs, owner_of(project)), control, switch)
    # Compose v2 runs this service again to start any one sensor. That sensor alone must not get a new scenario.
    if new := [folder.name for folder in folders if not (folder / MANIFEST_FILE).exists()]:
        raise InputError(f"{listed(new)} cannot join while the network is running. To add it, {_RESTART_ALL}.")
    before = (volumes / _SWITCH_FILE).read_text() if (volumes / _SWITCH_FILE).exists() else ""
    if switch != before:
        raise InputError(
            f"BYZOBS_FILTER is '{switch}', but the running network was started with '{before}'. "
            f"To switch, {_RESTART_ALL}."
        )
    return f"The network is running, so its bundles stay as they are. To use a changed scenario, {_RESTART_ALL}."


@contextmanager
def _locked(folders: Iterable[Path]) -> Iterator[bool]:
    """Keep every service from starting. Yields True if one already runs, and so holds a lock on its bundle."""
    with ExitStack() as stack:
        running = False
        for folder in folders:
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                running = True
                break
        yield running


def _write_bundles(scenario_file: Path, volumes: Path, log_owner: User, control: Path, switch: str) -> str:
    # Imported here, so that starting one sensor of a running network does not wait for SciPy.
    from byzobs.runlog.header import run_info
    from byzobs.scenario.load import FILTERS
    from byzobs.scenario.options import load_with_filter
    from deploy.bundles import make_bundles
    from deploy.containers.services import container_addresses, require_containable, service_names

    if switch and switch not in FILTERS:
        raise InputError(f"BYZOBS_FILTER is '{switch}'. Unset it, or choose from {listed(FILTERS)}.")
    scenario = load_with_filter(scenario_file, switch)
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
    for bundle in make_bundles(scenario, run_info(scenario), container_addresses(scenario, services), keys):
        write_bundle(bundle, folders[bundle.name])
        hand_over(folders[bundle.name], log_owner if bundle.name == "coordinator" else IMAGE_USER)
    (volumes / _SWITCH_FILE).write_text(switch)
    if control.is_dir():
        hand_over(control, log_owner)
    return f"Wrote {len(keys)} bundles, with {len(keys) - len(kept)} new keys."


def _prepare_logs(logs: Path, user: User) -> User:
    """Give the log's folder to `user`, since Docker makes a missing one as root. Returns who will write the log.

    A folder that is shared with a virtual machine may refuse a new owner (Colima, Rancher Desktop) or ignore it
    (Docker Desktop). The coordinator runs as whoever owns the folder in the end.
    """
    try:
        logs.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The log's folder {logs.name} cannot be made in runs/ ({error.strerror}). "
            "Keep the project in a folder that Docker may write."
        ) from None
    with suppress(OSError):
        if owner_of(logs.parent).uid == 0:
            os.chown(logs.parent, *user)
    with suppress(OSError):
        # Root can open anybody's log, so nothing need run as root for its sake.
        hand_over(logs, IMAGE_USER if user.uid == 0 and not _is_rootless() else user)
    return owner_of(logs)


def _is_rootless() -> bool:
    """Under rootless Docker, root in a container is the user outside."""
    return Path("/proc/self/uid_map").read_text().split()[:2] != ["0", "0"]
