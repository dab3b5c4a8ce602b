"""An attack that `byzobs chaos --search` found. It repeats what the liars said, step by step."""

import base64
import io

import numpy as np
from numpy.typing import NDArray

from byzobs import AttackView, Lie

HONEST, SILENT = -1, -2  # in place of a claim


class Script:
    """The arrays have one row per step, and one column per link from a liar to a listener."""

    def __init__(
        self,
        links: list[tuple[str, str]],
        pushes: NDArray[np.float32],
        claims: NDArray[np.int32],
        mode: int | None,
    ) -> None:
        self.columns = {link: column for column, link in enumerate(links)}
        self.pushes = pushes  # what is added to the liar's honest estimate
        self.claims = claims  # a level, an age and a widening
        self.mode = mode  # the only one that the claims are about, or None for all

    def __call__(self, view: AttackView) -> dict[str, Lie | None]:
        return {listener: self._lie(view, listener) for listener in view.neighbours}

    def _lie(self, view: AttackView, listener: str) -> Lie | None:
        column = self.columns.get((view.node, listener))
        if column is None or view.step >= len(self.pushes):
            return Lie()
        push, claims = self.pushes[view.step, column], self.claims[view.step, column].tolist()
        if SILENT in claims:
            return None
        levels, ages, widenings = map(self._per_mode, claims, (view.levels, view.ages, view.widenings))
        return Lie(view.estimate + push if push.any() else None, levels=levels, ages=ages, widenings=widenings)

    def _per_mode(self, claim: int, honest: tuple[int | None, ...]) -> object:
        if claim == HONEST:
            return None
        return claim if self.mode is None else [*honest[: self.mode], claim, *honest[self.mode + 1 :]]


def unpacked(text: str) -> dict[str, NDArray[np.generic]]:
    return dict(np.load(io.BytesIO(base64.b64decode(text))))
