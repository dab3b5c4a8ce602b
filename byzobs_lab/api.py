"""`simulate` for Python programs."""

from byzobs.runlog.result import PathLike, Result, collect, log_path
from byzobs.scenario.model import Scenario
from byzobs_lab.simulation import simulate_scenario


def simulate(scenario: Scenario | PathLike, *, out: PathLike | None = None, history: bool = True) -> Result:
    """Run the nodes in this process, as fast as they go. The numbers equal those of `run` in lock-step.

    scenario: a Scenario, or the path of a scenario file.
    out: where to write a run log. It must not exist yet.
    history: False keeps only the last step in the result, so that memory stays flat. The summary still covers
        the whole run.

    Returns a Result, with the estimates, bounds and statuses as arrays, and the summary.
    Raises InputError for a scenario that cannot run.

    >>> from byzobs import simulate
    >>> result = simulate("examples/seven-nodes.toml")
    >>> result.verdict, result.estimates.shape
    ('tracking', (41, 7, 1))
    """
    return collect(scenario, history, lambda loaded, watchers: simulate_scenario(loaded, log_path(out), watchers))
