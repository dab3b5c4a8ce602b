"""What a liar says in place of its honest message."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from byzobs.arrays import Floats
from byzobs.attack_api import AttackView, Lie, load_attack
from byzobs.bundle.specs import NodeSpec
from byzobs.errors import InputError
from byzobs.faults import Fault
from byzobs.wire.messages import NO_LEVEL, Message
from sensor_node.estimator.node import Node, seeded
from sensor_node.fusion.forgery import Forger

# One message for everyone, a message for each neighbour by name, or silence.
Speech = Message | dict[str, Message] | None

DEFAULT_VALUE = 1000.0
DEFAULT_BIAS = 10.0
DEFAULT_REPLAY_STEPS = 20
_INSIDE_THE_EDGE = 0.99


class Liar:
    """Acts out one fault. Its node goes on estimating honestly underneath."""

    def __init__(self, fault: Fault, spec: NodeSpec) -> None:
        self.fault = fault
        self._spec = spec
        self._basis = spec.model.basis
        default = DEFAULT_BIAS if fault.kind == "bias" else DEFAULT_VALUE
        self._value = np.broadcast_to(np.array(fault.value or default), self._basis.states).astype(float)
        lag = DEFAULT_REPLAY_STEPS if fault.steps is None else fault.steps
        self._history: deque[Floats] = deque(maxlen=lag + 1)
        self._attack = load_attack(fault.attack) if fault.attack else None
        fusion = spec.model.fusion
        self._forger = Forger(fault.kind, fusion, self._value, lag) if fusion else None

    def listen(self, node: Node) -> None:
        """Called at every step, also before the fault starts."""
        if self.fault.kind == "replay":
            self._history.append(node.z)
            if self._forger:
                self._forger.remember(node.message())

    def speak(self, node: Node, truth: Floats | None) -> Speech:
        """`truth` is the true state, in the plant's coordinates, for the kinds that are given it."""
        honest, to_modal = node.message(), self._basis.T_inv

        def saying(z: Floats, levels: bytes = honest.levels, listener: int = 0) -> Message:
            relay = self._forger.forge(honest, truth, listener) if self._forger else b""
            return Message(honest.step, levels, z.tobytes(), relay)

        match self.fault.kind:
            case "constant" | "impersonate":
                return saying(to_modal @ self._value)
            case "bias":
                return saying(node.z + to_modal @ self._value)
            case "early":
                return saying(to_modal @ self._value, bytes(len(honest.levels)))
            case "replay":
                return saying(self._history[0])
            case "stealth":
                return saying(self._edge(node, node.z if truth is None else to_modal @ truth))
            case "nan":
                return saying(np.full(len(node.z), (np.nan, np.inf, -np.inf)[node.step % 3]))
            case "equivocate":
                faces = enumerate(self._two_faces(node).items())
                return {name: saying(z, listener=number) for number, (name, z) in faces}
            case "custom":
                lies = self._custom(node, honest, truth)
                # In lock-step a neighbour waits for a frame, so "nothing" is one with no level and no number.
                no_levels = NO_LEVEL.to_bytes(2) * len(self._basis.modes)
                nothing = Message(honest.step, no_levels, np.full(len(node.z), np.nan).tobytes())
                return {name: lies.get(name, nothing) for name in self._spec.out_neighbours}
            case _:
                return None

    def _two_faces(self, node: Node) -> dict[str, Floats]:
        """Too high for one neighbour and too low for the next, by more than the state's own size."""
        offset = self._basis.T_inv @ self._value + np.abs(node.z)
        return {
            name: node.z + (-1) ** number * (1 + number / 10) * offset
            for number, name in enumerate(self._spec.out_neighbours)
        }

    def _edge(self, node: Node, truth: Floats) -> Floats:
        """Just inside the honest estimate that is farthest from the truth, so that trimming keeps it."""
        heard = self._spec.model.predict(node.heard(), max(node.step - 1, 0))
        errors = np.vstack([heard, node.z]) - truth
        # The f farthest may be other liars, whose edge would be trimmed.
        rank = max(0, len(errors) - 1 - self._spec.model.settings.f)
        farthest = np.take_along_axis(errors, np.argsort(np.abs(errors), axis=0), axis=0)[rank]
        edge: Floats = truth + _INSIDE_THE_EDGE * farthest
        return edge

    def _custom(self, node: Node, honest: Message, truth: Floats | None) -> dict[str, Message]:
        assert self._attack is not None
        spec = self._spec
        view = AttackView(
            step=node.step,
            node=spec.name,
            neighbours=spec.out_neighbours,
            estimate=self._basis.T.dot(node.z),
            truth=None if truth is None else truth.copy(),
            value=None if self.fault.value is None else self._value.copy(),
            rng=seeded(spec.model.settings.seed, "attack", node.step),
            readings=self._forger.readings(honest) if self._forger else {},
        )
        try:
            answer = self._attack(view)
            if not isinstance(answer, Mapping):
                answer = dict.fromkeys(spec.out_neighbours, answer)
            return {str(name): self._told(lie, honest) for name, lie in answer.items() if lie is not None}
        except Exception as error:
            raise InputError(
                f"{self.fault.attack}: the attack failed at step {node.step} on node {spec.name} ({error!r}). "
                f"It must return {len(node.z)} numbers, a dict of them by neighbour, or None."
                + (" A Lie's readings must have the shapes of view.readings." if self._forger else "")
            ) from error

    def _told(self, answer: object, honest: Message) -> Message:
        lie = answer if isinstance(answer, Lie) else Lie(answer)
        values, relay = honest.values, honest.relay
        if lie.estimate is not None:
            estimate = np.broadcast_to(np.asarray(lie.estimate, dtype=float).ravel(), self._basis.states)
            values = (self._basis.T_inv @ estimate).tobytes()
        if lie.readings is not None and self._forger:
            relay = self._forger.pack(lie.readings)
        return Message(honest.step, honest.levels, values, relay)
