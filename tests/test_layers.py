"""A node stays small. `make lint` checks that imports run one way."""

import subprocess
import sys


def test_the_node_command_imports_nothing_heavy():
    script = "import sys, byzobs.cli, sensor_node.commands, sensor_node.runtime.start\n"
    script += "import byzobs.scenario.tables.driver, sensor_node.drivers.mqtt, sensor_node.outputs.publisher\n"
    script += "print(*sys.modules)"
    loaded = set(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split())
    assert "zmq" in loaded
    assert not loaded & {"networkx", "matplotlib", "docker", "rich", "scipy.signal", "scipy.optimize", "sqlite3"}
    assert not loaded & {"h5py", "openpyxl", "scipy.io", "pymodbus"}
