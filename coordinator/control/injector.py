"""Adds faults to a running network's list, and ends them. The log has each change before any node hears of it."""

from collections.abc import Sequence

import msgspec

from byzobs.bundle.format import Manifest
from byzobs.errors import InputError, RunError, suggestion
from byzobs.faults import FAULT_KINDS, KINDS, LINK_FAULTS, PLANT_FAULTS, PROCESS_FAULTS, Fault
from byzobs.limits import MAX_AGE_STEPS, MAX_STEPS
from byzobs.runlog.recorder import Recorder
from byzobs.wire.control import Clear, Inject
from byzobs.wire.injection import MAX_INJECTED_BYTES, pack_injected, require_injectable

MAX_INJECTIONS = 1000  # in one run


class Injector:
    def __init__(self, manifest: Manifest, scheduled: Sequence[Fault], recorder: Recorder) -> None:
        """`scheduled` are the bundle's faults. A log that was picked up may have more, or earlier stops."""
        self._manifest, self._scheduled, self._recorder = manifest, scheduled, recorder
        self.earliest_step: int | None = None  # the first step that a change can still reach everywhere

    def for_tick(self, step: int) -> bytes:
        return self._packed(self._recorder.info.faults, step) if self._manifest.injectable else b""

    def inject(self, request: Inject) -> Fault:
        start, info = self._first_step(request.node), self._recorder.info
        if request.steps is not None and not 1 <= request.steps <= MAX_STEPS:
            raise InputError(f"The fault would last {request.steps} steps. Give a number from 1 to {MAX_STEPS:,}.")
        nodes = () if request.node is None else (request.node,)
        stop = None if request.steps is None else start + request.steps
        fault = Fault(request.kind, nodes, start, stop, request.value, request.rate, request.lag, request.wipe)
        channels = self._manifest.channels.get(nodes[0], 0) if nodes else None
        require_injectable(fault, len(info.states), channels)
        if not nodes and fault.kind not in LINK_FAULTS:
            raise InputError(f"'{fault.kind}' needs a node. Name one, as in: --node {info.nodes[0]}")
        _refuse_unused_options(fault)
        _refuse_overlap(fault, info.faults)
        if len(info.faults) - len(self._scheduled) >= MAX_INJECTIONS:
            raise InputError(f"One run takes at most {MAX_INJECTIONS:,} injected faults. Start a new log.")
        # Half of the room stays free, so that clearing always fits.
        if len(self._packed([*info.faults, fault], start)) > MAX_INJECTED_BYTES // 2:
            raise InputError("Too many injected faults are under way for a tick to carry. Clear some first.")
        self._recorder.set_faults([*info.faults, fault])
        return fault

    def clear(self, request: Clear) -> list[Fault]:
        stop = self._first_step(request.node)
        if request.kind not in (None, *KINDS):
            raise InputError(f"There is no fault '{request.kind}'. {suggestion(str(request.kind), KINDS)}")
        if request.kind in PLANT_FAULTS:
            raise InputError(
                f"The fault '{request.kind}' cannot be cleared. Give it a stop in its [[fault]] table."
            )
        faults, ended = [], []
        for number, fault in enumerate(self._recorder.info.faults):
            chosen = request.node in (None, *fault.nodes) and request.kind in (None, fault.kind)
            chosen &= fault.kind not in PLANT_FAULTS  # the plant keeps to its schedule
            if not chosen or not fault.active(stop) or (fault.start == stop and number < len(self._scheduled)):
                faults.append(fault)
                continue
            ended.append(msgspec.structs.replace(fault, stop=stop))
            if fault.start < stop:  # otherwise no node has heard of it yet
                faults.append(ended[-1])
        if len(self._packed(faults, stop)) > MAX_INJECTED_BYTES:
            raise InputError("Too many scheduled faults would end for a tick to carry. Name a node or a kind.")
        if ended:
            self._recorder.set_faults(faults)
        return ended

    def _first_step(self, node: str | None) -> int:
        info = self._recorder.info
        if not self._manifest.injectable:
            raise InputError(
                "This network takes no injected faults. Set injectable = true in its [run] table, "
                "and provision or run it again."
            )
        if node is not None and node not in info.nodes:
            raise InputError(f"There is no node '{node}'. {suggestion(node, info.nodes)}")
        if self.earliest_step is None:
            raise RunError("The run has not started yet, as the coordinator still waits for processes. Try again.")
        if info.steps is not None and self.earliest_step > info.steps:
            raise RunError(f"The run is at its last step, {info.steps}. Give it more steps, or endless = true.")
        return self.earliest_step

    def _packed(self, faults: Sequence[Fault], step: int) -> bytes:
        """A fault is left out once it is long over, except that loss is seeded by its place among link faults."""

        def is_recent(fault: Fault) -> bool:
            return fault.stop is None or step <= fault.stop + MAX_AGE_STEPS

        injected = faults[len(self._scheduled) :]
        losing = any(fault.kind == "loss" and is_recent(fault) for fault in injected)
        added = [fault for fault in injected if is_recent(fault) or (losing and fault.kind in LINK_FAULTS)]
        stopped = [now for now, before in zip(faults, self._scheduled, strict=False) if now.stop != before.stop]
        return pack_injected(added, stopped)


def _refuse_unused_options(fault: Fault) -> None:
    given = {"value": fault.value, "rate": fault.rate, "steps": fault.steps, "wipe": fault.wipe or None}
    for key, value in given.items():
        if value is not None and key not in FAULT_KINDS[fault.kind].keys:
            raise InputError(f"'{fault.kind}' takes no {'lag' if key == 'steps' else key}. Leave it out.")


def _refuse_overlap(fault: Fault, others: Sequence[Fault]) -> None:
    """A process cannot be killed or paused twice over, and the same fault twice is surely a slip."""
    for other in others:
        if fault.kind in PROCESS_FAULTS and other.kind in PROCESS_FAULTS:
            clash = fault.nodes[0] in other.nodes and (other.active(fault.start) or fault.active(other.start))
        else:
            clash = (other.kind, other.nodes) == (fault.kind, fault.nodes) and other.active(fault.start)
        if clash:
            where = f"Node {fault.nodes[0]}" if fault.nodes else "Every link"
            cure = "End that with --clear first." if other.active(fault.start) else "Give --steps, to end before."
            raise InputError(f"{where} already has the fault '{other.kind}' from step {other.start}. {cure}")
