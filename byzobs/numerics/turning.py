"""Frames that turn with the oscillating modes.

Trimming acts on each component, so a liar can steer the result to a corner of the box around the honest points.
A mode that turns moves that corner onto an axis, and the next hop takes the corner again: the error grows by up to
√2 per hop. In a frame that turns with the mode, the box keeps its axes from hop to hop.
"""

import cmath
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Floats
from byzobs.numerics.modes import ModalBasis, Mode

# A turning box mixes a mode's best known direction with its worst. Where they differ greatly, as in a very slow
# oscillation, that costs more than the growth over this many hops, and the mode is trimmed on its fixed axes.
_REFERENCE_HOPS = 32
_HARMLESS_MIXING = 2.0  # the ratio of the two deviations


class Frame(NamedTuple):
    """For one mode: z = axes · w, and one step turns w by `angle` and scales it by `radius`."""

    span: slice
    axes: Floats
    radius: float
    angle: float
    deviation: float  # of a source's error in w, in its worst direction


class TurningFrames:
    def __init__(self, basis: ModalBasis, covariance: Floats, noise: Floats) -> None:
        """`covariance` is that of a source's error in z, and `noise` is what one step adds to it."""
        found = [_frame(mode, basis.M, covariance, noise) for mode in basis.modes]
        self.modes = [frame is not None for frame in found]
        self.frames = [frame for frame in found if frame]
        self._states = basis.states
        pairs = np.array([[frame.span.start, frame.span.start + 1] for frame in self.frames], int).reshape(-1, 2)
        self._blocks = pairs[:, :, None], pairs[:, None, :]
        self._axes = np.array([frame.axes for frame in self.frames]).reshape(-1, 2, 2)
        self._inverses = np.linalg.inv(self._axes)
        self._angles = np.array([frame.angle for frame in self.frames])
        self.at = lru_cache(2)(self._at)

    def _at(self, step: int) -> tuple[Floats, Floats]:
        """The matrices that take a row vector z into the frames of this step, and back."""
        cos, sin = np.cos(self._angles * step), np.sin(self._angles * step)
        turn = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)
        into, back = np.eye(self._states), np.eye(self._states)
        into[self._blocks], back[self._blocks] = (turn.mT @ self._inverses).mT, (self._axes @ turn).mT
        return into, back


def _frame(mode: Mode, M: Floats, covariance: Floats, noise: Floats) -> Frame | None:
    """None for a mode that does not turn, for a Jordan or merged block, and where a frame would do harm."""
    M, P, Q = (matrix[mode.span, mode.span] for matrix in (M, covariance, noise))
    if mode.size != 2 or not mode.imag or not P.any():
        return None
    # w₁ + i w₂ = left · z, where left M = λ left. The closed form gives the same phase on every processor.
    half_gap = (M[0, 0] - M[1, 1]) / 2
    root = cmath.sqrt(half_gap**2 + M[0, 1] * M[1, 0])
    if not root.imag:
        return None
    left = np.array([M[1, 0], root - half_gap])
    inverse = np.array([left.real, left.imag]) / np.linalg.norm(left)
    least, most = np.linalg.eigvalsh(inverse @ P @ inverse.T)
    radius, angle = cmath.polar((M[0, 0] + M[1, 1]) / 2 + root)
    # The growth that fixed axes allow, with the mode's own growth taken out.
    M, boxed = M / max(radius, 1.0), np.diag(P)
    for _ in range(_REFERENCE_HOPS):
        boxed, P = (np.abs(M) @ np.sqrt(boxed)) ** 2 + np.diag(Q), M @ P @ M.T + Q
    growth = float((boxed / (np.diag(P) + 1e-300)).max())
    if most > least * max(_HARMLESS_MIXING**2, growth):
        return None
    return Frame(mode.span, np.linalg.inv(inverse), radius, angle, math.sqrt(most))
