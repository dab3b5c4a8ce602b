"""Networks for tests: a real run with an operator at its control socket, and single processes over real links."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from time import monotonic

import networkx as nx

from byzobs import make_scenario
from byzobs.runlog.header import run_info
from byzobs.wire.control import ControlClient
from byzobs.wire.frames import EVERYONE, Kind
from byzobs.wire.transport.endpoint import Endpoint
from coordinator.runs import run_scenario
from deploy.bundles import make_bundles, new_keys, publisher_names
from deploy.local.ports import ReservedPorts
from tests.support import wait_until

TURN = [[0.8, 0.6], [-0.6, 0.8]]


def four_sensors_and_a_listener(**options):
    """Nodes 1 to 4 measure a rotation, and all five hear each other."""
    sensors = [{"nodes": [1, 2, 3, 4], "measures": [1]} | ({"R": 1e-2} if "Q" in options else {})]
    return make_scenario(TURN, nx.complete_graph(range(1, 6)), sensors, f=1, **options)


class Operator:
    """What a script is given: the control socket, the coordinator's bundle, and the rows so far."""

    def __init__(self):
        self.rows = []
        self.bundle = self.control = None

    def wait_steps(self, steps):
        wanted = (self.rows[-1].step if self.rows else 0) + steps
        self.wait_for_step(wanted)

    def wait_for_step(self, step):
        wait_until(lambda: self.rows and self.rows[-1].step >= step, f"step {step}")


def operate(scenario, log, script):
    """Run the scenario with a process per node until `script(operator)` returns, and then press Ctrl-C."""
    operator, started, interrupted = Operator(), Future(), threading.Event()

    def play():
        operator.bundle = started.result(120)
        operator.control = ControlClient(operator.bundle / "state")
        operator.wait_for_step(0)
        script(operator)

    def watch(row):
        operator.rows.append(row)
        if played.done() and not interrupted.is_set():
            interrupted.set()
            raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        played = pool.submit(play)
        try:
            summary = run_scenario(scenario, log, watchers=[watch], on_launch=started.set_result)
        finally:
            started.cancel()
        played.result()
    return summary, operator.rows


@contextmanager
def bundles_in_memory(scenario):
    """Yields every bundle by name, and a function that gives a process its endpoint."""
    ports = ReservedPorts(publisher_names(scenario))
    with ExitStack() as stack:
        stack.callback(ports.release)
        made = make_bundles(scenario, run_info(scenario), ports.addresses, new_keys(scenario))
        bundles = {bundle.name: bundle for bundle in made}
        yield bundles, lambda name: stack.enter_context(Endpoint(bundles[name].keys, bundles[name].peer_count))


class Speaker:
    """Publishes on a process's port with that process's key, and says whatever the test likes."""

    def __init__(self, bundle, endpoint):
        listener = bundle.manifest.listeners[0]
        self.bundle = bundle
        self.publisher = endpoint.publish(listener.address, listener.port, listener.readers.values())

    def say(self, kind, step, body=b"", name=None):
        self.publisher.send(self.bundle.codec(name or self.bundle.name).seal(EVERYONE, kind, step, body))

    def tick(self, tick, name=None):
        self.say(Kind.TICK, tick.step, tick.body(), name)

    def reach(self, link):
        """Return once the link carries this speaker's frames, with none of them left on it."""

        def arrived():
            self.say(Kind.HELLO, 0)
            return link.receive(0.0)

        wait_until(arrived, "the link to carry frames")
        self.say(Kind.HELLO, 1)
        last = self.bundle.codec(self.bundle.name).seal(EVERYONE, Kind.HELLO, 1)
        while link.receive(monotonic() + 30) != last:
            assert link.up
