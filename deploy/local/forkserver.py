"""The parent of a local run's processes. It imports numpy and scipy once, and forks a child for each.

Orders come as JSON lines on standard input. When that closes, for whatever reason, the server ends
every child and removes the bundles, so even a SIGKILL of the coordinator leaves nothing behind.
"""

import gc
import json
import os
import shutil
import signal
import sys
import time
import traceback
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from byzobs.bundle.format import read_bundle
from byzobs.bundle.packing import unpack_node
from byzobs.cli import log_to_standard_error
from byzobs.errors import InputError, RunError
from byzobs.signals import die_with_parent
from byzobs.terminal import plain
from deploy.local.scheduling import favouring_throughput
from plant_sim.process import serve_plant
from sensor_node.estimator.node import Node, own_design
from sensor_node.runtime.start import serve_node

_PATIENCE_S = 1.0
_REHEARSED_STEPS = 20


class ForkServer:
    def __init__(self) -> None:
        self._children: dict[str, int] = {}
        self._exits: dict[str, int] = {}
        self._for_life = ExitStack()

    def start(self, name: str, folder: str, slowdown: float) -> int:
        parent = os.getpid()
        if (pid := os.fork()) == 0:
            _become(name, Path(folder), parent, slowdown)
        self._children[name] = pid
        self._exits.pop(name, None)
        return pid

    def rehearse(self, folder: str) -> None:
        """Fill once, for all the children, the caches that a node's start and its first steps need."""
        spec = unpack_node(read_bundle(Path(folder)))
        node = Node(spec, own_design(spec))  # without fusion, whose bank would stay in every child's memory
        with np.errstate(all="ignore"):
            for _ in range(_REHEARSED_STEPS):
                node.bound()
                echoes = [node.message()] * len(spec.in_neighbours)
                node.advance(None if spec.C is None else np.zeros(len(spec.C)), echoes)
        gc.freeze()

    def favour_throughput(self) -> None:
        self._for_life.enter_context(favouring_throughput())

    def signal(self, name: str, number: int) -> None:
        """Returns once a SIGKILL or SIGSTOP has taken effect."""
        if (pid := self._children.get(name)) is None:
            return
        os.kill(pid, number)
        if number != signal.SIGCONT and not os.WIFSTOPPED(os.waitpid(pid, os.WUNTRACED)[1]):
            del self._children[name]

    def exits(self) -> dict[str, int]:
        for name, pid in list(self._children.items()):
            ended, status = os.waitpid(pid, os.WNOHANG)
            if ended:
                self._exits[name] = os.waitstatus_to_exitcode(status)
                del self._children[name]
        return self._exits

    def end_all(self) -> None:
        """The coordinator has already asked them to stop; now SIGTERM, then SIGKILL."""
        for pid in self._children.values():
            os.kill(pid, signal.SIGTERM)
            os.kill(pid, signal.SIGCONT)
        deadline_s = time.monotonic() + _PATIENCE_S
        while self._children and time.monotonic() < deadline_s:
            time.sleep(0.002)
            self.exits()
        for name in list(self._children):
            self.signal(name, signal.SIGKILL)


def _become(name: str, folder: Path, parent: int, slowdown: float) -> NoReturn:
    code = 1
    speaker = "plant: " if name == "plant" else f"node {name}: "
    try:
        die_with_parent()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        log_to_standard_error(speaker)
        if os.getppid() == parent:
            if name == "plant":
                serve_plant(read_bundle(folder, "plant"))
            else:
                serve_node(read_bundle(folder, "node"), durable=False, slowdown=slowdown)
            code = 0
    except (InputError, RunError) as error:
        print(plain(f"{speaker}{error}"), file=sys.stderr, flush=True)
        code = 2 if isinstance(error, InputError) else 1
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(code)


def main(bundles: str) -> None:
    server = ForkServer()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    gc.freeze()  # a collection in a child would otherwise copy every inherited page
    try:
        with suppress(BrokenPipeError):
            for line in sys.stdin:
                order, *arguments = json.loads(line)
                os.write(1, json.dumps(_carry_out(server, order, arguments)).encode() + b"\n")
    finally:
        server.end_all()
        shutil.rmtree(bundles, ignore_errors=True)
    os._exit(0)  # nothing is left to tidy, and the coordinator is waiting


def _carry_out(server: ForkServer, order: str, arguments: list[Any]) -> dict[str, Any]:
    try:
        return {"result": getattr(server, order)(*arguments)}
    except OSError as error:
        return {"error": error.strerror}
