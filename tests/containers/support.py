"""Driving Docker as a user does, and reading what the coordinator logs."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest

from byzobs.arrays import relative_errors
from byzobs.errors import InputError
from byzobs.runlog.reader import RunLog
from byzobs.wire.messages import STATUS_NAMES
from tests.support import wait_until

PATIENCE_S = 300
# The first test to run may have to make the base and build the image.
ON_DOCKER = [pytest.mark.system, pytest.mark.timeout(2400), pytest.mark.xdist_group("docker")]


def call(*command, cwd=None, **variables):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, cwd=cwd, env=os.environ | variables
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()


def succeeds(*command):
    return bool(shutil.which(command[0])) and subprocess.run(command, capture_output=True).returncode == 0


def compose_command():
    for command in (["docker", "compose"], ["docker-compose"]):
        if succeeds(*command, "version"):
            return command
    pytest.skip("Docker Compose is not installed")


def containers(*labels, docker=("docker",), stopped_too=True):
    filters = [f"--filter=label={label}" for label in labels]
    return call(*docker, "ps", "--quiet", f"--all={stopped_too}", *filters).split()


def inspect(container, docker=("docker",)):
    return json.loads(call(*docker, "inspect", container))[0]


def things_labelled(label):
    """Containers, networks and volumes."""
    listings = (call("docker", kind, "ls", "--quiet", f"--filter=label={label}") for kind in ("network", "volume"))
    return containers(label) + " ".join(listings).split()


def statuses(log, row):
    return {node: STATUS_NAMES[code] for node, code in zip(log.info.nodes, row.status, strict=True)}


def bound_ratios(row):
    """For each node, its error as a multiple of its bound, in the state where that is largest."""
    errors = abs(row.estimate_rows() - row.true_state())
    # A row in which every report came late has no bounds.
    return (errors / (row.bound_rows() if row.bounds else np.nan)).max(axis=1)


def tracking(log, row):
    """The nodes that say that they track, and are right."""
    if row.true_state() is None:
        return set()
    with np.errstate(invalid="ignore"):
        close = (
            bound_ratios(row) <= 1 if row.bounds else relative_errors(row.estimate_rows(), row.true_state()) < 1e-6
        )
    said = statuses(log, row)
    return {node for node, right in zip(log.info.nodes, close, strict=True) if right and said[node] == "tracking"}


def await_row(path, condition, what):
    """Wait for a row, logged from now on, for which `condition(log, row)` holds. Returns its step."""
    first_seen = []

    def look():
        try:
            with RunLog(path) as log:
                row = log.last_row()
                first_seen.extend([row.step] if row and not first_seen else [])
                return row and row.step > first_seen[0] and condition(log, row) and row.step
        except InputError:  # the coordinator has yet to make it
            return None

    return wait_until(look, what, PATIENCE_S)


def assert_within_bounds(path, nodes, first, last):
    """The bounds of these nodes held from step `first` to `last`, as closely as a bound promises under noise."""
    with RunLog(path) as log:
        chosen = [node in nodes for node in log.info.nodes]
        ratios = np.array([bound_ratios(row)[chosen] for row in log.rows(first, last + 1) if row.truth])
    reported = ratios[~np.isnan(ratios)]
    print(
        f"{len(ratios)} steps: {np.mean(reported <= 1):.2%} within the bound, at most {reported.max():.2f} times"
    )
    assert reported.size > 0.8 * ratios.size
    assert np.mean(reported <= 1) >= 0.97 and reported.max() < 2
