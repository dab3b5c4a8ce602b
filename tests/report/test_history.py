"""Thinning keeps what matters, and the scales take any number."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.report.charts.scales import Scale
from byzobs.report.charts.timeline import MAX_ROWS, timeline_rows
from byzobs.report.history import MAX_BINS, History
from byzobs.wire.messages import Status
from tests.report.logs import made_up_info, row

INFO = made_up_info(nodes=30)


@settings(max_examples=15)
@given(st.integers(0, 10**9), st.integers(1, 3000), st.integers(1, 900), st.integers(0, 2**32))
def test_each_bin_holds_the_extremes_of_its_steps_however_they_arrive(first, count, batch, seed):
    rng = np.random.default_rng(seed)
    values, logged = rng.standard_cauchy((count, 30)), rng.random(count) < 0.9
    rows = [row(INFO, first + step, estimates=values[step]) for step in np.flatnonzero(logged)]
    history = History(INFO, first, first + count - 1, [0])
    for start in range(0, len(rows), batch):
        history.add(rows[start : start + batch])

    assert len(history.centres) <= MAX_BINS
    assert sorted(np.concatenate([lane.members for lane in history.lanes])) == list(range(30))
    for number, start in enumerate(range(0, count, history.steps_per_bin)):
        steps = slice(start, start + history.steps_per_bin)
        assert history.gaps[number] == (not logged[steps].all())
        for place, lane in enumerate(history.lanes if logged[steps].any() else []):
            seen = values[steps][logged[steps]][:, lane.members]
            assert history.estimates.low[number, place, 0] == seen.min()
            assert history.estimates.high[number, place, 0] == seen.max()
            assert history.errors.high[number, place] == pytest.approx(np.abs(seen - 1).max())


def test_a_running_nodes_nan_is_shown_and_a_dead_node_is_absent():
    info = made_up_info()
    history = History(info, 0, 0, [0])
    history.add([row(info, 0, estimates={3: np.nan}, down=[4])])
    errors = {lane.members[0]: error for lane, error in zip(history.lanes, history.errors.high[0], strict=True)}
    assert errors[3] == np.inf and np.isnan(errors[4]) and errors[5] == 0


def test_with_no_true_state_the_error_is_the_distance_from_the_median_of_the_living():
    info = made_up_info(has_truth=False)
    history = History(info, 0, 0, [0])
    history.add([row(info, 0, estimates=[1, 2, 3, 5, 9, 100, 0], down=[6])])
    np.testing.assert_array_equal(history.errors.high[0], [3, 2, 1, 1, 5, 96, np.nan])


def test_a_crowded_timeline_keeps_every_outage_of_one_step():
    info = made_up_info(nodes=200)
    history = History(info, 0, 4999, [0])
    history.add([row(info, step, down=[step // 100] if step % 100 == 7 else []) for step in range(5000)])
    rows = timeline_rows(info, history)
    assert len(rows) == MAX_ROWS
    assert sum(np.count_nonzero(each.bits & 1 << Status.DOWN) for each in rows) == 50


@given(st.lists(st.floats(), max_size=6), st.lists(st.floats(), max_size=3))
def test_a_scale_is_finite_and_holds_every_regular_value(regular, faulty):
    regular, faulty = np.array(regular), np.array(faulty)
    with warnings.catch_warnings(action="error"):
        for values, scale in (
            (np.abs(regular), Scale.for_errors([np.abs(regular)], [np.abs(faulty)], 1e-6)),
            (regular, Scale.for_states([regular], [faulty])),
        ):
            assert np.isfinite(scale.limits).all() and scale.low < scale.high
            assert not scale.beyond(values[np.abs(values) < 1e299])


def test_a_huge_lie_does_not_flatten_the_honest_lines():
    honest, lie = np.array([20.0, 22.0]), np.array([1e200])
    scale = Scale.for_states([honest], [lie])
    assert scale.high < 23 and scale.beyond(lie)
