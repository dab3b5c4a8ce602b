"""What each way of breaking the protocol costs a regular node and the coordinator, at 20 Hz."""

import json
import signal
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import psutil

from byzobs.terminal import print_table
from tests.processes import Processes, wait_for_step
from tests.support import ROOT, byzobs
from tests.wire.hostile import ATTACKS, LIAR, SCENARIO, VICTIM

SECONDS = 10


def peak_mb(process: subprocess.Popen[str]) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def trial(attack: str, folder: Path) -> list[str]:
    (folder / "s.toml").write_text(SCENARIO)
    bundles, log = folder / "bundles", folder / "run.db"
    byzobs("provision", folder / "s.toml", "--out", bundles).check_returncode()
    with closing(Processes(folder)) as processes:
        nodes = {name: processes.start("node", bundles / name) for name in "12345"}
        processes.start("plant", bundles / "plant")
        coordinator = processes.start("coordinate", bundles / "coordinator", "--out", log, "--json")
        wait_for_step(log, 20)
        watched = nodes[VICTIM], coordinator
        before = [psutil.Process(process.pid).memory_info().rss / 2**20 for process in watched]
        nodes[LIAR].kill()
        command = [sys.executable, "-m", "tests.wire.hostile", str(bundles / LIAR), attack, str(SECONDS)]
        subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
        growth = [peak_mb(process) - rss for process, rss in zip(watched, before, strict=True)]
        coordinator.send_signal(signal.SIGINT)
        summary = json.loads(coordinator.communicate()[0])
    missed = sum(node["missed_ticks"] for node in summary["nodes"].values() if node["role"] == "regular")
    return [
        attack,
        summary["verdict"],
        f"{missed} in {summary['steps']} steps",
        *(f"{mb:.1f} MB" for mb in growth),
    ]


def main() -> None:
    rows = []
    for attack in sys.argv[1:] or ATTACKS:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(trial(attack, Path(folder)))
    print_table(["attack", "verdict", "ticks missed by regular nodes", "victim grew", "coordinator grew"], rows)


if __name__ == "__main__":
    main()
