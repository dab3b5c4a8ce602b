"""Block-diagonalise A by ordered Schur forms and Sylvester equations.

The paper uses the real Jordan form, which floating point cannot compute. LFRE needs only some real
block-diagonal form that every node shares.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from byzobs.arrays import Floats, Ints
from byzobs.numerics.modes import UNIT_CIRCLE_TOLERANCE, ModalBasis, Mode

_EPS = float(np.finfo(float).eps)
_SAME_EIGENVALUE = 1e-9
_MAX_COUPLING = 1e5  # a split whose Sylvester solution is larger is ill-conditioned
_MIN_SEPARATION = 1e-12  # below this, rounding decides where the split falls
_ERROR_MARGIN = 30.0

Complexes = NDArray[np.complex128]


@dataclass
class _Block:
    states: Ints  # the connected component of A that holds it
    right: Floats  # its columns of T, balanced
    left: Floats  # its rows of T_inv, balanced
    matrix: Floats
    eigenvalues: Complexes  # with imag >= 0
    subspace_error: float
    block_error: float

    @property
    def radius(self) -> float:
        return float(np.abs(self.eigenvalues).max())

    @property
    def spread(self) -> float:
        return float(np.abs(self.eigenvalues - self.eigenvalues.mean()).max())


def modal_basis(A: Floats) -> ModalBasis:
    """T and block-diagonal M with A T = T M. Modes are ordered from least to most stable."""
    size = len(A)
    balance = np.ones(size)
    blocks: list[_Block] = []
    count, labels = connected_components(A != 0, directed=False)
    for label in range(count):
        states = np.flatnonzero(labels == label)
        balanced, _, _, balance[states], _ = lapack.dgebal(A[np.ix_(states, states)], scale=1, permute=0)
        blocks += _blocks_of(balanced, states)
    blocks.sort(key=lambda block: -round(block.radius, 9))

    T, T_inv, M = np.zeros((3, size, size))
    modes: list[Mode] = []
    start = 0
    for block, group in zip(blocks, _groups(blocks), strict=True):
        span = slice(start, start + len(block.matrix))
        T[block.states, span] = block.right * balance[block.states, None]
        T_inv[span, block.states] = block.left / balance[block.states]
        M[span, span] = block.matrix
        modes.append(_mode(block, start, int(group)))
        start = span.stop
    return ModalBasis(T, T_inv, M, balance, tuple(modes))


def _blocks_of(A: Floats, states: Ints) -> list[_Block]:
    """The modes of one connected, balanced component."""
    S, T = (np.asfortranarray(part, dtype=float) for part in scipy.linalg.schur(A, output="real"))
    scale = float(np.linalg.norm(A, 1))
    probe = np.random.default_rng(0).choice([-1.0, 1.0], size=A.shape)
    spans: list[slice] = []
    start = 0
    while start < len(A):
        spans.append(slice(start, _split_off_cluster(S, T, start, scale, probe)))
        start = spans[-1].stop

    for span in spans:
        T[:, span], triangle = np.linalg.qr(T[:, span])
        S[span, span] = scipy.linalg.solve_triangular(triangle, (triangle @ S[span, span]).T, trans="T").T
    T_inv = np.linalg.inv(T)
    # What is left off the diagonal, plus what rounding A itself could put there.
    residual = np.abs(T_inv @ (A @ T - T @ S)) + _EPS * (np.abs(T_inv) @ np.abs(A) @ np.abs(T))
    return [
        _Block(
            states,
            T[:, span],
            T_inv[span],
            S[span, span],
            _upper_eigenvalues(S[span, span]),
            _ERROR_MARGIN * _subspace_error(S, span, residual * probe),
            _ERROR_MARGIN * float(np.linalg.norm(residual[span, span], 1)),
        )
        for span in spans
    ]


def _split_off_cluster(S: Floats, T: Floats, start: int, scale: float, probe: Floats) -> int:
    """Grow a cluster at `start` until it splits off cleanly; split it; return where it ends."""
    size = len(S)
    end = _block_end(S, start)
    while end < size:
        head, tail = slice(start, end), slice(end, size)
        gap = _nearest(S, start, end)[1]
        if gap > _SAME_EIGENVALUE * max(1.0, scale):
            coupling = _sylvester(S[head, head], S[tail, tail], -S[head, tail])
            response = _sylvester(S[head, head], S[tail, tail], probe[head, tail])
            separated = np.abs(response).max() * _MIN_SEPARATION * scale < 1
            if separated and np.abs(coupling).max() < _MAX_COUPLING:
                T[:, tail] += T[:, head] @ coupling
                S[head, tail] = 0
                break
        # Large clusters grow in strides, or the Sylvester solves would cost n⁴. A stride never jumps a gap.
        for _ in range(1 + (end - start) // 16):
            position, distance = _nearest(S, start, end) if end < size else (end, np.inf)
            if distance > 2 * gap:
                break
            S[:], T[:], _ = lapack.dtrexc(S, T, position + 1, end + 1, overwrite_a=1, overwrite_q=1)
            end = _block_end(S, end)
    return end


def _block_end(S: Floats, start: int) -> int:
    return start + (2 if start + 1 < len(S) and S[start + 1, start] != 0 else 1)


def _nearest(S: Floats, start: int, end: int) -> tuple[int, float]:
    """The position after `end` whose eigenvalue is nearest to the cluster's, and its distance."""
    eigenvalues = np.diag(S).astype(complex)
    imag = np.sqrt(np.abs(np.diag(S, -1) * np.diag(S, 1)))
    eigenvalues[:-1] += 1j * imag
    eigenvalues[1:] += 1j * imag
    distances = np.abs(eigenvalues[start:end, None] - eigenvalues[end:]).min(axis=0)
    nearest = int(distances.argmin())
    return end + nearest, float(distances[nearest])


