"""What a liar says in place of its honest message."""

from collections.abc import Sequence
from random import Random

import numpy as np
from msgspec.structs import replace

from byzobs.arrays import Floats
from byzobs.bundle.specs import NodeSpec
from byzobs.faults import Fault, unhandled_kind
from byzobs.wire.ballots import Ballot, Confidence
from byzobs.wire.freshness import MAX_AGE, MAX_WIDENING, UNSETTLED, freshness_layout
from byzobs.wire.messages import NO_LEVEL, Message
from sensor_node.estimator.node import Node
from sensor_node.estimator.thresholds import SLACK_STEPS
from sensor_node.faults.custom import CustomAttack, announced
from sensor_node.faults.forgery import Forger, Forgery

# One message for everyone, a message for each neighbour by name, or silence.
Speech = Message | dict[str, Message] | None

_INSIDE_THE_EDGE = 0.99
_NEAR_STEPS = SLACK_STEPS + 1  # false ages up to this far above the true one lie on both sides of the slack


class Liar:
    """Acts out one fault. Its node goes on estimating honestly underneath."""

    def __init__(self, fault: Fault, spec: NodeSpec) -> None:
        self.fault = fault
        self._spec = spec
        self._basis = basis = spec.model.basis
        value = np.broadcast_to(np.array(fault.value_or_default()), basis.states).astype(float)
        self._modal_value = basis.T_inv @ value
        self._leanings = np.array([(-1) ** n * (1 + n / 10) for n in range(len(spec.out_neighbours))])[:, None]
        self._forger = Forger(spec.model.fusion, value) if spec.model.fusion else None
        self._custom = CustomAttack(fault, spec, self._forger) if fault.attack else None

    def speak(self, node: Node, truth: Floats | None, past: Sequence[Message]) -> Speech:
        """`past` ends with this step's honest message. `truth` is in the plant's coordinates, if it is known."""
        honest, value = past[-1], self._modal_value

        def saying(z: Floats, forgery: Forgery, listener: int = 0) -> Message:
            relay = self._forger.forge(forgery, honest, truth, listener) if self._forger else b""
            # To claim no error at all is the best way to pull a vote's bound in.
            return replace(honest, values=z.tobytes(), relay=relay, ballot=(b"", bytes(z.nbytes)))

        def two_faced() -> dict[str, Message]:
            faces = enumerate(self._two_faces(node).items())
            return {name: saying(z, "two-faced", number) for number, (name, z) in faces}

        match self.fault.kind:
            case "silent" | "garbage" | "flood":
                return None
            case "constant":
                return saying(value, "constant")
            case "impersonate":
                return saying(value, "invented")
            case "bias":
                return saying(node.z + value, "biased")
            case "early":
                return as_source(saying(value, "invented"))
            case "replay":
                old = past[max(0, len(past) - 1 - self.fault.steps_or_default())]
                return replace(honest, values=old.values, relay=old.relay)
            case "stealth":
                return saying(
                    self._edge(node, node.z if truth is None else self._basis.T_inv @ truth), "barely off"
                )
            case "nan":
                return saying(np.full(len(node.z), (np.nan, np.inf, -np.inf)[node.step % 3]), "not finite")
            case "equivocate":
                return two_faced()
            case "levels":
                rng, levels = self._rng(node.step), announced(honest).levels.tolist()
                return {
                    name: replace(lie, levels=_random_levels(levels, rng)) for name, lie in two_faced().items()
                }
            case "ages":
                rng, ages = self._rng(node.step), announced(honest).ages.tolist()
                lies = two_faced().items()
                return {name: replace(lie, freshness=_random_freshness(ages, rng)) for name, lie in lies}
            case "custom" if self._custom:
                return self._custom.speak(honest, truth)
        raise unhandled_kind(self.fault.kind)

    def _rng(self, step: int) -> Random:
        return Random(f"{self._spec.model.settings.seed} {self.fault.kind} {self._spec.name} {step}")

    def _two_faces(self, node: Node) -> dict[str, Floats]:
        """Too high for one neighbour and too low for the next, by more than the state's own size."""
        offset = self._modal_value + np.abs(node.z)
        return dict(zip(self._spec.out_neighbours, node.z + self._leanings * offset, strict=True))

    def _edge(self, node: Node, truth: Floats) -> Floats:
        """Just inside the honest estimate that is farthest from the truth, so that trimming keeps it."""
        heard = self._spec.model.predict(node.heard(), max(node.step - 1, 0))
        errors = np.vstack([heard, node.z]) - truth
        # The f farthest may be other liars, whose edge would be trimmed.
        rank = max(0, len(errors) - 1 - self._spec.model.settings.f)
        farthest = np.take_along_axis(errors, np.argsort(np.abs(errors), axis=0), axis=0)[rank]
        edge: Floats = truth + _INSIDE_THE_EDGE * farthest
        return edge


def false_ballot(told: Message, honest: Message, rows: Floats, T: Floats) -> Ballot:
    """What goes with the lie `told`. `rows` are those of the honest ballot."""
    value, bound = (np.frombuffer(part) for part in told.ballot)
    if not len(value):
        value = rows[0] if told.values == honest.values else T.dot(np.frombuffer(told.values))
    return Ballot(Confidence.SOUND, np.array([value, *([bound] * 2 if len(bound) else rows[1:])]))


def as_source(message: Message) -> Message:
    """The message with level 0 and age 0 for every mode, as a settled source sends it."""
    return replace(message, levels=bytes(len(message.levels)), freshness=bytes(len(message.freshness)))


def _random_levels(levels: list[int], rng: Random) -> bytes:
    """For each mode: no level, or any from 0 to two above the true one."""
    drawn = [rng.randrange(-1, (0 if level == NO_LEVEL else level) + 3) for level in levels]
    return b"".join([(NO_LEVEL if level < 0 else min(level, NO_LEVEL)).to_bytes(2, "little") for level in drawn])


def _random_freshness(ages: list[int], rng: Random) -> bytes:
    """For each mode: young, near the true age, old or unsettled; with no widening, the largest, or any."""
    false_ages, widenings = [], []
    for age in ages:
        near, old = min(max(age + rng.randint(-1, _NEAR_STEPS), 0), MAX_AGE), int(MAX_AGE ** rng.random())
        false_ages.append(rng.choice((0, 0, near, near, old, UNSETTLED)))
        widenings.append(rng.choice((0, 0, MAX_WIDENING, int(MAX_WIDENING ** rng.random()))))
    return freshness_layout(len(ages)).pack(*false_ages, *widenings)
