import subprocess

import pytest
from click.testing import CliRunner

from byzobs import simulate
from byzobs.cli import main
from byzobs.scenario.load import load_scenario
from tests.report.logs import SEVEN_NODES
from tests.support import BYZOBS


@pytest.fixture(scope="session")
def seven_nodes(tmp_path_factory):
    """The logs of the paper's simulation, by filter."""
    folder = tmp_path_factory.mktemp("seven-nodes")
    logs = {name: folder / f"{name}.db" for name in ("mean", "lfre")}
    for name, log in logs.items():
        simulate(load_scenario(SEVEN_NODES).varied(filter=name), out=log)
    return logs


@pytest.fixture
def command():
    """Runs byzobs in this process, which saves loading matplotlib each time."""

    def invoke(*arguments, exit_code=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == exit_code, result.output
        return result.output

    return invoke


@pytest.fixture
def report(command, tmp_path):
    """Writes a page, and returns its path."""

    def write(*arguments):
        command("report", *arguments, "--out", tmp_path / "page.html")
        return tmp_path / "page.html"

    return write


@pytest.fixture
def start():
    """Starts a byzobs command, and ends it with the test."""
    processes = []

    def launch(*arguments, prefix=()):
        line = [*prefix, *BYZOBS, *map(str, arguments)]
        processes.append(subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True))
        return processes[-1]

    yield launch
    for process in processes:
        process.terminate()
        assert "Traceback" not in process.communicate(timeout=60)[1]


@pytest.fixture
def serve(start):
    """Starts `byzobs live` on a free port, and returns the process and its URL."""

    def launch(*arguments, prefix=()):
        server = start("live", *arguments, "--port", 0, prefix=prefix)
        line = server.stdout.readline()
        assert line.startswith("Live page: "), server.stderr.read()
        return server, line.split()[-1]

    return launch
