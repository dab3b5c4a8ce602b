"""What a node can promise about its estimate: the error bound, and whether it may say `tracking`."""

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property, lru_cache

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import SharedModel
from byzobs.health import BOUND_DEVIATIONS, Reason
from byzobs.limits import MAX_AGE_STEPS
from byzobs.numerics.error_growth import LARGEST_VARIANCE, SETTLED_SHARE
from byzobs.wire.freshness import MAX_WIDENING, UNSETTLED, freshness_layout
from sensor_node.estimator.gaps import Gaps

_STALE_AFTER_STEPS = 10
_UNKNOWN_VARIANCE = 1e-40 * LARGEST_VARIANCE
_UNAIDED_START = 30.0  # the deviation of the start-up error that is assumed in a mode that nothing corrects


class Origin(IntEnum):
    """Where a mode's estimate comes from."""

    UNAIDED = 0  # it is only predicted
    LOCAL = 1
    LISTENED = 2


class _Split:
    """The modes of each origin, and their components."""

    def __init__(self, model: SharedModel, origins: tuple[Origin, ...]) -> None:
        self.unaided, self.local, self.listened = np.array(origins) == np.array(Origin)[:, None]
        self.local_components: Bools = self.local[model.basis.mode_of_component]
        self.unaided_components: Bools | None = (
            self.unaided[model.basis.mode_of_component] if Origin.UNAIDED in origins else None
        )


_split = lru_cache(maxsize=32)(_Split)


class Information:
    """What lies behind an estimate, with one entry per mode. Equal ones are shared, so they are never changed."""

    def __init__(
        self, model: SharedModel, origins: tuple[Origin, ...], ages: tuple[int, ...], widenings: tuple[int, ...]
    ) -> None:
        self._model, growth, split = model, model.error_growth, _split(model, origins)
        self.origins, self.listened, self.local, self.unaided = origins, split.listened, split.local, split.unaided
        self.local_components, self.unaided_components = split.local_components, split.unaided_components
        self.any_local, self.all_local = Origin.LOCAL in origins, origins.count(Origin.LOCAL) == len(origins)
        self.ages: Ints = np.array(ages)
        self.widenings: Ints = np.array(widenings)
        self.widened = any(widenings)
        self.freshness = freshness_layout(len(ages)).pack(*ages, *[min(each, MAX_WIDENING) for each in widenings])
        settled = [
            age != UNSETTLED and (growth.noisy or growth.share(mode, age, widenings[mode]) <= SETTLED_SHARE)
            for mode, age in enumerate(ages)
        ]
        self.settled: Bools = np.array(settled)
        aided = [mode for mode, origin in enumerate(origins) if origin]
        self.all_settled = all(settled[mode] for mode in aided)
        self.oldest = max([ages[mode] for mode in aided], default=0)
        self.oldest_is_local = (Origin.LOCAL, self.oldest) in zip(origins, ages, strict=True)

    def covariance(self) -> Floats:
        """Of the error in the modes that are not local. It is huge where nothing is known."""
        model, growth = self._model, self._model.error_growth
        known = self.listened & self.settled
        covariance = growth.covariance(self.ages * known, self.widenings * known, known)
        if self.all_settled and self.unaided_components is None:
            return covariance
        unstable = np.array([mode.unstable for mode in model.basis.modes])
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


information = lru_cache(maxsize=256)(Information)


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
            T, held = self._model.basis.T, self.information
            variances, local = held.state_variances, held.local_components
            if held.any_local and self._own_root is None:
                variances = variances + T**2 @ (LARGEST_VARIANCE * local)
            elif held.any_local and self._own_root is not None:
                root = T @ (self._own_root * local[:, None])
                variances = variances + np.einsum("ij,ij->i", root, root)
            if self._extra is not None:
                variances = variances + T**2 @ self._extra
            self._bound = BOUND_DEVIATIONS * np.sqrt(variances)
            if not sum(variances.tolist()) < _UNKNOWN_VARIANCE:
                self._bound[~(variances < _UNKNOWN_VARIANCE)] = np.inf
        return self._bound

    def covariance(self) -> Floats:
        if self._covariance is None:
            local, root = self.information.local_components, self._own_root
            own = np.diag(LARGEST_VARIANCE * local) if root is None else root @ root.T * np.outer(local, local)
            self._covariance = (
                self.information.covariance() + own + (0 if self._extra is None else np.diag(self._extra))
            )
        return self._covariance

    def reason(self, step: int, warned: Callable[[], bool] | None) -> Reason:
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
            stale = stale or self._gaps.overdue(step, _STALE_AFTER_STEPS) or (warned is not None and warned())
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
        self.unaided_shares = None
        if Origin.UNAIDED in held.origins:
            shares = growth.unaided_shares(step - self._first_step) * held.unaided
            self.unaided_shares = shares if shares.max() > 1e-12 else None
        if not growth.noisy:
            return
        extra = np.zeros(len(mode)) if disagreement is None else disagreement
        if self.unaided_shares is not None:
            extra = extra + (_UNAIDED_START * self.unaided_shares[mode]) ** 2
        rounding = growth.rounding * size
        if rounding > 1e-12:
            extra = extra + 4.0 ** np.ceil(np.log2(min(rounding, 1e99)))
        if np.count_nonzero(extra if self._extra is None else extra != self._extra):
            self._extra = extra
            self._forget()
