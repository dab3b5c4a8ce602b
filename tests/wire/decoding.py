"""Everything that a peer's bytes reach, as one function for the property test and the fuzzer."""

from contextlib import suppress

import networkx as nx
import numpy as np

from byzobs import make_scenario
from byzobs.roles import node_specs
from byzobs.wire.frames import EVERYONE, FrameCodec, PeerError
from byzobs.wire.messages import Detail, Message, Presence, Tick, pack, unpack
from byzobs.wire.reports import ReportCodec
from sensor_node.estimator.node import Node


def _spec(fusion):
    sensors = [{"nodes": range(4), "measures": [1, 2], "R": 0.1}]
    scenario = make_scenario(np.diag([1.1, 0.5]), nx.complete_graph(5), sensors, f=1, Q=0.1, fusion=fusion)
    return node_specs(scenario)["4"]


SPECS = [_spec(fusion=False), _spec(fusion=True)]
STEP = 3
CODEC = FrameCodec("0", SPECS[0].model.fingerprint)
_DETAIL = Node(SPECS[0], None).detail()
VALID_BODIES = [
    Message(STEP, bytes(4), np.ones(2).tobytes()).body(),
    Tick(STEP, bytes(8), bytes(16)).body(),
    ReportCodec(2, 2, 4).encode(STEP, [(STEP, 1, bytes(3), bytes(16), b"")], _DETAIL),
    pack(_DETAIL),
    pack(Presence(1, 2, ["3"])),
]
VALID_FRAMES = [CODEC.seal(EVERYONE, 1, STEP, body) for body in VALID_BODIES]


def take_in(data):
    """PeerError is the only way out, and a regular node's estimate stays among the honest ones."""
    step, body = STEP, data
    with suppress(PeerError):
        _, step, body = CODEC.open(data)
    for decode in (
        lambda: Tick.decode(step, body),
        lambda: unpack(body, Presence),
        lambda: unpack(body, Detail),
        lambda: unpack(ReportCodec(2, 2, 4).decode(step, body)[1], Detail),
    ):
        with suppress(PeerError):
            decode()
    for spec in SPECS:
        with suppress(PeerError):
            _hear(spec, spec.model.message_shape.decode(step, body))


def _hear(spec, hostile):
    node = Node(spec, None, STEP)
    with np.errstate(all="ignore"):
        for message in (hostile, None):
            honest = Message(node.step, bytes(4), np.ones(2).tobytes())
            node.advance(None, [message, honest, honest, honest])
            np.testing.assert_allclose(node.z, [1.1, 0.5], rtol=1e-14)
            assert np.isfinite(node.estimate()).all()
    unpack(pack(node.detail()), Detail)
