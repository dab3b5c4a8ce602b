"""Nodes on Debian's arm64 Python under qemu-user, with the wheels that a Raspberry Pi is sent."""

import json
import platform
import subprocess
import zipfile
from contextlib import ExitStack

import numpy as np
import pytest
from numpy.linalg import norm

from byzobs.runlog.reader import RunLog
from deploy.fleet.wheels import pack_byzobs
from tests.fleet.lab.debian import arm64_python, require, sh
from tests.support import CASES, byzobs

pytestmark = [pytest.mark.system, pytest.mark.arm64, pytest.mark.timeout(1800)]


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    if platform.machine() != "x86_64":
        pytest.skip("the other nodes must be x86-64")
    require("qemu-aarch64-static")
    root, folder = arm64_python(), tmp_path_factory.mktemp("arm64")
    done = byzobs("fleet", "wheels", "--out", folder / "wheels", timeout=900)
    assert done.returncode == 0, done.stderr
    pack_byzobs(folder / "wheels")
    for wheel in folder.glob("wheels/*.whl"):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(folder / "site")
    # The processor of a Raspberry Pi 4.
    qemu = ["qemu-aarch64-static", "-cpu", "cortex-a72", "-L", root, root / "usr/bin/python3.11", "-S", "-P"]
    return ["env", "-i", f"PYTHONHOME={root}/usr", f"PYTHONPATH={folder}/site", sh("which", qemu[0]), *qemu[1:]]


def test_arm64_nodes_among_x86_ones_give_the_same_estimates(python, tmp_path, processes):
    assert sh(*python, "-c", "import platform, numpy; print(platform.machine())") == "aarch64"
    scenario, bundles = CASES / "mixed-spectrum.toml", tmp_path / "bundles"
    assert byzobs("provision", scenario, "--out", bundles).returncode == 0
    assert byzobs("simulate", scenario, "--out", tmp_path / "x86.db").returncode == 0
    # Emulation is slow, and a node that missed a lock-step deadline would be left behind.
    for path in bundles.glob("*/bundle.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"deadline_s": 120}))
    manifests = {path.parent.name: json.loads(path.read_text()) for path in bundles.glob("[0-9]*/bundle.json")}
    regular = sorted(name for name, manifest in manifests.items() if not manifest["spec"]["faults"])
    # One designs an observer with arm64's LAPACK, and is a parent of x86 nodes. The other only filters.
    emulated = {next(n for n in regular if ("plant" in manifests[n]["contacts"]) == fed) for fed in (True, False)}

    with ExitStack() as stack:
        for name in emulated:
            node = stack.enter_context(subprocess.Popen([*python, "-m", "byzobs", "node", bundles / name]))
            stack.callback(node.kill)
        for name in manifests.keys() - emulated:
            processes.start("node", bundles / name)
        processes.start("plant", bundles / "plant")
        command = ["coordinate", bundles / "coordinator", "--out", tmp_path / "mixed.db", "--wait", "900"]
        done = byzobs(*command, timeout=1200)
        assert done.returncode == 0, done.stdout + done.stderr

    with RunLog(tmp_path / "mixed.db") as mixed, RunLog(tmp_path / "x86.db") as x86:
        rows = list(zip(mixed.rows(), x86.rows(), strict=True))
    assert all((ours.step, ours.status) == (theirs.step, theirs.status) for ours, theirs in rows)
    gaps = np.array([norm(ours.estimate_rows() - theirs.estimate_rows(), axis=1).max() for ours, theirs in rows])
    sizes = np.array([max(1, norm(theirs.true_state())) for _, theirs in rows])
    print(f"nodes {sorted(emulated)} on arm64; the largest relative difference is {(gaps / sizes).max():.1e}")
    # The plant is unstable, and ends where neighbouring floats are further apart than 1e-9.
    assert (gaps / sizes).max() < 1e-9
    assert gaps[sizes < 1e4].max() < 1e-9
