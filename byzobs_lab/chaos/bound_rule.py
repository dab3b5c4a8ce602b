"""The `bound` rule: no regular node says `tracking` while it is far wrong."""

from collections.abc import Sequence

import numpy as np

from byzobs.arrays import Bools, Floats, norms, state_size
from byzobs.runlog.campaigns import Violation
from byzobs.runlog.records import Row
from byzobs.scenario.model import Scenario
from byzobs.wire.messages import Status
from sensor_node.actor import Actor

_TRACKING, _DOWN = int(Status.TRACKING), int(Status.DOWN)  # numpy is slow to compare with an enum member
_FAR = 3.0  # times what the node promises
_SETTLED = 1e-3  # with no noise, `tracking` promises that the start-up error has shrunk to this share
_ROUNDING = 1e-9  # of the state's size; an unstable plant grows until rounding is larger than the noise


class BoundRule:
    def __init__(self, scenario: Scenario, actors: Sequence[Actor], regular: Bools) -> None:
        self._scenario, self._actors, self._regular = scenario, actors, regular
        self._started: list[object] = [None] * len(actors)  # the node whose start-up error was last counted
        self._start_up_error = 0.0  # the largest of any start so far, since a node inherits its neighbours' errors

    def check(self, row: Row) -> Violation | None:
        """Call this after every step, starting with step 0."""
        if (truth := row.true_state()) is None:
            return None
        errors = np.abs(row.estimate_rows() - truth)
        promising = self._regular & (np.frombuffer(row.status, np.uint8) == _TRACKING)
        size = float(state_size(truth))
        if self._scenario.noisy:
            return self._outside_bound(row, errors, promising, _ROUNDING * size)
        return self._not_settled(row, norms(errors), promising, (self._scenario.tolerance or 0) * size)

    def _outside_bound(self, row: Row, errors: Floats, promising: Bools, floor: float) -> Violation | None:
        bounds = row.bound_rows()
        assert bounds is not None  # a noisy simulation has them, with NaN where a node gives none
        broken = promising[:, None] & ~(errors <= _FAR * bounds + floor)
        if not np.count_nonzero(broken):
            return None
        at = node, state = tuple(np.argwhere(broken)[0])
        wrong = (
            f"{self._scenario.plant.states[state]} was off by {errors[at]:.3g}, with a bound of {bounds[at]:.3g}"
        )
        return self._violation(row, node, wrong)

    def _not_settled(self, row: Row, errors: Floats, promising: Bools, floor: float) -> Violation | None:
        for number, actor in enumerate(self._actors):
            if actor.node is not self._started[number] and row.status[number] != _DOWN:
                self._started[number] = actor.node
                if not actor.lying:  # the row then holds the lie
                    self._start_up_error = max(self._start_up_error, float(errors[number]))
        broken = promising & ~(errors <= _FAR * _SETTLED * self._start_up_error + floor)
        if not np.count_nonzero(broken):
            return None
        node = int(broken.argmax())
        wrong = f"it was off by {errors[node]:.3g}, after a start-up error of {self._start_up_error:.3g}"
        return self._violation(row, node, wrong)

    def _violation(self, row: Row, node: int, wrong: str) -> Violation:
        name = self._scenario.network.names[node]
        return Violation("bound", f"at step {row.step}, node {name} said tracking while {wrong}")
