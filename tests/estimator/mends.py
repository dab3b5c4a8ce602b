"""Switches a safety rule off, so that a test can show the attack that the rule stops."""

import numpy as np

from byzobs.numerics import turning
from byzobs.numerics.error_growth import ErrorGrowth
from sensor_node.estimator import healing, neighbourhood


def without_the_mend_for_turning_modes(monkeypatch):
    """No mode is trimmed in a frame, and the bound does not allow for the growth."""
    monkeypatch.setattr(turning, "_frame", lambda *_: None)
    monkeypatch.setattr(ErrorGrowth, "_find_stretch", lambda growth, _: np.ones(len(growth.Q)))
    monkeypatch.setattr(ErrorGrowth, "pushed", lambda *_: 0.0)


def without_the_mend_for_claims(monkeypatch):
    """Every parent is used, whatever it claims, and nobody vouches for the result."""
    monkeypatch.setattr(neighbourhood, "_outlook", healing.outlook)
    monkeypatch.setattr(
        healing, "choose_by_age", lambda ages, wide, parents, *_: healing.of_these(parents, ages, wide)
    )
    monkeypatch.setattr(healing, "find_vouchers", lambda *_: None)
