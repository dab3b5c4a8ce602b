"""The `safe` rule: faults of nodes and links do not take the plant outside its safe limits."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.ndimage import maximum_filter1d

from byzobs.arrays import Bools, Floats
from byzobs.faults import PLANT_FAULTS
from byzobs.runlog.campaigns import Violation
from byzobs.runlog.records import Row
from byzobs.scenario.model import Scenario
from byzobs_lab.chaos.useful_rule import without_liars

_SHIFT_STEPS = 20  # by which faults may move an excursion that the plant would make without them


class SafeRule:
    def __init__(self, scenario: Scenario, rows_of: Callable[[Scenario], Iterable[Row]]) -> None:
        """`rows_of` runs a scenario. It is called only to find the cause, once the plant has left its limits."""
        self._scenario, self._rows_of, plant = scenario, rows_of, scenario.plant
        self._limited = [plant.states.index(state) for state in plant.safe]
        self._low, self._high = np.reshape(list(plant.safe.values()), (-1, 2)).T
        self._path: list[Floats] = []

    def watch(self, row: Row) -> None:
        """Call this after every step, starting with step 0."""
        if self._limited and (truth := row.true_state()) is not None:
            self._path.append(truth[self._limited])

    def finish(self) -> Violation | None:
        if not self._path or not (outside := self._outside(self._path)).any():
            return None
        scenario = self._scenario
        unexcused = outside.any(axis=1) & ~self._leaves(scenario.varied(faults=()))
        others = tuple(fault for fault in scenario.faults if fault.kind not in PLANT_FAULTS)
        if unexcused.any() and others != scenario.faults:
            # A fault of the plant is the cause if the plant leaves without the liars, and stays without it.
            stays_without = ~self._leaves(scenario.varied(faults=others), shift_steps=0)
            unexcused &= ~(self._leaves(without_liars(scenario)) & stays_without)
        if not unexcused.any():
            return None
        step = int(unexcused.argmax())
        column = int(outside[step].argmax())
        state, (low, high) = list(scenario.plant.safe.items())[column]
        return Violation(
            "safe",
            f"at step {step}, {state} was {self._path[step][column]:.4g}, "
            f"outside its safe limits of {low:g} to {high:g}",
        )

    def _outside(self, path: list[Floats]) -> Bools:
        """One row per step, and one column per state that has limits."""
        outside: Bools = ~((self._low <= path) & (path <= self._high))
        return outside

    def _leaves(self, twin: Scenario, shift_steps: int = _SHIFT_STEPS) -> Bools:
        """For each step: is the twin's plant outside at about that time? One that ends early stays as it ended."""
        path = [np.frombuffer(row.truth)[self._limited] for row in self._rows_of(twin)]
        outside = np.pad(self._outside(path).any(axis=1), (0, len(self._path)), "edge")
        return maximum_filter1d(outside, 2 * shift_steps + 1)[: len(self._path)].astype(bool)
