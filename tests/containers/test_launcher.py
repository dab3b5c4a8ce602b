"""`byzobs run --launcher docker` on a real engine."""

import json
import re
import signal
import subprocess
import time

import pytest

from byzobs.runlog.reader import RunLog
from tests.containers.closed_loop import write_closed_loop
from tests.containers.support import ON_DOCKER, PATIENCE_S, await_row, call, things_labelled, tracking
from tests.support import BYZOBS, CASES, byzobs, byzobs_json, exported, wait_until

pytestmark = ON_DOCKER
SEVEN_NODES = CASES / "seven-nodes.toml"


@pytest.fixture(autouse=True)
def on_the_test_image(image, monkeypatch):
    monkeypatch.setenv("BYZOBS_IMAGE", image)
    before = set(things_labelled("byzobs.run"))
    yield
    wait_until(lambda: set(things_labelled("byzobs.run")) <= before, "nothing to be left", PATIENCE_S)


def seven_nodes_with(folder, faults="", run="steps = 40"):
    path = folder / "scenario.toml"
    path.write_text(SEVEN_NODES.read_text().replace("steps = 40", f"{run}\n{faults}"))
    return path


def steady_seven_nodes(folder, faults, run):
    """The plant stands still, so a run can be long."""
    path = seven_nodes_with(folder, faults, run)
    path.write_text(path.read_text().replace("[[2.0]]", "[[1.0]]").replace("[[1.5]]", "[[0.9]]"))
    return path


def fault(kind, node, start, stop, more=""):
    return f'[[fault]]\nkind = "{kind}"\nnodes = [{node}]\nstart = {start}\nstop = {stop}\n{more}\n'


def run_on(launcher, scenario, log):
    return byzobs_json("run", scenario, "--launcher", launcher, "--out", log, timeout=2 * PATIENCE_S)


class EngineEvents:
    """What the engine itself saw happen. Its history is short, so they are read as they come."""

    def __init__(self, file):
        self._file = file
        with file.open("w") as out:
            command = ["docker", "events", f"--since={time.time()}", "--format={{json .}}"]
            self._reader = subprocess.Popen(command, stdout=out)

    def stop(self):
        self._reader.terminate()
        self._reader.wait()

    def of(self, process):
        events = [json.loads(line) for line in self._file.read_text().splitlines()]
        [container] = {
            event["Actor"]["ID"]
            for event in events
            if "byzobs.run" in (labels := event["Actor"]["Attributes"]) and labels["byzobs.process"] == process
        }
        return " ".join(
            event["Action"]
            for event in events
            if container in (event["Actor"]["ID"], event["Actor"]["Attributes"].get("container"))
        )


@pytest.fixture
def events(tmp_path):
    watcher = EngineEvents(tmp_path / "events")
    yield watcher
    watcher.stop()


def test_seven_nodes_gives_the_numbers_of_processes(tmp_path):
    summary = run_on("docker", SEVEN_NODES, tmp_path / "docker.db")
    run_on("process", SEVEN_NODES, tmp_path / "process.db")
    assert summary["verdict"] == "tracking"
    assert len({node["pid"] for node in summary["nodes"].values()}) == 7
    assert exported(tmp_path / "docker.db") == exported(tmp_path / "process.db")


def test_a_closed_loop_gives_the_numbers_of_processes(tmp_path):
    scenario = write_closed_loop(tmp_path)
    summary = run_on("docker", scenario, tmp_path / "docker.db")
    run_on("process", scenario, tmp_path / "process.db")
    assert (summary["verdict"], summary["warnings"]) == ("tracking", [])
    assert exported(tmp_path / "docker.db") == exported(tmp_path / "process.db")
    with RunLog(tmp_path / "docker.db") as log:
        assert log.last_row().true_state() == pytest.approx([2], abs=1e-3)


def test_kills_and_pauses_strike_containers_and_give_the_numbers_of_processes(tmp_path, events):
    faults = fault("kill", 4, 5, 9) + fault("pause", 5, 12, 15) + fault("kill", 7, 18, 20, "wipe = true")
    scenario = seven_nodes_with(tmp_path, faults)
    assert run_on("docker", scenario, tmp_path / "docker.db")["verdict"] == "tracking"
    run_on("process", scenario, tmp_path / "process.db")
    assert exported(tmp_path / "docker.db") == exported(tmp_path / "process.db")
    assert "kill" in events.of("4").split("start")[1] and events.of("4").count("start") == 2
    assert "pause unpause" in events.of("5")


def test_a_partition_unplugs_the_container_even_while_it_is_killed(tmp_path, events):
    faults = fault("partition", 7, 5, 10) + fault("partition", 6, 14, 20) + fault("kill", 6, 16, 18)
    summary = run_on("docker", seven_nodes_with(tmp_path, faults), tmp_path / "run.db")
    down = [(row["node"], int(row["step"])) for row in exported(tmp_path / "run.db") if row["status"] == "down"]
    assert down == [("7", step) for step in range(5, 10)] + [("6", step) for step in range(14, 20)]
    assert summary["verdict"] == "tracking"
    assert re.search(r"start( disconnect)+ connect", events.of("7"))


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_real_time_faults_heal_and_any_ending_leaves_nothing(tmp_path, ending):
    faults = fault("kill", 4, 10, 30) + fault("pause", 5, 10, 30) + fault("partition", 7, 10, 30)
    heals = ending == signal.SIGINT
    scenario = steady_seven_nodes(tmp_path, faults if heals else "", "period = 0.1\nendless = true")
    log, before = tmp_path / "run.db", set(things_labelled("byzobs.run"))
    with subprocess.Popen([*BYZOBS, "run", scenario, "--launcher", "docker", "--out", log]) as run:
        try:
            await_row(log, lambda log, row: row.step > 30 * heals and tracking(log, row) == set("234567"), "all")
            assert len(set(things_labelled("byzobs.run")) - before) == 9
        finally:
            run.send_signal(ending)
    if heals:
        assert run.returncode == 130
        assert set(things_labelled("byzobs.run")) <= before
        assert {row["node"] for row in exported(log) if row["status"] == "down"} >= set("457")


def test_a_container_that_cannot_start_its_role_ends_the_run_with_its_output(tmp_path, image, monkeypatch):
    stub = call("docker", "create", "--entrypoint=sh", image)
    try:
        broken = call("docker", "commit", '--change=ENTRYPOINT ["sh", "-c", "echo no such role; exit 3"]', stub)
    finally:
        call("docker", "rm", stub)
    monkeypatch.setenv("BYZOBS_IMAGE", broken)
    try:
        done = byzobs("run", SEVEN_NODES, "--launcher", "docker", "--out", tmp_path / "run.db")
    finally:
        call("docker", "rmi", "--no-prune", broken)
    assert done.returncode == 1
    assert ": no such role" in done.stderr and "ended with code 3" in done.stderr


def test_no_image_is_one_sentence(tmp_path, monkeypatch):
    monkeypatch.setenv("BYZOBS_IMAGE", "byzobs:never-built")
    done = byzobs("run", SEVEN_NODES, "--launcher", "docker", "--out", tmp_path / "run.db")
    [sentence] = done.stderr.splitlines()
    assert done.returncode == 2 and "make image" in sentence and ". " not in sentence
    assert not (tmp_path / "run.db").exists()
