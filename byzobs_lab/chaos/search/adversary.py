"""Acts out a tactic. The adversary sees the true state and every node's estimate, and writes down its lies."""

import base64
import inspect
import io

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.attack_api import AttackView, Lie
from byzobs.feasibility.robustness import marked
from byzobs.feasibility.wear import Wear
from byzobs.scenario.model import Scenario
from byzobs.wire.freshness import MAX_AGE, MAX_WIDENING
from byzobs_lab.chaos.search import script
from byzobs_lab.chaos.search.script import HONEST, SILENT, Script
from byzobs_lab.chaos.search.tactic import Claim, Tactic
from byzobs_lab.chaos.spread import mode_levels
from sensor_node.actor import Actor

_INSIDE_THE_EDGE = 0.99


class Adversary:
    """An attack, in the sense of `AttackView`. Call `look` before each step."""

    def __init__(self, scenario: Scenario, tactic: Tactic, deviations: Floats) -> None:
        """`deviations` are those of the honest error, one per component of the modal basis."""
        network, self._basis = scenario.network, scenario.basis
        self._tactic, self._deviations = tactic, deviations
        links = [(liar, listener) for liar in tactic.liars for listener in network.out_neighbours(liar)]
        names = [listener for _, listener in links]
        hops = np.maximum(mode_levels(scenario, 2 * scenario.f + 1, Wear()).max(axis=0), 0)
        self._hops = hops[[network.index[name] for name in names]]
        self._parents = _honest_parents(scenario, names, hops, ~marked(network, tactic.liars))
        self._spared = np.array([name in tactic.spared for name in names], dtype=bool)
        self._signs = np.array([-1 if name in tactic.flipped else 1 for name in names])[:, None]
        self._struck = np.ones(self._basis.states, dtype=bool)
        if tactic.mode is not None:
            self._struck = self._basis.mode_of_component == tactic.mode
        self._estimates = np.zeros((len(network), self._basis.states))
        self._senders = np.array([network.index[liar] for liar, _ in links], dtype=int)
        self._written_step = -1
        shape = (scenario.run.steps or 0) + 1, len(links)
        pushes, claims = np.zeros((*shape, self._basis.states), np.float32), np.full((*shape, 3), HONEST, np.int32)
        self.script = Script(links, pushes, claims, tactic.mode)

    def look(self, actors: list[Actor]) -> None:
        if self._tactic.size:
            self._estimates = np.array([actor.claim(None) for actor in actors])

    def __call__(self, view: AttackView) -> dict[str, Lie | None]:
        if self._written_step < view.step:
            assert view.truth is not None
            self._written_step, lying = view.step, self._lying(view.step)
            self.script.claims[view.step] = np.where(
                lying[:, None], self._claims(view.step), SILENT if self._tactic.silent else HONEST
            )
            if self._tactic.size and lying.any():
                self.script.pushes[view.step, lying] = self._pushes(view.truth)[lying]
        return self.script(view)

    def _lying(self, step: int) -> Bools:
        if not (bursts := self._tactic.bursts):
            return ~self._spared
        lying: Bools = ~self._spared & (
            (step - bursts.phase - self._hops * bursts.lag) % bursts.period < bursts.length
        )
        return lying

    def _claims(self, step: int) -> Ints:
        tactic = self._tactic
        claimed = (tactic.levels, MAX_AGE), (tactic.ages, MAX_AGE), (tactic.widenings, MAX_WIDENING)
        return np.column_stack([_numbers(claim, self._hops, step - tactic.start, most) for claim, most in claimed])

    def _pushes(self, truth: Floats) -> Floats:
        """For each link, from the liar's own estimate to its lie. The work is done in the modal basis."""
        errors = (self._estimates - truth) @ self._basis.T_inv.T
        heard = errors[self._parents]
        low, high = heard.min(axis=1), heard.max(axis=1)
        middle = (low + high) / 2
        directions = self._signs * self._directions(middle / self._deviations)
        lies = middle + self._tactic.size * self._deviations * directions
        if self._tactic.hidden:
            lies = middle + _INSIDE_THE_EDGE * np.sign(directions) * (high - middle)
        pushes: Floats = ((lies - errors[self._senders]) * self._struck) @ self._basis.T.T
        return pushes

    def _directions(self, errors: Floats) -> Floats:
        """One per link, with a largest entry of 1. `errors` are those of the listener's parents."""
        match self._tactic.aim:
            case "outward":
                directions = errors
            case "apart":
                alike = self._hops[:, None] == self._hops
                directions = errors - alike @ errors / alike.sum(axis=1, keepdims=True)
            case "state":
                directions = np.broadcast_to(np.sign(self._basis.T[self._tactic.state]), errors.shape)
            case _:
                directions = np.random.default_rng(self._tactic.pattern).normal(size=errors.shape)
        largest = np.abs(directions).max(axis=1, keepdims=True)
        scaled: Floats = directions / np.where(largest > 0, largest, 1)
        return scaled


def _honest_parents(scenario: Scenario, listeners: list[str], hops: Ints, honest: Bools) -> Ints:
    """One row per listener: the honest nodes that it hears from nearer the sources, repeated to fill the row."""
    network, rows = scenario.network, []
    for name in listeners:
        heard = [index for sender in network.in_neighbours(name) if honest[index := network.index[sender]]]
        own = network.index[name]
        rows.append([index for index in heard if hops[index] < hops[own]] or heard or [own])
    width = max(map(len, rows), default=1)
    return np.array([np.resize(row, width) for row in rows], dtype=int).reshape(-1, width)


def _numbers(claim: Claim | None, hops: Ints, steps: int, largest: int) -> Ints:
    if claim is None:
        return np.full(len(hops), HONEST)
    claimed = claim.first + claim.slope * hops + claim.curve * hops**2.0 + claim.drift * steps
    numbers: Ints = np.clip(claimed, 0, largest).astype(int)
    return numbers


def as_python(said: Script) -> str:
    """A file that defines `attack`, and needs only numpy and the public API. Names appear as literals only."""
    packed = io.BytesIO()
    np.savez_compressed(packed, pushes=said.pushes, claims=said.claims)
    return (
        f"{inspect.getsource(script)}\n\nLINKS = {list(said.columns)!a}\n"
        f'SAID = """\n{base64.encodebytes(packed.getvalue()).decode()}"""\n'
        f"attack = Script(LINKS, mode={said.mode}, **unpacked(SAID))\n"
    )
