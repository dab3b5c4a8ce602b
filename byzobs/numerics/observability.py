"""What a sensor sees of each mode, by orthogonal staircase steps.

The rank of [C; CA; …] is wrong on real plants, so it is never formed.
"""

from dataclasses import dataclass

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.numerics.modes import ModalBasis

DEFAULT_TOLERANCE = 1e-10
_MAX_ROUNDING_ALLOWANCE = 1e-5
_NO_PART = 1e-7  # a hidden subspace with less than this in a block has no part in it
# Rounding moves a defective eigenvalue by about 1e-5, so a hidden part must be this far inside the circle.
SAFELY_STABLE = 1 - 1e-4


@dataclass(frozen=True, eq=False)
class Observability:
    """One sensor's view of the modal basis."""

    source: Bools  # for each mode: can the sensor estimate it alone?
    covered: Bools  # for each mode: does the local observer hold a full estimate of it?
    strength: Floats  # for each mode: the weakest staircase step, relative; 0 where nothing is seen
    coordinates: Floats  # K, orthonormal: the local observer estimates Kᵀ z


def modal_outputs(basis: ModalBasis, C: Floats) -> Floats:
    """C T with each channel scaled to unit length in the balanced coordinates, so units do not count."""
    lengths = np.linalg.norm(C * basis.balance, axis=1, keepdims=True)
    outputs: Floats = (C / np.where(lengths > 0, lengths, 1.0)) @ basis.T
    return outputs


def observability(basis: ModalBasis, C: Floats, tolerance: float = DEFAULT_TOLERANCE) -> Observability:
    """A sensor is a source for a mode when its unobservable subspace has no part in that block."""
    source, covered = np.zeros((2, len(basis.modes)), dtype=bool)
    strength = np.zeros(len(basis.modes))
    columns = [np.zeros((basis.states, 0))]
    outputs = modal_outputs(basis, C)
    for group in basis.groups if len(C) else ():
        components = basis.components(group)
        seen, weakest = staircase(basis, group, outputs, tolerance)
        hidden = _complement(seen)
        unstable = any(basis.modes[mode].unstable for mode in group)
        if not seen.shape[1]:
            continue
        # A hidden part that dies away is predicted along with the rest; one that grows is left out.
        harmless = not unstable or _dies_away(basis.M[np.ix_(components, components)], hidden)
        for mode in group:
            inside = basis.mode_of_component[components] == mode
            clear = np.linalg.norm(hidden[inside]) < _NO_PART + basis.modes[mode].subspace_error
            source[mode] = clear or (harmless and basis.modes[mode].unstable)
            covered[mode] = clear or harmless
            strength[mode] = weakest
        kept = np.eye(len(components)) if harmless else seen
        columns.append(np.zeros((basis.states, kept.shape[1])))
        columns[-1][components] = kept
    return Observability(source, covered, strength, np.hstack(columns))


def staircase(
    basis: ModalBasis, group: tuple[int, ...], outputs: Floats, tolerance: float
) -> tuple[Floats, float]:
    """An orthonormal basis of what `outputs` observes within a group, and the weakest step to it.

    `outputs` comes from `modal_outputs`. The basis has a row for each of the group's components.
    """
    components = basis.components(group)
    size = len(components)
    block = basis.M[np.ix_(components, components)]
    # The shift changes no invariant subspace, and keeps a short sample time from hiding the coupling.
    shifted = block - np.trace(block) / size * np.eye(size)
    stretch = float(np.linalg.norm(shifted, 1))
    block_error = max(basis.modes[mode].block_error for mode in group)
    error = max(basis.modes[mode].subspace_error for mode in group)

    seen = np.zeros((size, 0))
    fresh, scale, floor = outputs[:, components].T, 1.0, 0.0
    weakest = 1.0
    while seen.shape[1] < size:
        for _ in range(2):
            fresh = fresh - seen @ (seen.T @ fresh)
        directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        noise = min(error, _MAX_ROUNDING_ALLOWANCE) * scale + floor
        rank = min(int((sizes > tolerance * scale + noise).sum()), size - seen.shape[1])
        if rank == 0:
            break
        seen = np.hstack([seen, directions[:, :rank]])
        weakest = min(weakest, float(sizes[rank - 1]) / scale)
        error = noise / float(sizes[rank - 1])
        fresh, scale, floor = shifted.T @ directions[:, :rank], stretch, block_error
    return seen, weakest


def _complement(columns: Floats) -> Floats:
    full: Floats = np.linalg.qr(columns, mode="complete")[0]
    return full[:, columns.shape[1] :]


def _dies_away(block: Floats, hidden: Floats) -> bool:
    return spectral_radius(hidden.T @ block @ hidden) < SAFELY_STABLE


def spectral_radius(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))
