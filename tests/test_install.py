"""Installed outside the checkout, `byzobs run` works."""

import json
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = [pytest.mark.system, pytest.mark.timeout(900), pytest.mark.xdist_group("install")]


def built_wheel(folder):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT], check=True, capture_output=True
    )
    return next(folder.glob("*.whl"))


def git_url(_):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [built_wheel, git_url])
def test_the_packaged_scenario_runs(tmp_path, source):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    pip = [tmp_path / "venv/bin/pip", "install", "--quiet", "--no-compile", "-c", ROOT / "constraints.txt"]
    subprocess.run([*pip, source(tmp_path)], check=True)
    # A user's own folder of this name must not shadow ours.
    (tmp_path / "deploy").mkdir()
    (tmp_path / "deploy/__init__.py").write_text("raise ImportError")
    done = subprocess.run(
        [tmp_path / "venv/bin/byzobs", "run", "--json"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["verdict"] == "tracking"
