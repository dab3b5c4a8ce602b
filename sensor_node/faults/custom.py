"""Runs a user's own attack, and turns its answer into messages."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from byzobs.arrays import Floats, Ints
from byzobs.attack_api import AttackView, Lie
from byzobs.bundle.specs import NodeSpec
from byzobs.errors import InputError
from byzobs.faults import Fault
from byzobs.user_code import load_function
from byzobs.wire.freshness import MAX_WIDENING, UNSETTLED, pack_freshness, unpack_freshness
from byzobs.wire.messages import NO_LEVEL, Message
from sensor_node.draws import seeded
from sensor_node.faults.forgery import Forger


class Announcement(NamedTuple):
    """What a message says beside its estimate. Each has one number per mode."""

    levels: Ints
    ages: Ints
    widenings: Ints


def announced(message: Message) -> Announcement:
    levels = np.frombuffer(message.levels, "<u2").astype(np.int64)
    if not message.freshness:  # its age then counts as its level
        return Announcement(levels, levels.copy(), np.zeros_like(levels))
    return Announcement(levels, *unpack_freshness(message.freshness))


class CustomAttack:
    def __init__(self, fault: Fault, spec: NodeSpec, forger: Forger | None) -> None:
        assert fault.attack is not None
        self._name, self._attack = fault.attack, load_function(fault.attack, "attack")
        self._spec, self._forger, self._basis = spec, forger, spec.model.basis
        self._value = None if fault.value is None else np.broadcast_to(fault.value, self._basis.states)

    def speak(self, honest: Message, truth: Floats | None) -> dict[str, Message]:
        spec, states = self._spec, self._basis.states
        try:
            answer = self._attack(self._view(honest, truth))
            if not isinstance(answer, Mapping):
                answer = dict.fromkeys(spec.out_neighbours, answer)
            lies = {str(name): self._told(lie, honest) for name, lie in answer.items() if lie is not None}
        except Exception as error:
            raise InputError(
                f"{self._name}: the attack failed at step {honest.step} on node {spec.name} ({error!r}). "
                f"It must return {states} numbers, a Lie, a dict of those by neighbour, or None."
                + (" A Lie's readings must have the shapes of view.readings." if self._forger else "")
            ) from error
        # In lock-step a neighbour waits for a frame, so "nothing" is one with no level, no age and no number.
        nothing = self._told(Lie(np.nan, levels=NO_LEVEL, ages=UNSETTLED), replace(honest, relay=b""))
        return {name: lies.get(name, nothing) for name in spec.out_neighbours}

    def _view(self, honest: Message, truth: Floats | None) -> AttackView:
        spec = self._spec
        levels, ages, widenings = announced(honest)
        return AttackView(
            step=honest.step,
            node=spec.name,
            neighbours=spec.out_neighbours,
            estimate=self._basis.T.dot(np.frombuffer(honest.values, "<f8")),
            truth=None if truth is None else truth.copy(),
            value=None if self._value is None else self._value.astype(float),
            rng=seeded(spec.model.settings.seed, "attack", honest.step),
            readings=self._forger.readings(honest) if self._forger else {},
            levels=tuple(None if level == NO_LEVEL else level for level in levels.tolist()),
            ages=tuple(None if age == UNSETTLED else age for age in ages.tolist()),
            widenings=tuple(widenings.tolist()),
        )

    def _told(self, answer: object, honest: Message) -> Message:
        lie, told = answer if isinstance(answer, Lie) else Lie(answer), honest
        if lie.estimate is not None:
            estimate = np.broadcast_to(np.asarray(lie.estimate, dtype=float).ravel(), self._basis.states)
            told = replace(told, values=(self._basis.T_inv @ estimate).tobytes())
        ballot = [
            b""
            if part is None
            else np.broadcast_to(np.asarray(part, dtype=float).ravel(), self._basis.states).tobytes()
            for part in (lie.filtered, lie.filtered_bound)
        ]
        told = replace(told, ballot=(ballot[0], ballot[1]))
        if lie.readings is not None and self._forger:
            told = replace(told, relay=self._forger.pack(lie.readings))
        true = announced(honest)
        if lie.levels is not None:
            told = replace(
                told, levels=_per_mode("levels", lie.levels, true.levels, NO_LEVEL).astype("<u2").tobytes()
            )
        if honest.freshness and (lie.ages is not None or lie.widenings is not None):
            ages = _per_mode("ages", lie.ages, true.ages, UNSETTLED)
            widenings = _per_mode("widenings", lie.widenings, true.widenings, MAX_WIDENING)
            told = replace(told, freshness=pack_freshness(ages, widenings))
        return told


def _per_mode(name: str, given: object, honest: Ints, largest: int) -> Ints:
    """One whole number per mode. An entry of None stands for `largest`, which means "none" on the wire."""
    if given is None:
        return honest
    entries = [largest if entry is None else entry for entry in np.asarray(given, dtype=object).ravel()]
    if len(entries) not in (1, len(honest)) or not all(
        0 <= entry <= largest and entry % 1 == 0 for entry in entries
    ):
        raise ValueError(
            f"its {name} must be whole numbers from 0 to {largest}: one for all {len(honest)} modes, or one each"
        )
    return np.broadcast_to(np.array(entries, dtype=np.int64), len(honest))