def _sylvester(first: Floats, second: Floats, right_side: Floats) -> Floats:
    """X with first X − X second = right_side, for quasi-triangular matrices."""
    solution, shrunk_by, _ = lapack.dtrsyl(first, second, right_side, isgn=-1)
    with np.errstate(all="ignore"):
        return np.asarray(solution / shrunk_by, dtype=float)


def _subspace_error(M: Floats, span: slice, residual: Floats) -> float:
    """The first-order turn of one block's subspace under the residual."""
    others = np.r_[0 : span.start, span.stop : len(M)]
    if not len(others):
        return 0.0
    turn = _sylvester(M[np.ix_(others, others)], M[span, span], residual[others, span])
    return float(np.linalg.norm(turn))


def _upper_eigenvalues(matrix: Floats) -> Complexes:
    eigenvalues = np.linalg.eigvals(matrix)
    return np.asarray(eigenvalues.real + 1j * np.abs(eigenvalues.imag), dtype=np.complex128)


def _groups(blocks: list[_Block]) -> Ints:
    """Label alike the blocks of different components that share an eigenvalue."""
    owner = np.repeat(np.arange(len(blocks)), [len(block.matrix) for block in blocks])
    eigenvalues = np.concatenate([block.eigenvalues for block in blocks])
    component = np.array([block.states[0] for block in blocks])[owner]
    # Rounding scatters a defective eigenvalue over a ring, so each reaches as far as its ring is wide.
    reach = np.array([_SAME_EIGENVALUE * max(1, b.radius) + min(2 * b.spread, 1e-3) for b in blocks])[owner]
    close = np.abs(eigenvalues[:, None] - eigenvalues) <= reach[:, None] + reach
    shared = (close & (component[:, None] != component)) | (owner[:, None] == owner)
    labels: Ints = connected_components(shared, directed=False)[1]
    return labels[np.searchsorted(owner, np.arange(len(blocks)))]


def _mode(block: _Block, start: int, group: int) -> Mode:
    if block.spread < 1e-3:
        centre = complex(block.eigenvalues.mean())
        eigenvalue = centre if centre.imag > 3 * block.spread + 1e-7 else complex(centre.real)
    else:
        eigenvalue = complex(block.eigenvalues[np.abs(block.eigenvalues).argmax()])
    return Mode(
        start=start,
        size=len(block.matrix),
        real=eigenvalue.real,
        imag=eigenvalue.imag,
        unstable=block.radius >= 1 - UNIT_CIRCLE_TOLERANCE,
        group=group,
        subspace_error=block.subspace_error,
        block_error=block.block_error,
    )
