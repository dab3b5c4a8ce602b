"""Random numbers that every process of a run can repeat."""

from functools import lru_cache

import numpy as np

from byzobs.wire.frames import tag


def seeded(seed: int, purpose: str, step: int = 0) -> np.random.Generator:
    """A generator that depends on nothing else, so that a restart or another process draws the same."""
    # numpy would split the numbers into the same words, but slowly, and lossy links draw at every step.
    words = _leading_words(seed, purpose) + _words(step)
    return np.random.Generator(np.random.PCG64(np.frombuffer(words, "<u4").astype(np.uint32, copy=False)))


@lru_cache(maxsize=256)
def _leading_words(seed: int, purpose: str) -> bytes:
    return _words(seed) + _words(int.from_bytes(tag(purpose)))


def _words(number: int) -> bytes:
    return number.to_bytes(4 * max(1, -(-number.bit_length() // 32)), "little")
