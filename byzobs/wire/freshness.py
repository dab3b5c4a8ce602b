"""How old, and how uncertain, the estimate in a message is. Each has one number per mode."""

from functools import cache

import numpy as np

from byzobs.arrays import Ints

UNSETTLED = 0xFFFF  # the age of an estimate that still carries its start-up error
MAX_AGE = UNSETTLED - 1
MAX_WIDENING = 0xFF
FRESHNESS_BYTES_PER_MODE = 3


def pack_freshness(ages: Ints, widenings: Ints) -> bytes:
    """An age counts the steps since the readings behind the estimate.

    A widening says how much more uncertain the estimate is than its age implies. It is 0 in steady state.
    """
    return ages.astype("<u2").tobytes() + widenings.astype("u1").tobytes()


def unpack_freshness(packed: bytes, modes: int = 0) -> tuple[Ints, Ints]:
    """The ages and the widenings. With `modes`, those of several messages joined, with one row per message."""
    size = modes or len(packed) // FRESHNESS_BYTES_PER_MODE
    table = np.frombuffer(packed, _layout(size))
    rows = table if modes else table[0]
    return rows["ages"].astype(np.int64), rows["widenings"].astype(np.int64)


@cache
def _layout(modes: int) -> np.dtype[np.void]:
    return np.dtype([("ages", "<u2", (modes,)), ("widenings", "u1", (modes,))])
