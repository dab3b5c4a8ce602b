"""Probes that are coarse, hold their readings, report rarely or go round a circle."""

import csv
import io
import tomllib

import numpy as np
import pytest

from byzobs import InputError, load_scenario, make_scenario, simulate
from byzobs.scenario.load import parse_scenario
from tests.support import EXAMPLES, shared


def replayed(readings, Q=1e-4, **keys):
    sensors = {node: {"C": 1, "columns": [node + 1]} | keys for node in range(readings.shape[1])}
    return simulate(make_scenario([[1.0]], "complete", sensors, f=1, Q=Q, recording=readings))


def outside(result, truth, first=60):
    steps = slice(first, len(truth))
    return np.mean(np.abs(result.estimates[steps, :, 0] - truth[steps, None]) > result.bounds[steps, :, 0])


@pytest.mark.slow
@pytest.mark.parametrize("steady", [False, True])
def test_coarse_readings_need_their_resolution(steady, caplog):
    rng = np.random.default_rng(0)
    room = np.full(1000, 20.24) if steady else 20 + 0.01 * np.cumsum(rng.normal(size=1000))
    errors = np.array([0, 0, 0, 0, 0, 0.02]) if steady else 0.02 * rng.normal(size=(1000, 6))
    readings = np.round(2 * (room[:, None] + errors)) / 2
    told = replayed(readings, R=0.25 / 12, resolution=0.5)
    assert outside(told, room) <= 0.01 and not told.summary.incidents and not told.summary.warnings
    assert "resolution = 0.5" in " ".join(replayed(readings, R=0.25 / 12).summary.warnings)


@pytest.mark.parametrize(
    "keys",
    [
        {"accuracy": 0.5},
        {"relative_accuracy": 0.05},
        {"resolution": 0.5},
        {"sensitivity": 1.2, "offset": 3},
        {"hold": {"change": 0.5, "heartbeat": 40}},
    ],
    ids=str,
)
def test_the_simulated_plant_acts_a_key_out_and_the_bound_holds(keys):
    def result(**keys):
        sensors = [{"nodes": range(4), "C": 1, "R": 1e-4} | keys]
        return simulate(make_scenario([[1]], "complete", sensors, f=1, Q=1e-3, x0=[20], dt=1, steps=200))

    found = result(**keys)
    assert not np.array_equal(found.estimates, result().estimates)
    assert (found.status[20:] == "tracking").all() and not found.summary.incidents
    assert outside(found, found.truth[:, 0]) <= 0.01


def test_a_rare_probe_works_beside_quick_ones():
    readings = 20 + np.random.default_rng(1).normal(0, 0.1, (1300, 4))
    readings[np.arange(1300) % 300 != 0, 3] = np.nan
    result = replayed(readings, Q=1e-6, R=0.01)
    assert (result.status[620:1300] == "tracking").all() and outside(result, np.full(1300, 20)) <= 0.01
    assert not any(each.open for each in result.summary.incidents)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("accuracy", -1),
        ("accuracy", [1, 2]),
        ("relative_accuracy", 10),
        ("resolution", "fine"),
        ("sensitivity", 0),
        ("hold", True),
        ("hold", {"change": 1, "heartbeat": 0}),
        ("wraps", float("nan")),
        ("unit", 5),
    ],
)
def test_a_bad_value_names_its_key_and_the_cure(key, value):
    with pytest.raises(InputError, match=rf"{key}.*(Give|Add)"):
        make_scenario([[1]], "complete", [{"nodes": range(4), "C": 1, "R": 1, key: value}], f=1, Q=1)


def slow_thermometers(log):
    path = shared("inputs/slow-thermometers/scenario.toml")
    document = tomllib.loads(path.read_text())
    document["recording"]["files"] = log
    common = {"measures": ["temperature"], "R": 0.0025, "accuracy": 0.2, "resolution": 0.1}
    document["sensor"] = [
        common | {"nodes": ["door"], "hold": {"change": 0.5, "heartbeat": 3300}},
        common | {"nodes": ["shelf"], "hold": {"change": 0.2, "heartbeat": 1800}},
        common | {"nodes": ["sofa", "window"]},
    ]
    return simulate(parse_scenario(document, path.parent, str(path))).summary


