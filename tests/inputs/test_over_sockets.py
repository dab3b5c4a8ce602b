"""The closed loop as real processes."""

import json
import signal
import time
from itertools import count

import numpy as np
import pytest

from byzobs import run, simulate
from byzobs.bundle.format import read_bundle
from byzobs.bundle.packing import unpack_node
from byzobs.input_links import InputLinks
from byzobs.inputs.ledger import Ledger
from byzobs.runlog.reader import RunLog
from byzobs.scenario.write import write_scenario
from byzobs.wire.frames import TO_INPUT_LISTENERS, Kind
from byzobs.wire.messages import Tick
from byzobs.wire.transport.endpoint import Endpoint
from tests.drivers.broker import Mosquitto
from tests.inputs.plants import excess, pendulum, room
from tests.inputs.test_closed_loop import two_owners
from tests.support import byzobs, wait_until

TROUBLE = [
    {"kind": "kill", "nodes": ["a"], "start": 10, "stop": 15},
    {"kind": "pause", "nodes": ["b"], "start": 20, "stop": 22},
    {"kind": "silent", "nodes": ["b"], "start": 26, "stop": 28},
    {"kind": "kill", "nodes": [2], "start": 30, "stop": 42},
    {"kind": "actuator", "nodes": ["b"], "value": 0.1, "start": 45},
    {"kind": "loss", "rate": 0.1},
]


@pytest.mark.parametrize(
    "settings",
    [{}, *(pytest.param(each, marks=pytest.mark.slow) for each in ({"fusion": True}, {"report_every": 4}))],
    ids=str,
)
def test_lock_step_gives_the_simulations_numbers(settings):
    scenario = two_owners(faults=TROUBLE, **settings)
    simulated, real = simulate(scenario), run(scenario)
    for name in ("truth", "inputs"):
        np.testing.assert_array_equal(getattr(real, name), getattr(simulated, name), name)
    due = simulated.reported  # in a thinned run, a process that is taken for absent reports more often
    np.testing.assert_array_equal(
        [real.estimates[due], real.bounds[due]], [simulated.estimates[due], simulated.bounds[due]]
    )


@pytest.mark.parametrize(("key", "ahead"), [("heater", 0), ("heater", 1000), ("0", 0)])
def test_only_the_owners_key_sets_an_input(key, ahead, tmp_path):
    """Node 0 has taken the owner's address, and sends its very frames. The owner's count may be `ahead`."""
    write_scenario(room(period=0.05), tmp_path / "room.toml")
    assert byzobs("provision", "room.toml", "--out", "bundles", cwd=tmp_path).returncode == 0
    owner, sender, victim = (read_bundle(tmp_path / "bundles" / name) for name in ("heater", key, "1"))
    ledger, listener, steps = (
        Ledger(unpack_node(victim).model.settings.owners),
        owner.manifest.listeners[0],
        count(),
    )
    with Endpoint(sender.keys, 8) as sending, Endpoint(victim.keys, 8) as hearing:
        publisher = sending.publish(listener.address, listener.port, listener.readers.values())
        links = InputLinks(victim, hearing.links, ledger)

        def decided():
            step = next(steps) + 1
            for body in (b"odd", b"", np.full(8, 7.0).tobytes()):
                publisher.send(
                    owner.codec("heater").seal(
                        TO_INPUT_LISTENERS, Kind.INPUT, ahead + step - (len(body) < 8), body
                    )
                )
            links.hear(Tick(step), own_count=ahead > 0)
            return ledger.held_row(step).any() or "handshake" in links.peers[0].link.trouble

        wait_until(decided, "an input or a refusal")
    assert ledger.held_row(next(steps) + 1) == [7 * (key == "heater")]


@pytest.mark.slow
@pytest.mark.alone
def test_the_pendulum_stays_up_for_a_minute_in_real_time():
    faults = [
        {"kind": "bias", "nodes": [1], "value": 1, "start": 100},
        {"kind": "kill", "nodes": [2], "start": 1000, "stop": 1500},
    ]
    result = run(pendulum(faults, steps=3000, period=0.02))
    assert result.summary.safety.steps_outside == 0 and result.status[-1, result.nodes.index("2")] == "tracking"


def stalling(step, *_):
    if step % 10 == 5:
        time.sleep(0.25)  # the fault: a solver that takes two and a half periods
    return 10 * (step % 2)


@pytest.mark.slow
@pytest.mark.alone
def test_an_owner_whose_controller_stalls_keeps_its_promise():
    result = run(room(owner={"K": None, "setpoint": None, "controller": stalling}, period=0.1, steps=50))
    assert np.isnan(result.inputs).any() and np.nanmax(excess(result)) < 1.5


HEATED_ROOM = """
f = 1
plant = {{ A = [[0.98]], B = [[1.0]], Q = 1e-5, x0 = [0] }}
network = {{ edges = "complete" }}
sensor = [{{ nodes = [1, 2, 3, 4], C = 1, R = 1e-3 }}]
run = {{ endless = true, period = 0.1 }}
publish = [{{ nodes = ["relay"], broker = "{broker}", topic = "byzobs/relay" }}]

[[input]]
node = "relay"
range = [0, 1]
driver = {{ kind = "mqtt", broker = "{broker}", topic = "heater", field = "state" }}
"""


@pytest.mark.slow
def test_a_heater_that_is_switched_over_mqtt(tmp_path, processes):
    with Mosquitto(tmp_path) as mosquitto:
        mosquitto.publish("heater", '{"state": "OFF"}', retain=True)
        (tmp_path / "room.toml").write_text(HEATED_ROOM.format(broker=mosquitto.broker))
        heard, running = mosquitto.listen("byzobs/relay"), processes.start("run", "room.toml", "--out", "room.db")

        def held(value):
            return [json.loads(each.payload)["input"] for each in heard[-25:]] == [[value]] * 25

        for word, value in ((None, 0), ("ON", 1), ("OFF", 0)):
            if word:
                mosquitto.publish("heater", json.dumps({"state": word}))
            wait_until(lambda value=value: held(value), f"the input {value}")
        running.send_signal(signal.SIGINT)
        running.communicate(timeout=60)
    with RunLog(tmp_path / "room.db") as log:
        rows, incidents = [row for row in log.rows() if row.truth and row.bounds], log.incidents()
    ratios = np.array([np.abs(row.estimate_rows() - row.true_state()) / row.bound_rows() for row in rows[10:]])
    assert max(row.true_state()[0] for row in rows) > 15 and not incidents
    assert np.isfinite(ratios).mean() > 0.9 and (ratios > 1).mean() < 0.01
