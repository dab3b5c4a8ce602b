"""`run` for Python programs."""

from byzobs.runlog.result import PathLike, Result, collect, log_path
from byzobs.scenario.model import Scenario
from coordinator.runs import run_scenario


def run(
    scenario: Scenario | PathLike, *, out: PathLike | None = None, history: bool = True, launcher: str = "process"
) -> Result:
    """Run a scenario over real sockets, with one process per node. In lock-step the numbers equal `simulate`'s.

    scenario: a Scenario, or the path of a scenario file.
    out: the run log to write. An existing file is never overwritten. By default there is no log.
    history: if False, the result holds only the last step, which saves memory in a long run.
    launcher: "process", or "docker" for one container per node.

    Returns a Result, with the summary, and the estimates, bounds and statuses as arrays.
    Raises InputError for a scenario that cannot run, and RunError if its processes cannot start or go on.

    >>> from byzobs import make_scenario, run
    >>> run(make_scenario(1.1, [(1, 2)], [{"nodes": [1], "C": 1}], f=0, steps=50)).verdict
    'tracking'
    """
    return collect(
        scenario, history, lambda loaded, watchers: run_scenario(loaded, log_path(out), launcher, watchers)
    )
