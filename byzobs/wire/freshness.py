"""How old, and how uncertain, the estimate in a message is. Each has one number per mode."""

import struct
from functools import cache

import numpy as np

from byzobs.arrays import Ints

UNSETTLED = 0xFFFF  # the age of an estimate that still carries its start-up error
MAX_AGE = UNSETTLED - 1
MAX_WIDENING = 0xFF
# Added to a widening while the readings behind the estimate do not fit the model. Software that does not know
# this takes the estimate to be very uncertain, which is safe.
SURPRISED = 0x80
FRESHNESS_BYTES_PER_MODE = 3


@cache
def freshness_layout(modes: int) -> struct.Struct:
    """Each mode's age, and then each mode's widening."""
    return struct.Struct(f"<{modes}H{modes}B")


def pack_freshness(ages: Ints, widenings: Ints) -> bytes:
    """An age counts the steps since the readings behind the estimate.

    A widening says how much more uncertain the estimate is than its age implies. It is 0 in steady state.
    """
    return freshness_layout(len(ages)).pack(*ages.tolist(), *widenings.tolist())


def unpack_freshness(packed: bytes) -> tuple[Ints, Ints]:
    """The ages and the widenings."""
    ages, widenings = np.reshape(freshness_layout(len(packed) // FRESHNESS_BYTES_PER_MODE).unpack(packed), (2, -1))
    return ages, widenings
