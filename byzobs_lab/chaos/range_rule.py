"""The `range` rule: a node trims at least 2f+1 values, and what it keeps lies among the honest ones.

The rule trusts the node only for whom it used and what it kept. It keeps its own record of the messages that
were delivered and carries them forward itself, so that a fault in the node's slots cannot hide.
"""

from collections.abc import Collection, Sequence

import numpy as np

from byzobs.arrays import FLOAT, Floats
from byzobs.limits import MAX_AGE_STEPS
from byzobs.runlog.campaigns import Violation
from byzobs.runlog.records import Row
from byzobs.scenario.model import Scenario
from byzobs.wire.messages import NO_LEVEL, Status
from sensor_node.actor import Actor

_ROUNDING = 1e-11  # of the mode's largest honest value: means and predictions are off by a few ulps
_NEVER = -1


class RangeRule:
    """Watches the links into all nodes but the liars. Arrays have one row per link, grouped by listener."""

    def __init__(self, scenario: Scenario, actors: Sequence[Actor], liars: Collection[str]) -> None:
        self._scenario = scenario
        self._numbers = [
            number
            for number, actor in enumerate(actors)
            if actor.spec.in_neighbours and actor.spec.name not in liars
        ]
        self._actors = [actors[number] for number in self._numbers]
        self._nodes = [actor.node for actor in self._actors]
        self._degrees = [len(actor.spec.in_neighbours) for actor in self._actors]
        self._firsts = np.cumsum([0, *self._degrees])[:-1]
        self._honest = [name not in liars for actor in self._actors for name in actor.spec.in_neighbours]
        self._honest_rows = np.array(self._honest, dtype=bool)[:, None]
        # The newest estimate on each link, and the newest that no withdrawn parent sent. 0 until heard.
        self._sent: Floats = np.zeros((2, len(self._honest), scenario.basis.states))
        self._sent_at = [_NEVER] * len(self._honest)
        self._no_levels = NO_LEVEL.to_bytes(2) * len(scenario.basis.modes)
        self._levels = [self._no_levels] * len(self._honest)
        self._same_mode = scenario.basis.mode_of_component == scenario.basis.mode_of_component[:, None]

    def check(self, row: Row) -> Violation | None:
        """Call this after every step, starting with step 0."""
        if not self._actors:
            return None
        up = [row.status[number] != Status.DOWN for number in self._numbers]
        trims = [actor.node.last_trim() for actor in self._actors]
        used, kept = np.concatenate([trim.used for trim in trims]), np.array([trim.z_bar for trim in trims])
        self._carry_forward(row.step)
        self._record_deliveries(row.step, up)
        self._hold_withdrawn()

        # By age a node uses the newest estimates. It may also fall back to the paper's parents.
        sent, trusted = self._sent if self._scenario.healing else self._sent[1:], used & self._honest_rows
        low = np.minimum.reduceat(np.where(trusted, sent.min(axis=0), np.inf), self._firsts)
        high = np.maximum.reduceat(np.where(trusted, sent.max(axis=0), -np.inf), self._firsts)
        sizes = np.abs(sent).max(axis=(0, 1), where=trusted, initial=0)
        slack = _ROUNDING * (self._same_mode * sizes).max(axis=1)
        count = np.add.reduceat(used, self._firsts, dtype=int)
        inside = (low - slack <= kept) & (kept <= high + slack)
        broken = (count > 0) & ~(inside & (count > 2 * self._scenario.f)) & np.array(up)[:, None]
        if not broken.any():
            return None
        at = listener, component = tuple(np.argwhere(broken)[0])
        if count[at] <= 2 * self._scenario.f:
            why = (
                f"from only {count[at]} neighbours, where f = {self._scenario.f} needs {2 * self._scenario.f + 1}"
            )
        elif low[at] > high[at]:
            why = "while no neighbour that it used was honest"
        else:
            why = f"while the honest neighbours that it used said {low[at]:.6g} to {high[at]:.6g}"
        basis, name = self._scenario.basis, self._actors[listener].spec.name
        mode = basis.describe(int(basis.mode_of_component[component]))
        return Violation("range", f"at step {row.step}, node {name} kept {kept[at]:.6g} for {mode}, {why}")

    def _carry_forward(self, step: int) -> None:
        if step:
            heard = np.array(self._sent_at) != _NEVER
            self._sent = np.where(heard[:, None], self._following(self._sent, step - 1), 0.0)

    def _following(self, z: Floats, step: int) -> Floats:
        """z[step + 1] = M z[step] + T⁻¹ B u[step]."""
        plant, basis = self._scenario.plant, self._scenario.basis
        following: Floats = z @ basis.M.T
        if plant.B is not None and plant.inputs is not None:
            following += basis.T_inv @ plant.B @ plant.inputs.held_row(step)
        return following

    def _record_deliveries(self, step: int, up: list[bool]) -> None:
        """The newest message on each honest link replaces what was held."""
        too_old = step - MAX_AGE_STEPS - 1
        for listener, (actor, first) in enumerate(zip(self._actors, self._firsts.tolist(), strict=True)):
            if actor.node is not self._nodes[listener]:  # it was restarted, and has forgotten what it heard
                self._nodes[listener] = actor.node
                for link in range(first, first + self._degrees[listener]):
                    self._sent[:, link], self._sent_at[link], self._levels[link] = 0.0, _NEVER, self._no_levels
            for link, message in enumerate(actor.delivered if up[listener] else (), first):
                if message is None or not self._honest[link]:
                    continue
                self._levels[link] = message.levels
                if message.step > max(self._sent_at[link], too_old):
                    z = np.frombuffer(message.values, FLOAT)
                    for past in range(message.step, step):
                        z = self._following(z, past)
                    self._sent[0, link], self._sent_at[link] = z, message.step

    def _hold_withdrawn(self) -> None:
        """A parent's estimate counts only while the level that it sends is below the listener's."""
        said = np.frombuffer(b"".join(self._levels), "<u2").reshape(len(self._levels), -1)
        own = np.repeat([node.levels for node in self._nodes], self._degrees, axis=0)
        lowest = np.concatenate([node.remembered_levels for node in self._nodes])
        withdrawn = ((lowest < own) & (own <= said) & (own != NO_LEVEL))[:, self._scenario.basis.mode_of_component]
        self._sent[1] = np.where(withdrawn, self._sent[1], self._sent[0])
