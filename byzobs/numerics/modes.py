"""The modal basis that all nodes share: x = T z, and z' = M z with M block diagonal."""

from dataclasses import dataclass
from functools import cached_property

import msgspec
import numpy as np

from byzobs.arrays import Floats, Ints

# An eigenvalue this close to the unit circle counts as on it.
UNIT_CIRCLE_TOLERANCE = 1e-7


class Mode(msgspec.Struct, frozen=True):
    """One diagonal block of M."""

    start: int
    size: int
    real: float  # real and imag: a representative eigenvalue
    imag: float
    unstable: bool  # on or outside the unit circle
    group: int  # blocks that share an eigenvalue share a group
    subspace_error: float  # how far rounding may have turned the block's columns of T
    block_error: float  # how far rounding may have moved the block's entries

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def eigenvalue_text(self) -> str:
        return f"{self.real:.6g}" + (f" ± {self.imag:.4g}i" if self.imag else "")


@dataclass(frozen=True, eq=False)
class ModalBasis:
    T: Floats
    T_inv: Floats
    M: Floats
    balance: Floats  # within a mode, the columns of T / balance[:, None] are orthonormal
    modes: tuple[Mode, ...]

    @property
    def states(self) -> int:
        return len(self.M)

    @cached_property
    def mode_of_component(self) -> Ints:
        """For each component of z, the index of its mode."""
        return np.repeat(np.arange(len(self.modes)), [mode.size for mode in self.modes])

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The indexes of the modes, gathered by shared eigenvalue."""
        members: dict[int, list[int]] = {}
        for index, mode in enumerate(self.modes):
            members.setdefault(mode.group, []).append(index)
        return tuple(tuple(indexes) for indexes in members.values())

    def components(self, modes: tuple[int, ...]) -> Ints:
        """The components of z that belong to the given modes."""
        spans = (self.modes[index].span for index in modes)
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])

    def condition(self) -> float:
        """The condition number of the balanced basis: how much it magnifies rounding."""
        return float(np.linalg.cond(self.T / self.balance[:, None]))

    def state_weights(self, mode: int) -> Floats:
        """How much the mode moves each state, free of units. The largest is 1."""
        weights: Floats = np.abs(self.T[:, self.modes[mode].span]).max(axis=1) / self.balance
        return weights / float(weights.max())

    def moved_states(self, mode: int) -> Ints:
        """The states to name when telling a person about the mode."""
        return np.flatnonzero(self.state_weights(mode) > 0.3)

    def describe(self, mode: int) -> str:
        """A mode as people read it. They count from 1."""
        return f"mode {mode + 1} (eigenvalue {self.modes[mode].eigenvalue_text})"
