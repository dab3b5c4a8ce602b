"""Which step numbers a real-time node may have published, kept across a power cut.

The node saves a step that lies some way ahead, and saves a later one before it gets there. A network that
starts from the saved steps therefore repeats no number. Every node rounds alike, so most save the same step.
"""

import math
import threading
from contextlib import suppress
from pathlib import Path
from typing import Literal

import msgspec

from byzobs.bundle.format import Manifest
from byzobs.output import replace_atomically
from byzobs.wire.messages import Count

STEPS_FILE = "steps.json"


class _Saved(msgspec.Struct):
    version: Literal[1]
    unused_step: Count


class UsedSteps:
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self._path = folder / STEPS_FILE
        self._block = manifest.reserved_steps
        self._lead = math.ceil(self._block / 2)
        self._writer: threading.Thread | None = None
        self.unused_step = 0
        with suppress(OSError, msgspec.MsgspecError):
            self.unused_step = msgspec.json.decode(self._path.read_bytes(), type=_Saved).unused_step

    def reserve(self, step: int) -> None:
        """Call it before `step` is published. Only a jump past the saved step waits for the disk."""
        wanted = ((step + self._lead) // self._block + 1) * self._block
        if wanted == self.unused_step:
            return
        must_wait, self.unused_step = step >= self.unused_step, wanted
        self._wait()
        self._writer = threading.Thread(target=self._write, args=(wanted,), name="steps", daemon=True)
        self._writer.start()
        if must_wait:
            self._wait()

    def clear(self) -> None:
        """The run is over."""
        self._wait()
        with suppress(OSError):
            self._path.unlink()

    def _wait(self) -> None:
        if self._writer:
            self._writer.join()

    def _write(self, unused_step: int) -> None:
        with suppress(OSError):  # saving the levels has already warned of a folder that cannot be written
            self._path.parent.mkdir(parents=True, exist_ok=True)
            replace_atomically(self._path, msgspec.json.encode(_Saved(1, unused_step)))