@pytest.mark.slow
def test_thermometers_that_report_as_real_firmware_does():
    sound = slow_thermometers("sound.csv")
    assert not sound.incidents and sound.scores.within_bound >= 0.99
    assert sound.scores.nodes["display"] <= 1.2 * 0.14
    named = {each.node for each in slow_thermometers("worn.csv").incidents}
    assert named == {"sofa", "window"}


@pytest.fixture
def fit(command, tmp_path):
    """What `fit` prints for a shared log, and the scenario that it writes."""

    def fitted(log, *options, columns=None):
        path, out = shared(f"inputs/{log}"), tmp_path / f"{len(options)}.toml"
        columns = columns or path.read_text().splitlines()[0].partition(",")[2]
        printed = command("fit", path, "--columns", columns, "--out", out, *options)
        return " ".join(printed.split()), load_scenario(out)

    return fitted


@pytest.mark.slow
class TestFit:
    def test_three_probes(self, fit):
        found = simulate(fit("three-probes/log.csv")[1]).summary.incidents
        assert [(each.node, each.kind, each.first, each.last) for each in found] == [("c", "offset", 200, 299)]

    def test_probes_that_report_on_a_change(self, fit):
        lines = shared("inputs/report-on-change/history.csv").read_text().splitlines()[1:]
        _, scenario = fit("report-on-change/history.csv", columns=",".join({x.split(",")[0] for x in lines}))
        assert all(sensor.sheet.heartbeat.all() for sensor in scenario.sensors)
        assert not simulate(scenario).summary.incidents

    def test_a_steady_coarse_log(self, fit):
        for sensor in fit("steady-coarse/fridge.csv")[1].sensors:
            assert (sensor.sheet.resolution.item(), sensor.R.item()) == pytest.approx((0.5, 0.021), rel=0.05)

    def test_a_probe_that_repeats_each_reading(self, fit):
        printed, scenario = fit("repeated-values/log.csv")
        assert "No sensor was distrusted" in printed and scenario.sensors[3].R.item() >= 0.0025

    def test_a_peak_that_all_see(self, fit):
        printed, scenario = fit("shared-peak/smoke.csv")
        assert "No sensor was distrusted" in printed and scenario.sensors[1].C > 1.02 * scenario.sensors[2].C

    def test_a_broken_probe_gets_no_offset(self, fit):
        printed, scenario = fit("stuck-throughout/log.csv")
        assert "Distrusted" in printed and "64.9" in printed
        assert all(sensor.offset is None or abs(sensor.offset.item()) < 1 for sensor in scenario.sensors)

    def test_another_unit(self, fit):
        printed = fit("fahrenheit-among-celsius/log.csv")[0]
        assert "°F" in printed and "°C" in printed

    def test_a_heading(self, fit):
        assert "wraps = 360" in " ".join(simulate(fit("heading-wraps/yaw.csv")[1]).summary.warnings)
        result = simulate(fit("heading-wraps/yaw.csv", "--set", "wraps=360")[1])
        assert not result.summary.incidents and np.nanmedian(result.value_bounds) < 3


def test_a_log_ends_in_one_value_with_its_bound(command, tmp_path):
    scenario, log = tmp_path / "room.toml", tmp_path / "room.db"
    command("fit", EXAMPLES / "room-log.csv", "--columns", "window,door,shelf,desk,ceiling", "--out", scenario)
    result = simulate(scenario, out=log)
    rows = list(csv.DictReader(io.StringIO(command("export", log, "--value"))))
    assert list(rows[0]) == ["step", "time", "value", "value_bound", "suspects"]
    assert [rows[step]["suspects"] for step in (150, 230, 300)] == ["", "window", ""]
    assert [float(rows[230][key]) for key in ("value", "value_bound")] == [
        result.value[230, 0],
        result.value_bounds[230, 0],
    ]
