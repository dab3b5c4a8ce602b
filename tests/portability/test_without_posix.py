"""The commands for design and simulation, in a Python that lacks what Windows lacks."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from byzobs import cli
from tests.support import BYZOBS, CASES

SITE = Path(__file__).with_name("site")


def without_posix(folder, *command):
    path = os.pathsep.join(filter(None, [str(SITE), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path}
    done = subprocess.run(
        list(map(str, command)), cwd=folder, env=environment, capture_output=True, text=True, timeout=150
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


@pytest.mark.slow
def test_from_a_recording_to_a_report_and_from_a_model_to_chaos(tmp_path):
    random = np.random.default_rng(0)
    readings = 20 + random.normal(0, 0.05, (300, 1)).cumsum(0) + random.normal(0, 0.2, (300, 4))
    np.savetxt(tmp_path / "log.csv", readings, "%.3f", ",", header="a,b,c,d", comments="")
    for arguments in [
        ("fit", "log.csv", "--columns", "a,b,c,d", "--out", "fitted.toml"),
        ("check", "fitted.toml"),
        ("simulate", "fitted.toml", "--out", "run.db"),
        ("export", "run.db"),
        ("report", "run.db", "--out", "run.html"),
        ("prove", CASES / "pair-cut.toml"),
        ("repair", CASES / "pair-cut.toml", "--out", "repaired.toml"),
        ("chaos", "repaired.toml", "--campaigns", 4, "--jobs", 2, "--no-table", "--out", "chaos"),
    ]:
        done = without_posix(tmp_path, *BYZOBS, *arguments)
        assert done.returncode == 0, f"{arguments}\n{done.stdout}\n{done.stderr}"
    assert "<svg" in (tmp_path / "run.html").read_text()
    done = without_posix(tmp_path, *BYZOBS, "chaos", "repaired.toml", "--sockets", "--out", "sockets")
    assert (done.returncode, "needs Linux" in done.stderr) == (2, True), done.stderr


def test_every_command_loads_or_says_in_one_line_that_it_needs_linux(tmp_path):
    program = """
import json, os
from click.testing import CliRunner
from byzobs import cli, make_scenario, simulate
assert not hasattr(os, "fork")
simulate(make_scenario([[1.0]], [(1, 2)], {1: [[1.0]]}, f=0, steps=3), out="run.db")
results = {name: CliRunner().invoke(cli.main, [name, "--help"], catch_exceptions=False) for name in cli._COMMANDS}
print(json.dumps({name: result.stderr for name, result in results.items() if result.exit_code}))
"""
    done = without_posix(tmp_path, sys.executable, "-c", program)
    refused = json.loads(done.stdout)
    assert not refused.keys() & {
        "init",
        "check",
        "simulate",
        "fit",
        "chaos",
        "prove",
        "report",
        "export",
        "repair",
    }
    assert refused.keys() >= {"run", "node", "fleet"}
    assert all("needs Linux" in text and text.count("\n") == 1 for text in refused.values())


def test_on_macos_only_what_forks_is_refused(monkeypatch):
    monkeypatch.setattr(cli, "log_to_standard_error", lambda: None)
    assert CliRunner().invoke(cli.main, ["watch", "--help"]).exit_code == 0
    monkeypatch.setattr(sys, "platform", "darwin")
    assert CliRunner().invoke(cli.main, ["watch", "--help"]).exit_code == 0
    refused = CliRunner().invoke(cli.main, ["run", "--json"])
    assert (refused.exit_code, json.loads(refused.stdout)["error"][:25]) == (2, "`byzobs run` needs Linux.")
