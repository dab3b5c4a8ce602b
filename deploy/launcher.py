"""What the coordinator asks of whatever starts the processes."""

from collections.abc import Mapping
from typing import Protocol

from byzobs.bundle.format import Bundle
from byzobs.faults import Fault
from byzobs.runlog.records import RunInfo
from byzobs.scenario.model import Scenario


class Launcher(Protocol):
    def start(self, scenario: Scenario, info: RunInfo) -> Bundle:
        """Provision and start the nodes and the plant. Returns the coordinator's bundle.

        That is written to a folder which lasts until `close`, so that `inject` and `status` can be given it.
        """

    def does(self, fault: Fault) -> bool:
        """Whether the launcher inflicts this fault from outside. Its nodes are then out of reach."""

    def strike(self, fault: Fault, node: str) -> None:
        """In lock-step it has happened on return. In real time it must not hold up the tick."""

    def lift(self, fault: Fault, node: str) -> None:
        """Undo `strike`: restart, resume or reconnect."""

    def exits(self) -> Mapping[str, int]:
        """The exit codes of the processes that ended by themselves."""

    def pids(self) -> Mapping[str, int]:
        """Each process's id on this machine."""

    def close(self) -> None:
        """Leave nothing behind. Safe at any point, also when `start` failed."""
