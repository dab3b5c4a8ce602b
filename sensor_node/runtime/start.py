"""From a bundle to a running node."""

import os
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from byzobs.arrays import Floats
from byzobs.bundle.format import Bundle, Manifest
from byzobs.extras import require_extra
from byzobs.signals import until_terminated
from byzobs.wire.transport.endpoint import Endpoint
from byzobs.wire.transport.link import Links
from sensor_node.board import BUNDLES
from sensor_node.drivers.bank import DriverBank, read_now, take_ready
from sensor_node.drivers.poller import Poller
from sensor_node.outputs.feed import EstimateServer
from sensor_node.outputs.vitals import Vitals
from sensor_node.outputs.watchdog import notify_systemd
from sensor_node.runtime.process import NodeProcess

_LOCK_STEP_DEADLINES = 0.9  # the share of a lock-step's deadline that a driver may take


def serve_node(
    bundle: Bundle,
    state_folder: Path | None = None,
    metrics: tuple[str, int] | None = None,
    durable: bool = True,
    slowdown: float = 1.0,
) -> None:
    """Run the node until its run ends.

    Its state goes in `state_folder`, by default inside the bundle. Not `durable`: it need not outlive a power cut.
    `slowdown` makes it wake less often while it is idle.
    """
    folder = bundle.folder
    state_folder = state_folder or folder / "state"
    if metrics:
        require_extra("metrics", "--metrics")
    if bundle.manifest.publish:
        require_extra("mqtt", f"{folder}: [[publish]]")
    with ExitStack() as stack:
        if bundle.manifest.drivers or bundle.manifest.publish:
            stack.enter_context(until_terminated())  # so that commands are ended, and brokers are told
        bank = stack.enter_context(closing(DriverBank(bundle)))
        endpoint = stack.enter_context(Endpoint(bundle.keys, bundle.peer_count, slowdown))
        process = NodeProcess(bundle, endpoint, state_folder, durable)
        inbox, keeper = process.inbox, process.timekeeper
        vitals = Vitals(
            bundle, bank.pollers, process.follower, inbox.neighbours, process.input, inbox.other_revisions
        )
        feed = stack.enter_context(closing(EstimateServer(_socket_folder(folder, state_folder), vitals)))
        process.after_step += [
            lambda node: vitals.note_step(node, inbox.shift, keeper.valid_at if keeper else None),
            feed.publish,
        ]
        if bundle.manifest.publish:
            from sensor_node.outputs.publisher import open_publishers

            for publisher in open_publishers(bundle, process.spec.model, vitals):
                process.after_step.append(stack.enter_context(closing(publisher)).publish)
        endpoint.links.on_upkeep.append(feed.answer_callers)
        if metrics:
            from sensor_node.outputs.metrics import Metrics

            endpoint.links.on_upkeep.append(Metrics(*metrics, vitals).refresh)
        notify_systemd(endpoint.links)
        if bank.pollers:
            _read_from(bank, process, bundle.manifest, endpoint.links)
        process.serve()
        feed.announce_end()


def _socket_folder(folder: Path, state_folder: Path) -> Path:
    """A service of `byzobs fleet` keeps its sockets in memory, where every local user can reach them."""
    runtime = os.environ.get("RUNTIME_DIRECTORY")
    return Path(runtime) if runtime and folder.parent == BUNDLES else state_folder


def _read_from(bank: DriverBank, process: NodeProcess, manifest: Manifest, links: Links) -> None:
    """In real time a step hardly waits for a device. In lock-step the devices set the beat."""

    def read(pollers: list[Poller]) -> Floats:
        if keeper := process.timekeeper:
            reading, taken_s = take_ready(pollers, keeper.next_reading_s, manifest.period_s)
            if taken_s and not pollers[0].spec.holds:
                keeper.note_reading(taken_s)
        else:
            reading = read_now(pollers, _LOCK_STEP_DEADLINES * manifest.deadline_s, links.upkeep)
        process.counters["missing_readings"] = bank.missing
        return reading

    if sensors := [poller for poller in bank.pollers if not poller.spec.holds]:
        process.read_sensor = partial(read, sensors)
    if inputs := [poller for poller in bank.pollers if poller.spec.holds]:
        process.read_input = partial(read, inputs)
