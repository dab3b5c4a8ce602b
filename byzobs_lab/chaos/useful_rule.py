"""The `useful` rule: within f, liars cannot keep an honest node from `tracking` with a narrow bound."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.faults import LIES, PLANT_FAULTS, SENSOR_FAULTS, WEAR, Fault
from byzobs.feasibility.robustness import marked
from byzobs.feasibility.wear import survives, wear_of, within_f
from byzobs.health import Reason
from byzobs.runlog.campaigns import Violation
from byzobs.runlog.records import CONDITION_BYTES, Row
from byzobs.scenario.model import Scenario
from byzobs_lab.chaos.bound_rule import Peak, says_tracking
from byzobs_lab.chaos.spread import robust_modes

WIDEST = 3.0  # times the bound without the liars
_GRACE_STEPS = 20  # by which a liar may delay a node's start or recovery; a silent one lengthens the paths
_WINDOW_STEPS, _MOST_BAD_STEPS = 40, 20  # a node may be of no use at this many steps of any window


def misleads(fault: Fault) -> bool:
    return fault.kind in LIES + SENSOR_FAULTS and fault.kind not in WEAR


def without_liars(scenario: Scenario) -> Scenario:
    return scenario.varied(faults=tuple(fault for fault in scenario.faults if not misleads(fault)))


def promises_tracking(scenario: Scenario) -> bool:
    """Whether the guarantee covers these faults. Without healing, a silent parent is never replaced."""
    guarded = scenario.healing and scenario.filter == "lfre" and scenario.has_truth
    return guarded and within_f(scenario) and survives(scenario, wear_of(scenario))


def promises_width(scenario: Scenario) -> bool:
    """In a Jordan or merged block a liar can make the error grow from hop to hop, and the bound must follow.

    A liar can also withhold a stable mode that has too few sources, since the guarantee does not need it.
    """
    simple = all(mode.size == (2 if mode.imag else 1) for mode in scenario.basis.modes)
    shared = robust_modes(scenario, wear_of(scenario)) | ~scenario.sources.any(axis=1)
    return scenario.noisy and simple and bool(shared.all()) and promises_tracking(scenario)


class UsefulRule:
    """Compares a run with its twin: the same seed and faults, but no lies and no false readings."""

    def __init__(self, scenario: Scenario, regular: Bools, twin: Iterator[Row]) -> None:
        self._scenario, self._regular, self._twin = scenario, regular, twin
        self._limits_status, self._limits_width = promises_tracking(scenario), promises_width(scenario)
        self._upsets = [fault for fault in scenario.faults if fault.kind in ("partition", *PLANT_FAULTS)]
        out = {node for fault in scenario.faults if fault.kind in WEAR for node in fault.nodes}
        self._returning = marked(scenario.network, out) & regular
        self._sources = scenario.sources.all(axis=0) & regular
        self._steady_steps = np.zeros(len(regular), dtype=int)  # of `tracking` in a row, in the twin
        self._twin_bounds: deque[Floats | None] = deque(maxlen=_GRACE_STEPS)
        self._last_upset_step = -1
        self._bad: deque[Bools] = deque(maxlen=_WINDOW_STEPS)  # per step: [not tracking, too wide] × node
        self.widest = Peak()  # bound ÷ the twin's bound
        self.left_degraded = False  # the rule was broken by some node's status
        self._judged_steps = self._degraded_steps = 0  # summed over the nodes
        self._first_degraded = ""

    @property
    def most_degraded(self) -> Peak:
        """The share of the judged steps, over all nodes, at which a node did not track."""
        share = self._degraded_steps / max(1, self._judged_steps)
        return Peak(share, f"honest nodes did not track at {share:.1%} of the steps, {self._first_degraded}")

    def check(self, row: Row) -> Violation | None:
        """Call this after every step, starting with step 0."""
        if (twin := next(self._twin, None)) is None:  # in a closed loop its plant differs, and may end first
            return None
        judged, tracking = self._judged(row, twin), says_tracking(row)
        degraded, widths = judged & ~tracking, np.where(judged & tracking, self._widths(row), 0)
        names = self._scenario.network.names
        if not self._degraded_steps and degraded.any():
            self._first_degraded = f"starting with node {names[degraded.argmax()]} at step {row.step}"
        self._judged_steps += int(judged.sum())
        self._degraded_steps += int(degraded.sum())
        if widths[node := int(widths.argmax())] > self.widest.ratio:
            wide = f"had a bound {widths[node]:.3g} times as wide as without the liars"
            self.widest = Peak(float(widths[node]), f"at step {row.step}, node {names[node]} {wide}")
        self._bad.append(np.array([degraded & self._limits_status, (widths > WIDEST) & self._limits_width]))
        if not self._bad[-1].any() or (counts := np.any(self._bad, axis=1).sum(axis=0)).max() <= _MOST_BAD_STEPS:
            return None
        self.left_degraded |= bool(np.sum(self._bad, axis=0)[0].max() > _MOST_BAD_STEPS)
        node = int(counts.argmax())
        how = f"had a bound over {WIDEST:g} times as wide as" if tracking[node] else "did not track, as it does"
        return Violation(
            "useful",
            f"at step {row.step}, node {names[node]} {how} without the liars, "
            f"for {counts[node]} of the last {len(self._bad)} steps",
        )

    def _judged(self, row: Row, twin: Row) -> Bools:
        """The nodes that track steadily in the twin, once the network has its spare links again.

        Until then a silent liar adds to an outage, and the two together are more than f.
        """
        twin_tracks = says_tracking(twin)
        self._steady_steps = (self._steady_steps + 1) * twin_tracks
        self._twin_bounds.append(twin.bound_rows())
        # A source that may not start from its neighbours settles at its own pace.
        settling = np.frombuffer(row.conditions, np.uint8)[::CONDITION_BYTES] == int(Reason.SETTLING)
        missed = (self._returning & ~twin_tracks) | (self._sources & settling)
        if missed.any() or any(fault.active(row.step) for fault in self._upsets):
            self._last_upset_step = row.step
        calm = row.step - self._last_upset_step >= _GRACE_STEPS
        judged: Bools = self._regular & (self._steady_steps >= _GRACE_STEPS) & calm
        return judged

    def _widths(self, row: Row) -> Floats:
        """Each node's largest ratio of a bound to the twin's widest recent one."""
        if (bounds := row.bound_rows()) is None:
            return np.zeros(len(self._regular))
        with np.errstate(all="ignore"):
            widths: Floats = np.fmax.reduce(bounds / np.max(np.array(self._twin_bounds), axis=0), 1, initial=0)
        return widths
