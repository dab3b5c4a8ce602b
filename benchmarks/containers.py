"""A generated testbed of 30 sensors under Compose: whether it tracks, its memory, and the image's size.

Run as `python -m benchmarks.containers`, after `make image`.
"""

import os
import secrets
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Sequence
from pathlib import Path
from statistics import median

import docker
import tomli_w

from byzobs.errors import InputError
from byzobs.runlog.reader import RunLog
from byzobs.runlog.summary import Summary
from byzobs.terminal import print_table
from byzobs.wire.messages import Status
from deploy.containers.engine.connection import connect, find_image
from deploy.containers.services import DEFAULT_IMAGE, IMAGE_VARIABLE, PROCESS_LABEL

SENSORS = 30
PERIOD_S = 0.5
STEPS = 60
_PATIENCE_S = 900


def write_testbed(folder: Path) -> None:
    def byzobs(*arguments: str) -> None:
        subprocess.run([sys.executable, "-m", "byzobs", *arguments], cwd=folder, check=True, capture_output=True)

    byzobs("generate", "--nodes", str(SENSORS), "--out", "generated.toml")
    scenario = tomllib.loads((folder / "generated.toml").read_text())
    (folder / "thirty.toml").write_text(tomli_w.dumps(scenario | {"run": {"period": PERIOD_S, "endless": True}}))
    byzobs("compose", "thirty.toml", "--out", "docker-compose.yml")


def await_steps(path: Path) -> tuple[Summary, float]:
    """The run once it tracks with STEPS or more logged, and the share of its reports that came."""
    deadline_s = time.monotonic() + _PATIENCE_S
    while time.monotonic() < deadline_s:
        time.sleep(1)
        try:
            with RunLog(path) as log:
                if (summary := log.summary()).steps >= STEPS and summary.verdict == "tracking":
                    came = sum(code != Status.DOWN for row in log.rows(0, summary.steps) for code in row.status)
                    return summary, came / (summary.steps * SENSORS)
        except InputError:  # the coordinator has yet to make it
            continue
    raise SystemExit(f"The testbed did not track within {_PATIENCE_S} s.")


def memory_mib(client: docker.DockerClient, project: str) -> dict[str, tuple[float, float]]:
    """For each service: its own pages, and what `docker stats` shows, which adds the files that it read first."""
    found = {}
    for container in client.containers.list(filters={"label": f"com.docker.compose.project={project}"}):
        memory = client.api.stats(str(container.id), stream=False, one_shot=True)["memory_stats"]
        pages = memory["stats"]  # named differently under cgroups 1 and 2
        own = pages.get("total_rss", pages.get("anon"))
        shown = memory["usage"] - pages.get("total_inactive_file", pages.get("inactive_file"))
        found[container.labels.get(PROCESS_LABEL, "live")] = own / 2**20, shown / 2**20
    return found


def show_memory(memory: dict[str, tuple[float, float]]) -> None:
    def row(name: str, figures: Sequence[float]) -> list[str]:
        return [name, *(f"{figure:.0f}" for figure in figures)]

    others = ("plant", "coordinator", "live")
    sensors = list(zip(*(figures for name, figures in memory.items() if name not in others), strict=True))
    rows = [
        row("sensor, median", [median(column) for column in sensors]),
        row("sensor, largest", [max(column) for column in sensors]),
        *(row(name, memory[name]) for name in others),
        row("all", [sum(column) for column in zip(*memory.values(), strict=True)]),
    ]
    print_table(["container", "own memory, MiB", "docker stats, MiB"], rows)


def main() -> None:
    try:
        client = connect()
        image = client.images.get(find_image(client, os.environ.get(IMAGE_VARIABLE) or DEFAULT_IMAGE))
    except InputError as error:
        raise SystemExit(str(error)) from None
    project = f"byzobs-bench-{secrets.token_hex(4)}"
    has_v2 = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
    compose = [*(["docker", "compose"] if has_v2 else ["docker-compose"]), "--project-name", project]
    with tempfile.TemporaryDirectory() as scratch:
        write_testbed(Path(scratch))
        variables = os.environ | {"BYZOBS_PORT": "0", "COMPOSE_HTTP_TIMEOUT": str(_PATIENCE_S)}
        try:
            subprocess.run([*compose, "up", "--detach"], cwd=scratch, env=variables, check=True)
            summary, share = await_steps(Path(scratch, "runs/thirty/run-1.db"))
            memory = memory_mib(client, project)
        finally:
            subprocess.run([*compose, "down", "--volumes"], cwd=scratch, env=variables)
    print(f"{summary.message}\nWorst error {summary.worst_error:.1e}; {share:.2%} of the reports came.")
    show_memory(memory)
    base_bytes = image.history()[-1]["Size"]
    print(f"Image: {image.attrs['Size'] / 1e6:.0f} MB, of which the bottom layer is {base_bytes / 1e6:.0f} MB.")


if __name__ == "__main__":
    main()
