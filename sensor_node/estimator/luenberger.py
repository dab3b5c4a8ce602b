"""The local Luenberger observer: ξ[k+1] = F ξ[k] + Kᵀ G u[k] + L (y[k] − H ξ[k]).

ξ = Kᵀ z is all that the sensor sees. That includes the visible part of modes for which the node is no
source, because that part would corrupt y if it were left out.
"""

from operator import sub

from byzobs.arrays import Floats
from byzobs.numerics.gain import ObserverDesign


class Luenberger:
    def __init__(self, design: ObserverDesign, initial: Floats) -> None:
        """`initial` is ẑ[k], in modal coordinates."""
        self._design = design
        self._K = design.observability.coordinates
        self._xi = self._K.T @ initial

    def innovation(self, reading: Floats) -> list[float]:
        """y[k] − H ξ[k]"""
        return list(map(sub, reading.tolist(), self._design.H.dot(self._xi).tolist()))

    def advance_steadily(self, reading: Floats, drive: Floats | None) -> Floats:
        """One step with the steady gain and a whole reading. `drive` is G u[k]. Returns K ξ[k+1]."""
        # ξ[k+1] = (F − L H) ξ[k] + L y[k]
        return self._move_to(self._design.closed_loop.dot(self._xi) + self._design.L.dot(reading), drive)

    def advance(self, correction: Floats | None, drive: Floats | None) -> Floats:
        """One step with any gain. `correction` is L (y[k] − H ξ[k]), or None if nothing was read."""
        predicted = self._design.F.dot(self._xi)
        return self._move_to(predicted if correction is None else predicted + correction, drive)

    def _move_to(self, xi: Floats, drive: Floats | None) -> Floats:
        self._xi = xi if drive is None else xi + drive @ self._K
        estimate: Floats = self._K.dot(self._xi)
        return estimate
