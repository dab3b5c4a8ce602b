"""The `range` rule: a node trims at least 2f+1 values, and what it keeps lies among the honest ones.

The rule trusts the node only for whom it used and what it kept. It keeps its own record of the messages that
were delivered and carries them forward itself, so that a fault in the node's slots cannot hide.
"""

from collections.abc import Collection, Sequence
from functools import lru_cache
from operator import is_

import numpy as np

from byzobs.arrays import FLOAT, Floats, Ints
from byzobs.inputs.ledger import Ledger
from byzobs.limits import MAX_AGE_STEPS
from byzobs.runlog.campaigns import Violation
from byzobs.runlog.records import Row
from byzobs.scenario.model import Scenario
from byzobs.wire.messages import NO_LEVEL, Message, Status
from sensor_node.actor import Actor
from sensor_node.estimator.node import Trim

_ROUNDING = 1e-11  # of the mode's largest honest value: means and predictions are off by a few ulps
_BATCH_ENTRIES = 20_000
_NEVER = -1
_DOWN = int(Status.DOWN)  # an enum member is slow to look up


class RangeRule:
    """Watches the links into all nodes but the liars. Arrays have one row per link, grouped by listener."""

    def __init__(self, scenario: Scenario, actors: Sequence[Actor], liars: Collection[str]) -> None:
        self._scenario, self._announced = scenario, Ledger(scenario.owners)
        self._inputs = self._announced if scenario.inputs else scenario.plant.inputs
        self._numbers = [
            number
            for number, actor in enumerate(actors)
            if actor.spec.in_neighbours and actor.spec.name not in liars
        ]
        self._actors = [actors[number] for number in self._numbers]
        self._nodes = [actor.lfre for actor in self._actors]
        self._degrees = [len(actor.spec.in_neighbours) for actor in self._actors]
        self._firsts = np.cumsum([0, *self._degrees])[:-1]
        self._honest = [name not in liars for actor in self._actors for name in actor.spec.in_neighbours]
        self._honest_rows = np.array(self._honest, dtype=bool)[:, None]
        # The newest estimate on each link, and the newest that no withdrawn parent sent. 0 until heard.
        self._sent: Floats = np.zeros((2, len(self._honest), scenario.basis.states))
        self._sent_at = [_NEVER] * len(self._honest)
        self._no_levels = NO_LEVEL.to_bytes(2) * len(scenario.basis.modes)
        self._levels = [self._no_levels] * len(self._honest)
        self._withdrawn_for: tuple[list[bytes], list[Ints]] = [], []
        self._brought_forward = lru_cache(64)(self._bring_forward)  # many links carry the same message
        self._mode_starts = [mode.start for mode in scenario.basis.modes]
        self._unjudged: list[tuple[int, list[bool], list[Trim], Floats]] = []

    def check(self, row: Row) -> Violation | None:
        """Call this after every step, starting with step 0, and `finish` after the last."""
        if not self._actors:
            return None
        up = [row.status[number] != _DOWN for number in self._numbers]
        trims = [actor.lfre.last_trim() for actor in self._actors]
        self._carry_forward(row.step)
        for account in self._announced.accounts:
            account.enter(row.step, np.frombuffer(row.inputs)[None, account.columns])
        self._record_deliveries(row.step, up)
        self._hold_withdrawn()
        self._unjudged.append((row.step, up, trims, self._sent.copy()))
        # Many steps at once cost little more than one.
        return self.finish() if len(self._unjudged) * self._sent.size > _BATCH_ENTRIES else None

    def finish(self) -> Violation | None:
        """Judge the steps so far. Here the arrays have the step as their first axis."""
        if not self._unjudged:
            return None
        steps, up, trims, records = zip(*self._unjudged, strict=True)
        self._unjudged, sent = [], np.array(records)
        used = np.concatenate([trim.used for each in trims for trim in each]).reshape(sent[:, 0].shape)
        kept = np.array([[trim.z_bar for trim in each] for each in trims])

        if (turning := self._actors[0].spec.model.error_growth.turning).frames:
            into = np.array([turning.at(step)[0] for step in steps])
            sent, kept = sent @ into[:, None], kept @ into

        # By age a node uses the newest estimates. It may also fall back to the paper's parents.
        counted, trusted = sent[:, 1], used & self._honest_rows
        newest = sent[:, 0] if self._scenario.healing else counted
        low = np.minimum.reduceat(np.where(trusted, np.minimum(newest, counted), np.inf), self._firsts, axis=1)
        high = np.maximum.reduceat(np.where(trusted, np.maximum(newest, counted), -np.inf), self._firsts, axis=1)
        sizes = np.maximum(-low, high).max(axis=1, initial=0, keepdims=True)
        slack = _ROUNDING * np.maximum.reduceat(sizes, self._mode_starts, axis=2)
        slack = slack.take(self._scenario.basis.mode_of_component, axis=2)
        count = np.add.reduceat(used, self._firsts, axis=1, dtype=int)
        inside = (low - slack <= kept) & (kept <= high + slack)
        broken = (count > 0) & ~(inside & (count > 2 * self._scenario.f)) & np.array(up)[:, :, None]
        if not broken.any():
            return None
        at = when, listener, component = tuple(np.argwhere(broken)[0])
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
        return Violation("range", f"at step {steps[when]}, node {name} kept {kept[at]:.6g} for {mode}, {why}")

    def _carry_forward(self, step: int) -> None:
        if step:
            self._sent = self._following(self._sent, step - 1)
            if self._scenario.plant.B is not None:  # without an input, a 0 stays 0
                self._sent[:, np.array(self._sent_at) == _NEVER] = 0.0

    def _following(self, z: Floats, step: int) -> Floats:
        """z[step + 1] = M z[step] + T⁻¹ B u[step]."""
        plant, basis = self._scenario.plant, self._scenario.basis
        following: Floats = z @ basis.M.T
        if plant.B is not None and self._inputs is not None:
            following += basis.T_inv @ plant.B @ self._inputs.held_row(step)
        return following

    def _record_deliveries(self, step: int, up: list[bool]) -> None:
        """The newest message on each honest link replaces what was held."""
        too_old, size = step - MAX_AGE_STEPS - 1, self._sent[0, 0].nbytes
        newest, honest, levels, sent_at = self._sent.data.cast("B"), self._honest, self._levels, self._sent_at
        for listener, (actor, first) in enumerate(zip(self._actors, self._firsts.tolist(), strict=True)):
            if actor.lfre is not self._nodes[listener]:  # it was restarted, and has forgotten what it heard
                self._nodes[listener] = actor.lfre
                for link in range(first, first + self._degrees[listener]):
                    self._sent[:, link], self._sent_at[link], self._levels[link] = 0.0, _NEVER, self._no_levels
            for link, message in enumerate(actor.delivered if up[listener] else (), first):
                if message is None or not honest[link]:
                    continue
                levels[link] = message.levels
                if too_old < message.step > sent_at[link]:
                    values = message.values if message.step == step else self._brought_forward(message, step)
                    newest[link * size : (link + 1) * size], sent_at[link] = values, message.step

    def _bring_forward(self, late: Message, step: int) -> bytes:
        z = np.frombuffer(late.values, FLOAT)
        for past in range(late.step, step):
            z = self._following(z, past)
        return z.tobytes()

    def _hold_withdrawn(self) -> None:
        """A parent's estimate counts only while the level that it sends is below the listener's."""
        lowest = [node.remembered_levels for node in self._nodes]  # a node replaces these when they change
        if self._levels != self._withdrawn_for[0] or not all(map(is_, lowest, self._withdrawn_for[1])):
            self._withdrawn_for = [*self._levels], lowest
            said = np.frombuffer(b"".join(self._levels), "<u2").reshape(len(self._levels), -1)
            own = np.repeat([node.levels for node in self._nodes], self._degrees, axis=0)
            withdrawn = (np.concatenate(lowest) < own) & (own <= said) & (own != NO_LEVEL)
            self._counting = ~withdrawn[:, self._scenario.basis.mode_of_component]
        np.putmask(self._sent[1], self._counting, self._sent[0])
