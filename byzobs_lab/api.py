"""`simulate` for Python programs."""

from byzobs.runlog.result import PathLike, Result, collect, log_path
from byzobs.scenario.model import Scenario
from byzobs_lab.simulation import simulate_scenario


def simulate(scenario: Scenario | PathLike, *, out: PathLike | None = None, history: bool = True) -> Result:
    """Run the nodes in this process.

    out: where to write a run log. history: False keeps only the last step, so memory stays flat.

    >>> result = simulate("examples/seven-nodes.toml")
    >>> result.verdict, result.estimates.shape
    ('tracking', (41, 7, 1))
    """
    return collect(scenario, history, lambda loaded, watchers: simulate_scenario(loaded, log_path(out), watchers))
