"""What to add to a covariance when the plant has done something that Q does not allow."""

import numpy as np

from byzobs.arrays import Floats, square_root
from byzobs.numerics.modes import ModalBasis

_GATHERED_STEPS = 8  # long enough for noise in a speed to show in a position
_STEADY_SHARE = 1e-3  # of a filter's own covariance, which stands in where Q drives nothing


class Disturbance:
    """Nobody knows which states were hit. It may be just those that a channel reads, or any that noise drives."""

    def __init__(self, basis: ModalBasis, C: Floats, Q: Floats, steady: Floats) -> None:
        """`C` is in the plant's coordinates. `Q` and `steady` are covariances of z."""
        scaled = C * basis.balance
        lengths = np.maximum((scaled**2).sum(axis=1), 1e-300)
        # [component, channel]: the least change of the state that moves the channel's reading by 1.
        self.directions: Floats = basis.T_inv @ (scaled * basis.balance).T / lengths
        gathered = Q
        for _ in range(_GATHERED_STEPS - 1):
            gathered = basis.M @ gathered @ basis.M.T + Q
        self._driven = square_root(gathered + _STEADY_SHARE * steady)
        seen = np.linalg.norm(C @ basis.T @ self._driven, axis=1)
        self._seen = np.where(seen > 0, seen, np.inf)

    def root(self, sizes: Floats) -> Floats:
        """Of a covariance of z that explains surprises of these sizes, with one entry per channel."""
        return np.hstack([self.directions * sizes, self._driven * (sizes / self._seen).max()])
