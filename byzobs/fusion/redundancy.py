"""How many sensors can be left out before the rest no longer detect the plant."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from byzobs.arrays import Floats
from byzobs.numerics.modes import ModalBasis
from byzobs.numerics.observability import SAFELY_STABLE, modal_outputs, spectral_radius, staircase

_SEARCH_EFFORT = 200  # subsets tried per eigenvalue, once the answer is known to be large enough
_CACHED_SUBSETS = 8192

_Kinds = frozenset[int]  # sensors with the same C are of one kind


class Weakness(NamedTuple):
    """Fewer than `size` sensors can always be left out."""

    size: int
    sensors: tuple[int, ...] | None  # `size` sensors that cannot; None if the search stopped before it found them
    modes: tuple[int, ...]  # what their loss hides


class Redundancy:
    """Sensors are numbered by their place in `matrices`, which holds each one's C."""

    def __init__(self, basis: ModalBasis, matrices: Sequence[Floats], tolerance: float) -> None:
        self._basis, self._tolerance = basis, tolerance
        first: dict[bytes, int] = {}
        self._kind = [first.setdefault(C.tobytes(), sensor) for sensor, C in enumerate(matrices)]
        self._outputs = {kind: modal_outputs(basis, matrices[kind]) for kind in first.values()}
        self._view = lru_cache(_CACHED_SUBSETS)(self._find_view)

    def weakness(self, sensors: Collection[int], modes: Collection[int], exact_up_to: int) -> Weakness:
        """The fewest of `sensors` whose loss hides one of `modes`. With no modes, that is all of them.

        An unstable mode is hidden if it is not detectable, and a stable one if it is not observable.
        A size of at most `exact_up_to` is exact. A larger one may be a lower bound.
        """
        weakest = Weakness(len(sensors), tuple(sorted(sensors)), ())
        copies, wanted = Counter(self._kind[sensor] for sensor in sensors), set(modes)
        for group in self._basis.groups:
            if wanted.intersection(group):
                size, kinds = self._fewest(group, copies, exact_up_to, weakest.size)
                if size < weakest.size or (kinds is not None and not weakest.modes):
                    lost = None if kinds is None else tuple(s for s in sorted(sensors) if self._kind[s] in kinds)
                    weakest = Weakness(size, lost, group)
        return weakest

    def _fewest(
        self, group: tuple[int, ...], copies: Counter[int], exact_up_to: int, most: int
    ) -> tuple[int, _Kinds | None]:
        """Search ever larger losses, up to `most` sensors. Those that suffice alone are in every such loss."""
        alone = frozenset(kind for kind in copies if self._view(group, frozenset([kind]))[1])
        partial = frozenset(kind for kind in copies.keys() - alone if self._view(group, frozenset([kind]))[0])
        tried: set[_Kinds] = set()

        def search(left: _Kinds, allowed: int) -> _Kinds | None:
            """One sensor of any sufficient set must go, so try each."""
            if allowed < 0 or left in tried:
                return None
            tried.add(left)
            sufficient = self._sufficient(group, sorted(left))
            if sufficient is None:
                return alone | (partial - left)
            for kind in sufficient:
                if (found := search(left - {kind}, allowed - copies[kind])) is not None:
                    return found
            return None

        certain = sum(copies[kind] for kind in alone)
        for size in range(certain, most + 1):
            if size > exact_up_to and len(tried) > _SEARCH_EFFORT:
                return size, None
            tried.clear()
            if (found := search(partial, size - certain)) is not None:
                return size, found
        return most + 1, None

    def _sufficient(self, group: tuple[int, ...], kinds: Iterable[int]) -> list[int] | None:
        """A few of `kinds` that together see enough of the group, or None if not even all of them do."""
        chosen: list[int] = []
        rank = 0
        for kind in kinds:
            seen, enough = self._view(group, frozenset([*chosen, kind]))
            if enough:
                return [*chosen, kind]
            if seen > rank:
                chosen, rank = [*chosen, kind], seen
        return None

    def _find_view(self, group: tuple[int, ...], kinds: _Kinds) -> tuple[int, bool]:
        """How many dimensions of the group these sensors observe, and whether that is enough."""
        basis, components = self._basis, self._basis.components(group)
        outputs = np.vstack([self._outputs[kind] for kind in sorted(kinds)])
        seen = staircase(basis, group, outputs, self._tolerance)[0]
        rank = seen.shape[1]
        if rank in (0, len(components)) or not any(basis.modes[mode].unstable for mode in group):
            return rank, rank == len(components)
        hidden = scipy.linalg.null_space(seen.T)
        return rank, spectral_radius(hidden.T @ basis.M[np.ix_(components, components)] @ hidden) < SAFELY_STABLE
