"""The `bound` rule: no regular node says `tracking` while it is far wrong."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Bools, Floats, norms, state_size
from byzobs.faults import PLANT_FAULTS, Fault
from byzobs.feasibility.wear import wear_of
from byzobs.fusion.plan import fusion_spec
from byzobs.runlog.campaigns import Violation
from byzobs.runlog.records import Row
from byzobs.scenario.model import Scenario
from byzobs.wire.messages import Status
from byzobs_lab.chaos.spread import mode_levels
from sensor_node.actor import Actor

_TRACKING, _DOWN = int(Status.TRACKING), int(Status.DOWN)  # numpy is slow to compare with an enum member
_FAR = 3.0  # times what the node promises
_SETTLED = 1e-3  # with no noise, `tracking` promises that the start-up error has shrunk to this share
_ROUNDING = 1e-9  # of the state's size; an unstable plant grows until rounding is larger than the noise
_SHOWING_STEPS = 8  # for noisy readings to show a disturbance, and to tell it from an outlier


class Peak(NamedTuple):
    """The largest ratio of a run so far, and where it was."""

    ratio: float = 0.0
    text: str = ""


def says_tracking(row: Row) -> Bools:
    tracking: Bools = np.frombuffer(row.status, np.uint8) == _TRACKING
    return tracking


def unaware_steps(scenario: Scenario, first: int) -> Floats:
    """For how many steps each node cannot know that the plant was disturbed at step `first`."""
    # A liar need not pass the news on, so count the hops as if a node had to hear f more neighbours.
    levels = (mode_levels(scenario, r, wear_of(scenario)) for r in (3 * scenario.f + 1, 2 * scenario.f + 1))
    hops = np.max(list(levels), axis=(0, 1), initial=0)
    if scenario.fusion and (fusion := fusion_spec(scenario)):
        hops = np.maximum(hops, fusion.layout.lag)
    faults = [fault for fault in scenario.faults if fault.stop is None or fault.stop > first]

    def allowed(until: float) -> Floats:
        met = [fault for fault in faults if fault.start <= until]
        delay = sum(fault.steps_or_default() for fault in met if fault.kind == "delay")
        delivered = math.prod(1 - fault.rate_or_default() for fault in met if fault.kind == "loss")
        # Over a link that delivers nothing, no news is awaited: the node must say that it is stale.
        steps: Floats = _SHOWING_STEPS + hops * (delay + 1 / (delivered or 1))
        return steps

    return allowed(first + allowed(first).max())  # link faults that begin while the news is under way count too


class BoundRule:
    def __init__(self, scenario: Scenario, actors: Sequence[Actor], regular: Bools) -> None:
        self._scenario, self._actors, self._regular = scenario, actors, regular
        self._started: list[object] = [None] * len(actors)  # the node whose start-up error was last counted
        self._start_up_error = 0.0  # the largest of any start so far, since a node inherits its neighbours' errors
        # While a load lasts, a sensor's readings can be exactly those of another state with no load.
        self._excused = [
            (fault.start, math.inf if fault.stop is None else last + unaware_steps(scenario, last))
            for fault in scenario.faults
            if fault.kind in PLANT_FAULTS
            # An input moves the state of the step after it.
            for last in [max(fault.start, (fault.stop or 0) - 1) + (fault.kind == "actuator")]
        ]
        self.worst = Peak()  # error ÷ what the node promised
        self.sums = np.zeros((len(actors), scenario.basis.states))  # of those ratios, over the steps

    def check(self, row: Row) -> Violation | None:
        """Call this after every step, starting with step 0."""
        if (truth := row.true_state()) is None:
            return None
        errors, size = np.abs(row.estimate_rows() - truth), float(state_size(truth))
        promising = self._regular & says_tracking(row)
        for first, end in self._excused:
            if row.step >= first:
                promising &= row.step >= end
        if self._scenario.noisy:
            peak = self._against_bounds(row, errors, promising, _ROUNDING * size)
        else:
            peak = self._against_start_up(row, norms(errors), promising, (self._scenario.tolerance or 0) * size)
        self.worst = max(self.worst, peak)
        return Violation("bound", peak.text) if peak.ratio > _FAR else None

    def _against_bounds(self, row: Row, errors: Floats, promising: Bools, floor: float) -> Peak:
        bounds = row.bound_rows()
        assert bounds is not None  # a noisy simulation has them, with NaN where a node gives none
        ratios = np.where(promising[:, None], _ratios(errors - floor, bounds), 0)
        self.sums += ratios
        at = node, state = divmod(int(ratios.argmax()), ratios.shape[1])
        wrong = (
            f"{self._scenario.plant.states[state]} was off by {errors[at]:.3g}, with a bound of {bounds[at]:.3g}"
        )
        return self._peak(row, node, ratios[at], wrong)

    def _against_start_up(self, row: Row, errors: Floats, promising: Bools, floor: float) -> Peak:
        for number, actor in enumerate(self._actors):
            if actor.node is not self._started[number] and row.status[number] != _DOWN:
                self._started[number] = actor.node
                if not actor.lying:  # the row then holds the lie
                    self._start_up_error = max(self._start_up_error, float(errors[number]))
        for fault in self._scenario.faults:
            if fault.kind in PLANT_FAULTS and fault.active(row.step):  # the nodes must then settle anew
                self._start_up_error = max(self._start_up_error, float(norms(_push(self._scenario, fault))))
        ratios = np.where(promising, _ratios(errors - floor, _SETTLED * self._start_up_error), 0)
        self.sums += ratios[:, None]
        node = int(ratios.argmax())
        wrong = f"it was off by {errors[node]:.3g}, after a start-up error of {self._start_up_error:.3g}"
        return self._peak(row, node, ratios[node], wrong)

    def _peak(self, row: Row, node: int, ratio: float, wrong: str) -> Peak:
        name = self._scenario.network.names[node]
        text = f"at step {row.step}, node {name} said tracking while {wrong}"
        return Peak(float(ratio), text) if ratio else Peak()


def _push(scenario: Scenario, fault: Fault) -> Floats:
    """What a fault of the plant adds to the state in one step."""
    if fault.kind != "actuator":
        return np.broadcast_to(fault.value_or_default(), scenario.basis.states)
    assert scenario.plant.B is not None
    columns = scenario.columns_of(fault.nodes)
    push: Floats = scenario.plant.B[:, columns] @ np.broadcast_to(fault.value_or_default(), len(columns))
    return push


def _ratios(errors: Floats, bounds: Floats | float) -> Floats:
    """An infinite bound promises nothing, and so gives 0. An error or a bound that is NaN gives infinity."""
    with np.errstate(all="ignore"):
        ratios = np.where((errors <= 0) & (bounds >= 0), 0.0, errors / bounds)
    return np.where(np.isnan(ratios), np.inf, ratios)
