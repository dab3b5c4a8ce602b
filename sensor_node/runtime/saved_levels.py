"""The levels that a node remembers, kept across restarts."""

import logging
from pathlib import Path
from time import monotonic

import msgspec
import numpy as np

from byzobs.arrays import Ints
from byzobs.bundle.specs import NodeSpec
from byzobs.output import replace_atomically
from byzobs.wire.messages import NO_LEVEL

STATE_VERSION = 1
LEVELS_FILE = "levels.json"
# A liar can lower its level at every step, so after a first burst the disk is spared.
_FREE_SAVES, _SAVE_EVERY_S = 200, 10.0

logger = logging.getLogger("byzobs")


class _Saved(msgspec.Struct):
    version: int
    layout: str
    levels: dict[str, list[int]]


class SavedLevels:
    def __init__(self, folder: Path, spec: NodeSpec, layout: str, durable: bool = True) -> None:
        self._path = folder / LEVELS_FILE
        self._spec = spec
        self._layout = layout
        self._durable = durable
        self._saves = 0
        self._written = b""
        self._next_save_s = 0.0
        self._failed = False

    def load(self) -> Ints | None:
        """None if nothing usable is saved. The node then rejoins blank."""
        shape = len(self._spec.in_neighbours), len(self._spec.model.basis.modes)
        unheard = [NO_LEVEL] * shape[1]
        try:
            saved = msgspec.json.decode(self._path.read_bytes(), type=_Saved)
            if saved.version != STATE_VERSION:
                raise ValueError(f"format {saved.version} is unknown")
            if saved.layout != self._layout:
                raise ValueError("it belongs to another network")
            levels = np.array(
                [saved.levels.get(name, unheard) for name in self._spec.in_neighbours], dtype=np.int64
            )
            return levels.reshape(shape).clip(0, NO_LEVEL)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, OverflowError, msgspec.MsgspecError) as error:
            logger.warning("%s is not used (%s), so the node starts blank.", self._path, error)
            return None

    def save(self, remembered: Ints) -> bool:
        """Writes only if they have changed. False if it is too soon to write again; ask again later."""
        if remembered.tobytes() == self._written:
            return True
        if self._saves >= _FREE_SAVES and monotonic() < self._next_save_s:
            return False
        self._saves += 1
        self._written = remembered.tobytes()
        self._next_save_s = monotonic() + _SAVE_EVERY_S
        levels = dict(zip(self._spec.in_neighbours, remembered.tolist(), strict=True))
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            content = msgspec.json.encode(_Saved(STATE_VERSION, self._layout, levels))
            replace_atomically(self._path, content, durable=self._durable)
        except OSError as error:
            if not self._failed:
                logger.warning(
                    "%s cannot be written (%s), so a restart will be blank. Give --state a writable folder.",
                    self._path,
                    error.strerror,
                )
            self._failed = True
        return True

    def clear(self) -> None:
        """The run is over, and the next one starts Algorithm 1 afresh."""
        if not self._failed:
            self._path.unlink(missing_ok=True)
