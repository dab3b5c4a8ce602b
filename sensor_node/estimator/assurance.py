"""What a node can promise about its estimate: the error bound, and whether it may say `tracking`."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import SharedModel
from byzobs.health import BOUND_DEVIATIONS, Reason
from byzobs.limits import MAX_AGE_STEPS
from byzobs.numerics.error_growth import LARGEST_VARIANCE, SETTLED_SHARE
from byzobs.wire.freshness import MAX_WIDENING, UNSETTLED, pack_freshness
from sensor_node.estimator.gaps import Gaps

_STALE_AFTER_STEPS = 10
_UNAIDED_START = 30.0  # the deviation of the start-up error that is assumed in a mode that nothing corrects


class Information:
    """What lies behind an estimate, with one entry per mode. Equal ones are shared, so they are never changed."""

    def __init__(self, model: SharedModel, ages: Ints, widenings: Ints, listened: Bools, local: Bools) -> None:
        self._model, growth = model, model.error_growth
        self.ages, self.widenings, self.listened, self.local = ages, widenings, listened, local
        self.unaided = ~(listened | local)
        self.freshness = pack_freshness(ages, np.minimum(widenings, MAX_WIDENING))
        self.settled: Bools = ages != UNSETTLED
        if not growth.noisy:
            self.settled &= growth.shares(np.where(self.settled, ages, 0), widenings) <= SETTLED_SHARE
        self.all_settled = bool((self.settled | self.unaided).all())
        self.oldest = int(ages.max(where=~self.unaided, initial=0))
        self.oldest_is_local = bool((local & (ages == self.oldest)).any())

    def covariance(self) -> Floats:
        """Of the error in the modes that are not local. It is huge where nothing is known."""
        model, growth = self._model, self._model.error_growth
        unstable = np.array([mode.unstable for mode in model.basis.modes])
        known = self.listened & self.settled
        covariance = growth.covariance(np.where(known, self.ages, 0), self.widenings * known, known)
        if (stable := self.unaided & ~unstable).any():
            covariance += growth.unaided_covariance(stable)
        unknown = (self.listened & ~self.settled) | (self.unaided & unstable)
        whole: Floats = covariance + np.diag(LARGEST_VARIANCE * unknown[model.basis.mode_of_component])
        return whole

    @cached_property
    def state_variances(self) -> Floats:
        T = self._model.basis.T
        variances: Floats = np.abs(np.einsum("ij,ij->i", T @ self.covariance(), T))
        return variances

    @cached_property
    def local_components(self) -> Bools:
        return self.local[self._model.basis.mode_of_component]


def information(model: SharedModel, ages: Ints, widenings: Ints, listened: Bools, local: Bools) -> Information:
    return _information(model, np.array([ages, widenings, listened, local], dtype=np.int64).tobytes())


@lru_cache(maxsize=256)
def _information(model: SharedModel, packed: bytes) -> Information:
    ages, widenings, listened, local = np.frombuffer(packed, np.int64).reshape(4, -1)
    return Information(model, ages, widenings, listened > 0, local > 0)


class Assurance:
    """Follows one node's information from step to step."""

    def __init__(self, model: SharedModel, step: int, first: Information) -> None:
        self._model, self._first_step = model, step
        self.information = first
        self._own_root: Floats | None = None  # of the observer's covariance
        self._extra: Floats | None = None  # variances of z that the model does not foresee
        self.unaided_shares: Floats | None = None  # of the start-up error, per mode; None once it is gone
        self._reviewed: tuple[Information, float] | None = None
        self._gaps = Gaps(step)
        self._read_at = -UNSETTLED  # the step of the newest readings that all the modes have rested on
        self._forget()

    def hold(self, held: Information, own_root: Floats | None) -> None:
        if held is not self.information or own_root is not self._own_root:
            self.information, self._own_root = held, own_root
            self._forget()

    def _forget(self) -> None:
        self._bound: Floats | None = None
        self._covariance: Floats | None = None

    def bound(self) -> Floats:
        if self._bound is None:
            T, local = self._model.basis.T, self.information.local_components
            variances = self.information.state_variances
            if self._own_root is None:
                variances = variances + T**2 @ (LARGEST_VARIANCE * local)
            else:
                root = T @ (self._own_root * local[:, None])
                variances = variances + np.einsum("ij,ij->i", root, root)
            if self._extra is not None:
                variances = variances + T**2 @ self._extra
            self._bound = np.where(
                variances < 1e-40 * LARGEST_VARIANCE, BOUND_DEVIATIONS * np.sqrt(variances), np.inf
            )
        return self._bound

    def covariance(self) -> Floats:
        if self._covariance is None:
            local, root = self.information.local_components, self._own_root
            own = np.diag(LARGEST_VARIANCE * local) if root is None else root @ root.T * np.outer(local, local)
            self._covariance = (
                self.information.covariance() + own + (0 if self._extra is None else np.diag(self._extra))
            )
        return self._covariance

    def reason(self, step: int, warned: Callable[[], bool]) -> Reason:
        """Call this once per step. While parents have `warned` of trouble, no silence is tolerated."""
        held = self.information
        if held.oldest == UNSETTLED:
            self._gaps.news_at = step
            return Reason.SETTLING
        stale = held.oldest > 2 * MAX_AGE_STEPS
        if step - held.oldest > self._read_at:
            self._read_at = step - held.oldest
            self._gaps.note_news(step)
        else:
            stale = stale or self._gaps.overdue(step, _STALE_AFTER_STEPS) or warned()
        if stale:
            return Reason.NO_READINGS if held.oldest_is_local else Reason.STALE
        shares = self.unaided_shares
        if not held.all_settled or (
            shares is not None and shares.max(where=held.unaided, initial=0) > SETTLED_SHARE
        ):
            return Reason.SETTLING
        return Reason.NONE

    def had_news(self, step: int) -> bool:
        return self._gaps.news_at == step and self.information.oldest != UNSETTLED

    def skip_news_to(self, step: int) -> None:
        """The information has stayed the same up to `step`, with news at every step."""
        self._gaps.news_at, self._read_at = step, step - self.information.oldest

    def review(self, step: int, size: float, disagreement: Floats | None) -> None:
        """Allow for start-up errors that only fade, for rounding, and for a source's own disagreement."""
        growth, held, mode = self._model.error_growth, self.information, self._model.basis.mode_of_component
        basis_of_review = held, size
        if disagreement is None and self.unaided_shares is None and basis_of_review == self._reviewed:
            return
        self._reviewed = basis_of_review if disagreement is None else None
        shares = growth.unaided_shares(step - self._first_step) * held.unaided if held.unaided.any() else None
        self.unaided_shares = shares if shares is not None and shares.max() > 1e-12 else None
        if not growth.noisy:
            return
        extra = np.zeros(len(mode)) if disagreement is None else disagreement
        if self.unaided_shares is not None:
            extra = extra + (_UNAIDED_START * self.unaided_shares[mode]) ** 2
        rounding = growth.rounding * size
        if rounding > 1e-12:
            extra = extra + 4.0 ** np.ceil(np.log2(min(rounding, 1e99)))
        if not np.array_equal(extra, 0.0 * extra if self._extra is None else self._extra):
            self._extra = extra
            self._forget()
