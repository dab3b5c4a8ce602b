"""How many more of the fused sensors may die, with f liars among the rest."""

from functools import lru_cache

import numpy as np

from byzobs.arrays import Bools
from byzobs.bundle.specs import SharedModel
from byzobs.fusion.redundancy import Redundancy
from byzobs.numerics.observability import observability

_CACHED_COUNTS = 256


class Spares:
    def __init__(self, shared: SharedModel) -> None:
        assert shared.fusion is not None
        fusion, basis, tolerance = shared.fusion, shared.basis, shared.settings.rank_tolerance
        self._sensor_of_channel, self._f = fusion.sensor_of_channel, shared.settings.f
        self._redundancy = Redundancy(basis, [fusion.C[span] for span in fusion.spans.values()], tolerance)
        unstable = np.array([mode.unstable for mode in basis.modes])
        # The modes that the bank is to estimate: all but the stable ones that no fused sensor sees.
        self.visible: Bools = unstable | (observability(basis, fusion.C, tolerance).strength > 0)
        self._count = lru_cache(_CACHED_COUNTS)(self._find_count)

    def count(self, alive: Bools, modes: Bools) -> int:
        """For these modes, given the channels that are `alive`.

        Below 0, a liar can no longer be outvoted. Below −f, it can no longer even be noticed.
        """
        return self._count(alive.tobytes(), modes.tobytes())

    def fragile(self, modes: Bools) -> Bools:
        """Those of these modes that some filter of the bank does not see."""
        everyone = np.ones(len(self._sensor_of_channel), dtype=bool)
        alone = np.eye(len(modes), dtype=bool)
        return np.array(
            [asked and self.count(everyone, alone[mode]) < -self._f for mode, asked in enumerate(modes)]
        )

    def _find_count(self, alive: bytes, modes: bytes) -> int:
        sensors = set(self._sensor_of_channel[np.frombuffer(alive, dtype=bool)].tolist())
        wanted = np.flatnonzero(np.frombuffer(modes, dtype=bool)).tolist()
        return self._redundancy.weakness(sensors, wanted, 2 * self._f).size - 1 - 2 * self._f


@lru_cache(maxsize=1)
def spares_for(shared: SharedModel) -> Spares:
    """It depends on the model alone, so the nodes of a simulation share it."""
    return Spares(shared)
