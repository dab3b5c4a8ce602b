"""How old, and how uncertain, the estimate in a message is. Each has one number per mode."""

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


def unpack_freshness(packed: bytes) -> tuple[Ints, Ints]:
    """The ages and the widenings."""
    modes = len(packed) // FRESHNESS_BYTES_PER_MODE
    ages, widenings = np.frombuffer(packed, "<u2", modes), np.frombuffer(packed, "u1", modes, 2 * modes)
    return ages.astype(np.int64), widenings.astype(np.int64)
