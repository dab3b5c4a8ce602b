"""Which faults begin and end at each step, as far as the coordinator has a part in them."""

from byzobs.faults import AGAINST_THE_WIRE, PROCESS_FAULTS, SPEECHLESS, Fault
from byzobs.runlog.recorder import Recorder
from deploy.launcher import Launcher


class FaultSchedule:
    def __init__(self, recorder: Recorder, launcher: Launcher | None) -> None:
        self._recorder = recorder
        self._launcher = launcher
        self._active: dict[int, Fault] = {}  # by number, each as the launcher was given it
        self.away: set[str] = set()  # killed, paused or unplugged: no report will come
        self.mute: set[str] = set()  # no estimate will come

    @property
    def _faults(self) -> tuple[Fault, ...]:
        return self._recorder.info.faults  # an injection changes them

    def window_stop(self, step: int, latest_stop: int) -> int:
        """Where a window of lock-step ticks from `step` must stop, so that no fault begins or ends inside it."""
        for fault in self._faults:
            # Nobody waits for a node that sends junk, so only a tick per step keeps it beside the others.
            if fault.kind in AGAINST_THE_WIRE and fault.active(step):
                return step + 1
            for edge in (fault.start, fault.stop or 0):
                if step < edge < latest_stop:
                    latest_stop = edge
        return latest_stop

    def advance_to(self, step: int) -> bool:
        """Strike and lift what is due. True if a fault ended that may have taken links down."""
        before = self._active
        active = {n: before.get(n, fault) for n, fault in enumerate(self._faults) if fault.active(step)}
        if active.keys() == before.keys():
            return False
        ended = [fault for number, fault in before.items() if number not in active]
        begun = [fault for number, fault in active.items() if number not in before]
        self._active = active
        for fault in ended:
            self._recorder.note(step, f"{_describe(fault)} ends")
            if self._launcher and self._launcher.does(fault):
                for node in fault.nodes:
                    self._launcher.lift(fault, node)
        for fault in begun:
            self._recorder.note(step, f"{_describe(fault)} begins")
            if self._launcher and self._launcher.does(fault):
                for node in fault.nodes:
                    self._launcher.strike(fault, node)
        current = active.values()
        self.away = {node for fault in current if self._removes(fault) for node in fault.nodes}
        self.mute = self.away | {node for fault in current if fault.kind in SPEECHLESS for node in fault.nodes}
        return any(self._removes(fault) or fault.kind == "flood" for fault in ended)

    def _removes(self, fault: Fault) -> bool:
        return fault.kind in PROCESS_FAULTS or bool(self._launcher and self._launcher.does(fault))


def _describe(fault: Fault) -> str:
    return f"{fault.kind} of {', '.join(fault.nodes) or fault.target_without_nodes}"
