"""Imports run one way, and a node stays small."""

import re
import subprocess
import sys

import pytest

from tests.support import ROOT

MAY_IMPORT = {
    "byzobs": set(),
    "sensor_node": {"byzobs"},
    "plant_sim": {"byzobs"},
    "deploy": {"byzobs", "sensor_node", "plant_sim"},
    "coordinator": {"byzobs", "sensor_node", "plant_sim", "deploy"},
}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_below_it(package):
    sources = "\n".join(path.read_text() for path in (ROOT / package).rglob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) (\w+)", sources, re.MULTILINE))
    assert imported & MAY_IMPORT.keys() - {package} <= MAY_IMPORT[package]


def test_the_node_command_imports_nothing_heavy():
    script = "import sys, byzobs.cli, sensor_node.commands, sensor_node.runtime.start; print(*sys.modules)"
    loaded = set(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split())
    assert "zmq" in loaded
    assert not loaded & {"networkx", "matplotlib", "docker", "rich", "scipy.signal", "scipy.optimize", "sqlite3"}
