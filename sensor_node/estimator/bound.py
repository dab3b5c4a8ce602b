"""From the parts of a node's error to its bound: one half-width per state."""

from functools import cached_property, lru_cache

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import SharedModel
from byzobs.health import BOUND_DEVIATIONS
from byzobs.numerics.error_growth import LARGEST_VARIANCE
from sensor_node.estimator import thresholds as limit
from sensor_node.estimator.information import Information


class ErrorParts:
    """All that is known of the error in z. It is never changed, so its results are worked out only once."""

    def __init__(
        self,
        model: SharedModel,
        held: Information,
        own_root: Floats | None,
        cover: Ints,
        faded: Floats,
        size: float,
    ) -> None:
        """`own_root` is of the observer's covariance, and `size` is the scale of z.

        Per mode, `cover` is a widening by which a local estimate must also reach what the neighbours say, and
        `faded` is the share that is left of the start-up error, if nothing corrects it.
        """
        self._model, self.information, self._own_root = model, held, own_root
        self._cover, self.faded, self._size, self.fading = cover, faded, size, faded > 0
        self._other: tuple[object, Floats] = self, faded

    @cached_property
    def bound(self) -> Floats:
        return self.half_widths(np.ones(len(self._cover), dtype=bool))

    def bound_with(self, own_root: Floats | None) -> Floats:
        """With another covariance of the observer."""
        if own_root is self._own_root:
            return self.bound
        if own_root is not self._other[0]:
            other = ErrorParts(self._model, self.information, own_root, self._cover, self.faded, self._size)
            self._other = own_root, other.bound
        return self._other[1]

    def half_widths(self, modes: Bools) -> Floats:
        """For the part of x that these modes make. It is infinite for a state that nothing bounds."""
        held, T = self.information, self._model.basis.T * modes[self._model.basis.mode_of_component]
        variances, pushed = _heard_in_states(self._model, held, modes.tobytes())
        if held.any_local and self._own_root is not None:
            root = T @ (self._own_root * held.local_components[:, None])
            variances = variances + np.einsum("ij,ij->i", root, root)
        extra, unknown = self._extra
        variances = variances + T**2 @ extra
        # Noise adds up by squares, and what a liar controls adds up by size.
        deviations = np.sqrt(variances)
        widths: Floats = np.maximum(BOUND_DEVIATIONS * deviations, pushed + limit.PUSHED_DEVIATIONS * deviations)
        if unknown is not None:
            rest = T**2 @ unknown
            widths = np.where(rest > variances, np.inf, np.hypot(widths, BOUND_DEVIATIONS * np.sqrt(rest)))
        return widths

    @cached_property
    def covariance(self) -> Floats:
        """It is huge where nothing is known, and leaves out what a liar controls."""
        local, (extra, unknown) = self.information.local_components, self._extra
        covariance = _heard(self._model, self.information) + np.diag(extra if unknown is None else extra + unknown)
        if self._own_root is not None:
            covariance += self._own_root @ self._own_root.T * np.outer(local, local)
        return covariance

    @cached_property
    def _extra(self) -> tuple[Floats, Floats | None]:
        """Variances of z: from rounding and from the neighbours, and from start-up errors of unknown size."""
        held, growth, mode = self.information, self._model.error_growth, self._model.basis.mode_of_component
        extra, unknown = np.full(len(mode), min(growth.rounding * self._size, 1e99) ** 2), None
        if self._cover.any():
            extra += growth.variances(held.ages * held.settled, self._cover) * (self._cover > 0)[mode]
        if held.unaided_components is not None or not held.all_settled:
            blank = (held.listened & ~held.settled) | (held.local & (self._own_root is None))
            unknown = LARGEST_VARIANCE * blank[mode]
            if held.unaided_components is not None:
                # The units are the user's, so the only scale for a start-up error is the noise.
                known = _heard(self._model, held).diagonal() + growth.variances(0 * self._cover)
                noise = np.where(known > 0, known, known.max())
                start = np.minimum(limit.LARGEST_START_DEVIATIONS * self.faded[mode], 1e60) ** 2 * noise
                unknown = np.where(held.unaided_components, start, unknown)
        return extra, unknown


@lru_cache(maxsize=4)
def _heard(model: SharedModel, held: Information) -> Floats:
    """The covariance of the error in the modes that are listened to, and in the stable ones that are unaided."""
    growth, known = model.error_growth, held.listened & held.settled
    covariance = growth.covariance(held.ages * known, held.widenings * known, known, held.hops * known)
    if (stable := held.unaided & [not mode.unstable for mode in model.basis.modes]).any():
        covariance += growth.unaided_covariance(stable)
    return covariance


@lru_cache(maxsize=256)
def _heard_in_states(model: SharedModel, held: Information, packed_modes: bytes) -> tuple[Floats, Floats]:
    """What those modes add to each state's variance, and how far liars can push it."""
    modes = np.frombuffer(packed_modes, dtype=bool)
    T, known = model.basis.T * modes[model.basis.mode_of_component], held.listened & held.settled & modes
    pushed = model.error_growth.pushed(held.ages * known, held.widenings * known, known, held.hops * known)
    return np.abs(np.vecdot(T @ _heard(model, held), T)), pushed
