"""How far noise carries a node's LFRE estimate from the truth. The guard's bound follows from it."""

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.numerics.gain import ObserverDesign, error_covariance
from byzobs.numerics.modes import ModalBasis
from byzobs.wire.messages import NO_LEVEL

GUARD_DEVIATIONS = 5.0
_MOST_HOPS = 64
_SCATTERED = 0.25  # of a component's variance; the median of three adds about this much that is its own
_COAST_DOUBLINGS = 14  # a mode that nobody corrects gathers noise for 2^14 steps


def lfre_covariance(
    basis: ModalBasis,
    Q: Floats | None,
    sources: Floats,
    design: ObserverDesign | None,
    R: Floats | None,
    levels: Ints,
) -> Floats:
    """The error covariance of ẑ at a node with this observer and these levels, one a mode.

    It is exact for the node's own observer, and an estimate for the modes that come through trimming.
    `sources` is FusionSpec.source_covariance.
    """
    level = levels[basis.mode_of_component]
    shared = (level > 0) & (level != NO_LEVEL)
    local = ~shared & (design.observability.covered[basis.mode_of_component] if design else False)
    stable = np.array([not mode.unstable for mode in basis.modes])[basis.mode_of_component]
    modal_Q = np.zeros_like(basis.M) if Q is None else basis.T_inv @ Q @ basis.T_inv.T

    covariance = _part(sources, shared)
    # Each hop costs a step of prediction.
    for hop in range(min(int(level[shared].max(initial=0)), _MOST_HOPS)):
        on_its_way = shared & (level > hop)
        M = np.where(on_its_way[:, None], basis.M, np.eye(basis.states))
        covariance = M @ covariance @ M.T + _part(modal_Q, on_its_way)
    # Trimming treats each component alone, so errors that cancel at a source need not cancel here.
    covariance += _SCATTERED * np.diag(np.diag(covariance))
    if design:
        covariance += _part(error_covariance(design, basis, Q, R), local)
    coasting = stable & ~shared & ~local
    return covariance + _gathered(_part(basis.M, coasting), _part(modal_Q, coasting))


def guard_bound(basis: ModalBasis, covariance: Floats) -> float:
    """The largest ‖x̂_fused − x̂_LFRE‖ that a node reports, rounding aside."""
    return GUARD_DEVIATIONS * float(np.sqrt(abs(np.sum(basis.T @ covariance * basis.T))))


def _part(matrix: Floats, components: Bools) -> Floats:
    part: Floats = matrix * np.outer(components, components)
    return part


def _gathered(M: Floats, Q: Floats) -> Floats:
    for _ in range(_COAST_DOUBLINGS if Q.any() else 0):
        Q, M = Q + M @ Q @ M.T, M @ M
    return Q
