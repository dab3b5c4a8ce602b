"""`run` for Python programs."""

from byzobs.runlog.result import PathLike, Result, collect, log_path
from byzobs.scenario.model import Scenario
from coordinator.runs import run_scenario


def run(
    scenario: Scenario | PathLike, *, out: PathLike | None = None, history: bool = True, launcher: str = "process"
) -> Result:
    """As `simulate`, with a process (or with launcher="docker" a container) a node, over real sockets."""
    return collect(
        scenario, history, lambda loaded, watchers: run_scenario(loaded, log_path(out), launcher, watchers)
    )
