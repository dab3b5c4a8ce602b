"""A Compose file: the whole network on one engine. It holds no key, so it can be committed."""

import os
from pathlib import Path

from byzobs.scenario.devices import connecting_nodes
from byzobs.scenario.model import Scenario
from deploy.containers.services import PROCESS_LABEL, require_containable, role_command, service_names, slug
from deploy.containers.writers.confinement import (
    ENVIRONMENT,
    INSIDE,
    WITH_A_WAY_OUT,
    confined,
    with_room_for_an_fmu,
)
from deploy.containers.writers.scenario_files import scenario_mounts
from deploy.containers.writers.yaml_text import MERGE, Block, as_yaml, literal

_COMMENT = """\
# Written by `byzobs compose`. Change the scenario and write it again, and do not edit it.
#
#   docker compose up         start; the live page is on 127.0.0.1:8050, and the log in {logs}
{token}#   docker compose down -v    remove everything but the log, the keys too
#
# To compare with plain averaging: docker compose down, and then BYZOBS_FILTER=mean docker compose up
"""
_TOKEN_LINE = "#   docker compose logs live  print the page's address with the token that its buttons need\n"
_CHECKOUT = Path(__file__).resolve().parents[3]
# Compose 1 passes an unset variable as an empty one, so the Dockerfile's default base is repeated.
_BUILD_ARGUMENTS = {
    "BYZOBS_BASE": "${BYZOBS_BASE:-python:3.11-slim}",
    "BYZOBS_EXTRAS": "${BYZOBS_EXTRAS:-}",
    "PIP_INDEX_URL": "${PIP_INDEX_URL:-}",
    "PIP_EXTRA_INDEX_URL": "${PIP_EXTRA_INDEX_URL:-}",
}
_AFTER_PROVISION = {"provision": {"condition": "service_completed_successfully"}}
_AS_LOG_OWNER: Block = {
    "user": "0:0",
    "cap_add": ["KILL", "SETGID", "SETUID"],  # with KILL, init can pass SIGTERM on to the other user
    "entrypoint": [*INSIDE, "as-owner", "/runs"],
}
# `docker compose exec coordinator` runs as root, and `inject` and `status` need the other user's key and socket.
_COORDINATOR = {
    **_AS_LOG_OWNER,
    "cap_add": ["DAC_OVERRIDE", *_AS_LOG_OWNER["cap_add"]],
    "environment": ENVIRONMENT | {"STATE_DIRECTORY": "/control"},
}
_CONTROL_VOLUME = "control:/control"
# A process holds this lock for as long as it lives, which tells `provision` that the network is running.
_HOLDING_BUNDLE = ["flock", "--shared", "--no-fork", "/bundle"]
_SELDOM = {"interval": "30s"}  # each check starts a process, and one host runs them all
_PAGE_ANSWERS = "from urllib.request import *; build_opener(ProxyHandler({})).open('http://127.0.0.1:8050/health')"


def compose_text(scenario: Scenario, scenario_file: Path, folder: Path) -> str:
    """The file's paths are relative to `folder`, where it is to be saved."""
    require_containable(scenario, one_host=True)
    names = service_names(scenario)
    logs = f"runs/{slug(scenario_file.stem)}"
    shared = confined(
        pull_policy="never", security_opt=["no-new-privileges:true"], tmpfs=["/tmp"], healthcheck=_SELDOM
    )
    services = {
        "provision": _provision(scenario_file, folder.resolve(), logs, list(names.values())),
        "live": _live(logs, scenario.run.injectable),
        **{service: _process(name, service, logs, scenario.run.steps is None) for name, service in names.items()},
    }
    if "plant" in services:
        services["plant"] = with_room_for_an_fmu(services["plant"], scenario)
    connecting = connecting_nodes(scenario)
    for node in connecting:
        services[names[node]] |= WITH_A_WAY_OUT
    # Last to start and first to stop, so that the log does not end with everyone down.
    services["coordinator"]["depends_on"] = _AFTER_PROVISION | {
        service: {"condition": "service_started"} for service in names.values() if service != "coordinator"
    }
    volumes = ["control", *(f"{service}-bundle" for service in names.values())]
    volumes += [f"{names[node]}-state" for node in scenario.network.names]
    document = {
        "x-confined": shared,
        "services": {name: {MERGE: shared, **service} for name, service in services.items()},
        "networks": {"sensors": {"internal": True}, "page": {}} | ({"outside": {}} if connecting else {}),
        "volumes": {name: {} for name in volumes},
    }
    return as_yaml(_COMMENT.format(logs=logs, token=_TOKEN_LINE * scenario.run.injectable), document)


