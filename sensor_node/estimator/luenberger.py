"""The local Luenberger observer: ξ[k+1] = F ξ[k] + Kᵀ G u[k] + L (y[k] − H ξ[k]).

ξ = Kᵀ z is all that the sensor sees. That includes the visible part of modes for which the node is no
source, because that part would corrupt y if it were left out.
"""

from byzobs.arrays import Floats
from byzobs.numerics.gain import ObserverDesign


class Luenberger:
    def __init__(self, design: ObserverDesign, initial: Floats) -> None:
        """`initial` is ẑ[k], in modal coordinates."""
        self._F, self._H, self._K = design.F, design.H, design.observability.coordinates
        self._xi = self.before = self._K.T @ initial  # ξ, and what it was before the last `advance`

    def innovation(self, reading: Floats) -> Floats:
        """y[k] − H ξ[k]"""
        innovation: Floats = reading - self._H.dot(self._xi)
        return innovation

    def advance(self, correction: Floats | None, drive: Floats | None) -> Floats:
        """`correction` is L (y[k] − H ξ[k]), and `drive` is G u[k]. Returns K ξ[k+1]."""
        self.before, self._xi = self._xi, self._F.dot(self._xi)
        if correction is not None:
            self._xi += correction
        if drive is not None:
            self._xi += drive @ self._K
        estimate: Floats = self._K.dot(self._xi)
        return estimate
