"""The rules that fusion's safety rests on: the relay's vote against a naive twin, and the guard's exact limits."""

from collections import Counter

import numpy as np
import pytest

from byzobs.fusion.model import FilterModel
from byzobs.fusion.spec import FusionSpec, RelayLayout
from byzobs.numerics.decompose import modal_basis
from byzobs.wire.messages import Message
from sensor_node.fusion.guard import Guard
from sensor_node.fusion.relay import Relay

ORIGINS, NEIGHBOURS, LAG = ("me", "near", "far"), ("a", "near", "b", "c", "d"), 3


@pytest.mark.parametrize("f", [0, 1, 2])
def test_the_relay_accepts_a_reading_only_from_its_origin_or_from_f_plus_1_neighbours(f):
    rng = np.random.default_rng(f)
    relay = Relay(
        FusionSpec(RelayLayout(ORIGINS, (1, 1, 1), LAG), np.ones((3, 1)), np.eye(3)), "me", NEIGHBOURS, f
    )
    said, accepted = {}, {}
    for step in range(10, 90):
        inbox, calm = [], rng.random() < 0.3
        for link in range(len(NEIGHBOURS)):
            sent_at = step - (0 if calm else int(rng.choice([0, 0, 1, 2, LAG, -1])))
            table = rng.choice([1.0, 2.0, 3.0, np.nan, np.inf], (LAG, 3), p=[0.2, 0.15, 0.15, 0.45, 0.05])
            inbox.append(Message(sent_at, b"", b"", table.tobytes()) if calm or rng.random() < 0.8 else None)
            if inbox[-1] and sent_at <= step:
                said |= {
                    (sent_at - LAG + row, column, link): value for (row, column), value in np.ndenumerate(table)
                }
        assert relay.advance(step, np.array([100.0 + step]), inbox) == []

        accepted[step, 0] = 100.0 + step
        for at in range(step - LAG, step):
            for column in (1, 2):
                copies = [said.get((at, column, link), np.nan) for link in range(len(NEIGHBOURS))]
                votes = Counter(copy for copy in copies if not np.isnan(copy))
                offered = min((value for value, count in votes.items() if count > f), default=np.nan)
                offered = copies[1] if column == 1 and not np.isnan(copies[1]) else offered
                if np.isfinite(offered):
                    accepted.setdefault((at, column), offered)
        expected = [
            [accepted.get((at, column), np.nan) for column in range(3)] for at in range(step - LAG, step + 1)
        ]
        np.testing.assert_array_equal(relay.accepted, expected)


def guard(modes):
    """Two modes, each with one sensor of variance 1. LFRE's errors have the variances 3 and 13."""
    fusion = FusionSpec(RelayLayout(("1", "2"), (1, 1), 1), np.eye(2), np.eye(2))
    basis = modal_basis(np.diag([1.1, 1.0]))
    covariance = basis.T_inv @ np.diag([3.0, 13.0]) @ basis.T_inv.T
    covered = np.array(modes)[np.abs(basis.T).argmax(axis=0)]
    return Guard(FilterModel(basis, np.eye(2), fusion), covered, covariance), basis.T_inv


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("deviations", "far"), [(7.99, False), (8.01, True)])
def test_the_screen_is_8_deviations_of_the_reading_and_of_lfre_together(side, deviations, far):
    screen, to_modal = guard([True, False])
    readings = np.array([50 + side * deviations * 2, 1e6])
    assert screen.implausible(readings, to_modal @ [50, 0]).tolist() == [far, False]


@pytest.mark.parametrize(("distance", "admitted"), [(4.99, True), (5.01, False), (np.nan, False), (np.inf, False)])
def test_the_guard_admits_a_fused_estimate_within_5_times_the_rms_error_of_lfre(distance, admitted):
    fence, to_modal = guard([True, True])
    lfre = to_modal @ [1000.0, -7.0]
    with np.errstate(invalid="ignore"):
        assert fence.admits(lfre + 4 * distance * (to_modal @ [0.6, -0.8]), lfre) == admitted
