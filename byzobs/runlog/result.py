"""A run as arrays, for Python programs."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from byzobs.arrays import Floats, Ints, relative_errors
from byzobs.errors import InputError, suggestion
from byzobs.runlog.recorder import Watchers
from byzobs.runlog.records import Row
from byzobs.runlog.summary import Summary
from byzobs.scenario.load import as_scenario
from byzobs.scenario.model import Scenario
from byzobs.wire.messages import STATUS_NAMES

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Result:
    """A run as arrays. The first axis follows `steps`, and the second `nodes`."""

    summary: Summary
    nodes: tuple[str, ...]
    states: tuple[str, ...]
    steps: Ints
    estimates: Floats  # [step, node, state]; NaN while a node is down
    truth: Floats | None  # [step, state]; None with a recording or real sensors
    status: NDArray[np.str_]  # [step, node]

    @property
    def verdict(self) -> str:
        return self.summary.verdict

    @property
    def errors(self) -> Floats | None:
        """‖x̂ − x‖ / max(1, ‖x‖), as [step, node]."""
        return None if self.truth is None else relative_errors(self.estimates, self.truth[:, None])

    @property
    def regular(self) -> NDArray[np.bool_]:
        """A mask over `nodes`."""
        return np.array([self.summary.nodes[node].role == "regular" for node in self.nodes])

    def estimate(self, node: str | int) -> Floats:
        """One node's estimates, as [step, state]."""
        if str(node) not in self.nodes:
            raise InputError(f"there is no node {node}. {suggestion(str(node), self.nodes)}")
        return self.estimates[:, self.nodes.index(str(node))]


def log_path(out: PathLike | None) -> Path | None:
    return None if out is None else Path(out)


def collect(
    given: Scenario | PathLike, history: bool, carry_out: Callable[[Scenario, Watchers], Summary]
) -> Result:
    scenario = as_scenario(given)
    rows: deque[Row] = deque(maxlen=scenario.run.keep_steps if history else 1)
    summary = carry_out(scenario, [rows.append])
    if summary.ended == "interrupted":
        raise KeyboardInterrupt
    return _as_arrays(scenario, summary, rows)


def _as_arrays(scenario: Scenario, summary: Summary, rows: Sequence[Row]) -> Result:
    nodes, states = scenario.network.names, scenario.plant.states
    unknown = np.full(len(states), np.nan).tobytes()
    truth = np.frombuffer(bytearray().join(row.truth or unknown for row in rows)).reshape(-1, len(states))
    return Result(
        summary=summary,
        nodes=nodes,
        states=states,
        steps=np.array([row.step for row in rows]),
        estimates=np.frombuffer(bytearray().join(row.estimates for row in rows)).reshape(
            -1, len(nodes), len(states)
        ),
        truth=truth if scenario.has_truth else None,
        status=np.array(STATUS_NAMES)[np.array([list(row.status) for row in rows])],
    )
