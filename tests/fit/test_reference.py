"""Cheap probes are calibrated against a trusted instrument, and the bound covers the distance from it."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from byzobs import InputError, fit, load_scenario, simulate
from byzobs_lab.fit.clock_shift import clock_shift
from tests.support import shared

SENSITIVITIES, OFFSETS = [0.5, 1.3, -40], [12, -4, 9000]


def station(rows=400):
    """Three probes that share a slow error, which only the reference shows."""
    rng, steps = np.random.default_rng(0), np.arange(rows)
    truth = 30 + 15 * np.sin(steps / 3.8) + np.cumsum(rng.normal(0, 1, rows))
    seen = (truth + 2 * np.sin(steps / 11))[:, None] + rng.normal(0, 0.3, (rows, 3))
    times = pd.date_range("2026-03-01", periods=rows, freq="h", name="time")
    return pd.DataFrame(seen * SENSITIVITIES + OFFSETS, times, list("abc")).assign(monitor=truth).round(3)


def lines(scenario):
    return [each.sensitivity.item() for each in scenario.sensors], [
        each.offset.item() for each in scenario.sensors
    ]


def test_the_bound_covers_an_error_that_all_the_probes_share():
    log = station()
    calibrated = fit(log, reference="monitor", until="2026-03-09")
    assert lines(calibrated)[0] == pytest.approx(SENSITIVITIES, rel=0.05)
    scores = simulate(calibrated).summary.scores
    assert scores.value < 1.7 and scores.within_bound > 0.99
    alike = (log[list("abc")] - OFFSETS) / SENSITIVITIES
    blind = simulate(fit(alike.assign(monitor=log.monitor), list("abc"), reference=None))
    assert (np.abs(blind.value[:400, 0] - log.monitor) > blind.value_bounds[:400, 0]).mean() > 0.2


def test_nothing_after_until_is_learnt():
    log, spoilt = station(), station()
    spoilt.iloc[192:] *= 3
    by_step, by_time = (
        fit(log, reference="monitor", until=192),
        fit(spoilt, reference="monitor", until="2026-03-09"),
    )
    assert lines(by_step) == lines(by_time) and by_step.plant.Q == by_time.plant.Q and by_time.run.steps == 400


def test_a_lasting_fault_does_not_tilt_the_line_and_a_dead_probe_gets_none(caplog):
    log = station()
    log.iloc[100:200, 0] += 25
    scenario = fit(log.assign(d=np.random.default_rng(1).normal(size=400)), reference="monitor")
    assert scenario.sensors[0].sensitivity == pytest.approx(0.5, rel=0.05)
    assert scenario.sensors[3].sensitivity is None and "of d do not follow" in caplog.text


def test_a_slow_reference_in_its_own_file_with_a_shifted_clock(command, tmp_path):
    log = station()
    log[list("abc")].to_csv(tmp_path / "probes.csv")
    log.monitor.shift(2, freq="h").iloc[::3].rename_axis("Date").to_csv(tmp_path / "monitor.csv")
    options = (
        "fit",
        tmp_path / "probes.csv",
        "--columns",
        "a,b,c",
        "--reference",
        f"{tmp_path}/monitor.csv:monitor",
    )

    def found(*more):
        printed = command(*options, "--json", *more)
        return json.loads(printed[printed.index("{") :])

    assert "--set reference_shift=-7200" in found()["warnings"][0]
    right = found("--set", "reference_shift=-7200", "--out", tmp_path / "new.toml")
    assert not right["warnings"] and right["sensors"]["b"]["sensitivity"] == pytest.approx([1.3], rel=0.05)
    np.testing.assert_array_equal(
        load_scenario(tmp_path / "new.toml").plant.reference.row(3), [log.monitor.iloc[3]]
    )


@given(st.integers(-12, 12), st.integers(0, 99))
def test_a_shift_is_found_despite_gaps(shift, seed):
    rng = np.random.default_rng(seed)
    signal = np.cumsum(rng.normal(size=330))
    reference = np.where(rng.random(300) < 0.5, np.nan, signal[15 + shift :][:300] + rng.normal(0, 0.2, 300))
    assert clock_shift(signal[15:315], reference, 20) == shift


@pytest.mark.parametrize(
    ("options", "facts"),
    [
        ({"until": 10}, "reference has 10 readings"),
        ({"until": "soon"}, "--until.*2026-03-08"),
        ({"until": "2020-01-01"}, "no row comes before"),
        ({"columns": ["a", "b", "monitor"]}, "monitor is named twice"),
        ({"coupled": True}, "--reference.*--coupled"),
        ({"inputs": ["a"]}, "Add --coupled"),
        ({"wrap": 360}, "'wrap'.*wraps"),
    ],
)
def test_a_mistake_is_named(options, facts):
    with pytest.raises(InputError, match=facts):
        fit(station(), reference="monitor", **options)


def test_the_frame_is_the_export(command, tmp_path):
    log = station(120)
    log.iloc[60:80, 1] += 80
    frame = simulate(fit(log.tz_localize("+02:00"), reference="monitor"), out=tmp_path / "run.db").to_frame()
    (tmp_path / "value.csv").write_text(command("export", tmp_path / "run.db", "--value"))
    exported = pd.read_csv(tmp_path / "value.csv", parse_dates=["time"]).fillna({"suspects": ""})
    pd.testing.assert_frame_equal(frame, exported, check_dtype=False)
    assert frame.suspects[70] == "b"


def test_an_array_counts_its_columns_from_one():
    assert lines(fit(station().to_numpy(), reference=4)) == lines(fit(station(), reference="monitor"))


@pytest.mark.slow
def test_ozone_after_one_week_beside_the_monitor():
    log = pd.read_csv(path := shared("data/probes/ozone.csv"), index_col="time", parse_dates=True).asfreq("h")
    week, result = log[:168].dropna(), simulate(fit(path, reference="reference", until=168))
    straight = pd.DataFrame(
        {n: np.polyval(np.polyfit(week[n], week.reference, 1), log[n]) for n in "abc"}, log.index
    )
    theirs = (straight.median(axis=1) - log.reference)[168:].dropna()
    ours = (result.value[:712, 0] - log.reference)[theirs.index]
    assert (ours**2).mean() ** 0.5 <= 1.1 * (theirs**2).mean() ** 0.5
