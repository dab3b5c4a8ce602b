"""The bound, by solution separation.

One of the candidates hears no liar. So the best filter's error is at most its distance from that candidate,
plus that candidate's own error. Nobody knows which candidate it is, so the bound takes the worst.
"""

from typing import NamedTuple

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.health import BOUND_DEVIATIONS
from sensor_node.fusion.bank import Bank
from sensor_node.fusion.catch_up import Present

# Only an error on the far side of a candidate can pass its bound, so these deviations leave out 0.5%.
_CANDIDATE_DEVIATIONS = 2.6
_APART_DEVIATIONS = 8.0
_APART_WHEN_EXACT = 1e-3  # relative to the size of the state
_ROUNDING = 1e-12


class Separation(NamedTuple):
    bound: Floats  # one half-width per state
    apart: bool  # the candidates differ by more than noise explains


def separation(bank: Bank, present: Present, components: Bools) -> Separation:
    """For the part of x that these components of z make."""
    candidates, T = bank.candidates, bank.model.basis.T
    distances = np.abs(((bank.states[candidates] - bank.states[bank.best]) * components) @ T.T)
    size = float(np.abs(T @ present.z).max())
    if bank.model.exact:
        return Separation(np.zeros(len(T)), not distances.max() <= _APART_WHEN_EXACT * (1 + size))
    lagged = bank.covariances.deviations(components)
    others = lagged[candidates]
    # Only the best filter is carried to the present. The others are taken to gain or lose in proportion.
    at_the_lag = distances + others * (_CANDIDATE_DEVIATIONS * present.deviations / lagged[bank.best])
    # A lie may also have begun among the readings that the bank has not judged yet.
    since = (np.abs(present.shifts) + _CANDIDATE_DEVIATIONS * present.deviations_without)[candidates]
    bound = np.maximum(np.maximum(at_the_lag, since).max(axis=0), BOUND_DEVIATIONS * present.deviations)
    rounding = _ROUNDING * size
    apart = not (distances <= _APART_DEVIATIONS * np.maximum(others, lagged[bank.best]) + rounding).all()
    # Where not even the best filter fits, the noise is larger than Q and R say.
    return Separation(max(1.0, bank.least_misfit) * bound + rounding, apart)
