"""The local Luenberger observer: ξ[k+1] = F ξ[k] + Kᵀ G u[k] + L (y[k] − H ξ[k]).

ξ = Kᵀ z is all that the sensor sees, including the visible part of modes for which the node is no
source; left out, that part would corrupt y. The observer never uses a neighbour's data.
"""

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.limits import MAX_VALUE
from byzobs.numerics.gain import ObserverDesign

_MAX_COVARIANCE_GROWTH = 1e12


class Luenberger:
    def __init__(self, design: ObserverDesign, initial: Floats) -> None:
        self._design = design
        self._K = design.observability.coordinates
        self._state = self._K.T @ initial
        self._covariance: Floats | None = None  # tracked only while some channels are missing

    def advance(self, reading: Floats | None, drive: Floats | None) -> Floats:
        """One step. NaN is a missing channel. Returns K ξ[k+1], in modal coordinates."""
        design = self._design
        if reading is not None and abs(sum(reading.tolist())) < MAX_VALUE:
            state = design.closed_loop.dot(self._state) + design.L.dot(reading)
            self._covariance = None
        else:
            state = design.F @ self._state
            if reading is not None and (present := np.abs(reading) < MAX_VALUE).any():
                state += self._gain_for(present) @ (reading - design.H @ self._state)[present]
        self._state = state if drive is None else state + drive @ self._K
        estimate: Floats = self._K.dot(self._state)
        return estimate

    def _gain_for(self, present: Bools) -> Floats:
        """L without some channels can be unstable, so follow the Riccati recursion until they return."""
        design, riccati = self._design, self._design.riccati
        if riccati is None:
            return design.L[:, present]
        F, H, R = design.F, design.H[present], riccati.R[np.ix_(present, present)]
        P = riccati.P if self._covariance is None else self._covariance
        gain: Floats = F @ P @ H.T @ np.linalg.pinv(H @ P @ H.T + R, hermitian=True)
        closed_loop = F - gain @ H
        following = closed_loop @ P @ closed_loop.T + gain @ R @ gain.T + riccati.Q
        if np.trace(following) < _MAX_COVARIANCE_GROWTH * np.trace(riccati.P):
            self._covariance = following
        return gain