def _provision(scenario_file: Path, folder: Path, logs: str, services: list[str]) -> Block:
    """The only container that sees every key. It has no network, and ends before the others start."""
    mounts = scenario_mounts(scenario_file)
    files = [
        {"type": "bind", "source": _relative(file, folder), "target": literal(inside), "read_only": True}
        for inside, file in mounts.items()
    ]
    build = {"context": _relative(_CHECKOUT, folder), "args": _BUILD_ARGUMENTS}
    return {
        **({"build": build} if (_CHECKOUT / "Dockerfile").is_file() else {}),
        "entrypoint": INSIDE,
        "command": ["provision", literal(next(iter(mounts))), f"/{logs}"],
        "environment": {"BYZOBS_FILTER": "${BYZOBS_FILTER:-}"},
        "user": "0:0",
        "cap_add": ["CHOWN", "DAC_OVERRIDE"],
        "network_mode": "none",
        "healthcheck": {"disable": True},
        "volumes": [
            *files,
            "./:/project:ro",
            "./runs:/runs",
            _CONTROL_VOLUME,
            *(f"{service}-bundle:/bundles/{service}" for service in services),
        ],
    }


def _live(logs: str, injectable: bool) -> Block:
    """It holds no key. Its buttons reach the coordinator through a socket in a volume."""
    return {
        **_AS_LOG_OWNER,
        "command": [
            "live",
            "/runs",
            "--host",
            "0.0.0.0",
            "--port",
            "8050",
            *["--control", "/control"] * injectable,
        ],
        "depends_on": _AFTER_PROVISION,
        "restart": "unless-stopped",
        "networks": ["page"],
        "ports": ["127.0.0.1:${BYZOBS_PORT:-8050}:8050"],
        "healthcheck": {"test": ["CMD", "python3", "-c", _PAGE_ANSWERS], **_SELDOM},
        "volumes": [f"./{logs}:/runs", *[f"{_CONTROL_VOLUME}:ro"] * injectable],
    }


def _process(name: str, service: str, logs: str, endless: bool) -> Block:
    own = {"coordinator": [f"./{logs}:/runs", _CONTROL_VOLUME], "plant": []}.get(name, [f"{service}-state:/state"])
    # A coordinator that exits with a bad verdict has not crashed, and must not begin another run.
    restart = "unless-stopped" if endless else "no" if name == "coordinator" else "on-failure"
    settings: Block = _COORDINATOR if name == "coordinator" else {"entrypoint": ["byzobs"]}
    return {
        **settings,
        "entrypoint": [*_HOLDING_BUNDLE, *settings["entrypoint"]],
        "command": role_command(name, "/bundle"),
        "labels": {PROCESS_LABEL: literal(name)},
        "depends_on": _AFTER_PROVISION,
        "restart": restart,
        "networks": ["sensors"],
        "volumes": [f"{service}-bundle:/bundle:ro", *own],
    }


def _relative(path: Path, folder: Path) -> str:
    relative = os.path.relpath(path.resolve(), folder)
    return literal(relative if relative == "." or relative.split("/")[0] == ".." else f"./{relative}")
