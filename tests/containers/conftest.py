import os
import secrets
import shutil
import subprocess

import pytest

from tests.containers.engines import swarm_of
from tests.containers.support import call, succeeds
from tests.support import ROOT

_BUILT_FROM = ("byzobs", "sensor_node", "plant_sim", "deploy", "coordinator", "byzobs_lab", "examples")
_FILES = ("Dockerfile", ".dockerignore", "docker-compose.yml", "pyproject.toml", "constraints.txt", "README.md")


@pytest.fixture(scope="session")
def engine():
    if not succeeds("docker", "info"):
        pytest.skip("no Docker engine answers")


@pytest.fixture(scope="session")
def base(engine):
    """BYZOBS_BASE, or else the official image if it is here already, or else a local one. Nothing is pulled."""
    if (given := os.environ.get("BYZOBS_BASE", "local")) not in ("", "local"):
        return given
    if succeeds("docker", "image", "inspect", "python:3.11-slim"):
        return "python:3.11-slim"
    if os.getuid() or not shutil.which("debootstrap"):
        pytest.skip("no base image: pull python:3.11-slim, or run as root with debootstrap installed")
    return call("sh", ROOT / "deploy/containers/make-base.sh")


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    """The present source, as a fresh clone has it."""
    folder = tmp_path_factory.mktemp("clone")
    for name in _BUILT_FROM:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in _FILES:
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="session")
def image(base, clone):
    name = f"byzobs:test-{secrets.token_hex(4)}"
    call("sh", clone / "deploy/containers/build-image.sh", BYZOBS_BASE=base, BYZOBS_IMAGE=name)
    yield name
    # The layers under it stay, as the next build's cache.
    subprocess.run(["docker", "rmi", "--no-prune", name], capture_output=True)


@pytest.fixture(scope="session")
def hosts(image):
    with swarm_of(["hall", "shed", "roof"], image) as three:
        yield three
