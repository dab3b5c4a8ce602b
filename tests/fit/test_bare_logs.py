"""`byzobs fit` on a log with no scenario: a message gives the option to add, and that option works."""

import re
import shlex

import numpy as np
import pytest
from click.testing import CliRunner

from byzobs import InputError, load_scenario
from byzobs.cli import main
from byzobs_lab.fit.probes import probes_scenario
from byzobs_lab.fit.settings import read_settings
from tests.support import shared

ROOMS = ["hall", "desk", "door"]


def options_in(message):
    assert "[recording]" not in message
    return [shlex.split(found)[0] for found in re.findall(r"--set ('[^']*'|[\w=/-]+)", message)]


def read(path, columns, *keys):
    return probes_scenario(path, columns, 0, read_settings(keys)).plant.recording.array().tolist()


def refusal(path, columns, *keys):
    with pytest.raises(InputError) as caught:
        read(path, columns, *keys)
    return str(caught.value)


def written(tmp_path, *lines):
    path = tmp_path / "log.csv"
    path.write_text("\n".join(lines) + "\n")
    return path


def stamp(minute):
    return np.datetime64("2025-06-14T09:00:00") + 60 * minute


@pytest.mark.parametrize(
    "lines",
    [
        ("time,a", "06/03/2025 09:00,1", "06/03/2025 09:15,2"),
        ("local time,time,a", f"{stamp(0)},{stamp(60)},1", f"{stamp(1)},{stamp(61)},2"),
        ("time,a", "2025-06-14 09:00 IST,1", "2025-06-14 09:01 IST,2"),
        ("time,a", "59:50,1", "59:55,2", "00:00,", "00:05,"),
        ("time,a", "0,1", "1,2", "2,--", "3,$no data", "4,E"),
        ("date,a", "45000.25,1", "45001.25,2"),
    ],
)
def test_the_options_that_errors_give_make_the_log_load(tmp_path, lines):
    path, keys = written(tmp_path, *lines), []
    for _ in range(4):
        try:
            assert read(path, ["a"], *keys)[:2] == [[1], [2]]
            break
        except InputError as error:
            keys.append(options_in(str(error))[0])
    else:
        pytest.fail(f"still refused with {keys}")
    assert keys


@pytest.mark.parametrize(
    ("lines", "option"),
    [
        (("taken,a", "1 Foo 2025 10:00,1", "1 Foo 2025 10:01,2"), "time=taken"),
        (("time,a", "0,1", "1,-9999"), "missing=-9999"),
        (("time,a", "01.03.2026,1", "02.03.2026,2"), "day_first=true"),
    ],
)
def test_the_option_that_a_warning_gives_ends_it(tmp_path, caplog, lines, option):
    path = written(tmp_path, *lines)
    read(path, ["a"])
    assert option in options_in(caplog.text)
    caplog.clear()
    read(path, ["a"], option, *(["time_format=%d Foo %Y %H:%M"] if option == "time=taken" else []))
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("late_s", [0, 7])
def test_two_fields_under_one_name_are_never_mixed(tmp_path, late_s):
    rows = [
        f",0,{stamp(minute) + late}Z,{value},{field},pi,{room}"
        for field, value, late in (("humidity", 50, 0), ("temperature", 20, late_s))
        for room in ROOMS
        for minute in range(200)
    ]
    path = written(tmp_path, ",table,_time,_value,_field,host,room", *rows)
    assert all(name in refusal(path, ROOMS) for name in ("hall humidity", "hall temperature"))
    assert read(path, [f"{room} temperature" for room in ROOMS]) == [[20] * 3] * 200


def test_tags_are_offered_even_where_the_first_series_is_long(tmp_path):
    rows = [f"temp,room={room},{stamp(minute)},{at}" for at, room in enumerate(ROOMS) for minute in range(500)]
    path = written(tmp_path, "name,tags,time,value", *rows)
    assert all(f"room={room}" in refusal(path, ROOMS) for room in ROOMS)
    assert read(path, ["room=desk", "room=door"]) == [[1, 2]] * 500


def test_a_thermostat_far_down_a_history(tmp_path, caplog):
    rows = [f"sensor.hall,20,{stamp(minute)}Z" for minute in range(500)]
    rows += [f"climate.desk,heat,{stamp(minute)}Z,19,21" for minute in range(500)]
    path = written(tmp_path, "entity_id,state,last_changed,current_temperature,temperature", *rows)
    columns = ["sensor.hall", "climate.desk"]
    assert read(path, columns, *options_in(refusal(path, columns))) == [[20, 19]] * 500
    assert "WARNING" not in caplog.text


def test_ids_are_not_positions_and_the_column_of_readings_is_not_silently_chosen(tmp_path, caplog):
    def log(names):
        rows = (f"{name},{stamp(minute)},{20 + minute},{50 + minute}" for name in names for minute in range(2))
        return written(tmp_path, "sensor_id,time,temperature,humidity", *rows)

    path = log(["1", "3"])
    assert read(path, ["1", "3"], *options_in(refusal(path, ["1", "3"]))) == [[20, 20], [21, 21]]
    read(log(ROOMS), ROOMS)
    assert options_in(caplog.text) == ["value=temperature"]


FOUR = "a,b,c,d"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log", "columns", "key", "steps", "step_s"),
    [
        ("zone-in-heading/*.csv", "a:Temp,b:Temp,c:Temp,d:Temp", None, 200, 900),
        ("zone-names/feeds.csv", FOUR, None, 240, 60),
        ("microseconds/baro.csv", FOUR, None, 240, 0.05),
        ("minutes-and-seconds/log.csv", "a,b,c", None, 120, 10),
        ("influx-two-fields/export.csv", "hall temperature,desk temperature,door temperature", None, 45, 60),
        ("influx-tags/export.csv", "room=hall,room=desk,room=door", None, 120, 60),
        ("thermostat-entity/history.csv", "sensor.hall,sensor.desk,climate.shelf", "value", 120, 60),
        ("sensor-ids-as-positions/*.csv", "9001,9002,9003,9004", "value", 121, 147),
        ("sensor-ids-as-positions/*.csv", "9002,9003,9004", "value", 120, 147),
        ("ambiguous-date/log.csv", FOUR, "day_first", 120, 900),
        ("dashes/station.csv", "2,3,4,5", "missing", 120, 60),
        ("two-time-columns/log.csv", FOUR, "time", 240, 60),
        ("inf-cell/site.dat", "T(1),T(2),T(3),T(4)", None, 120, 60),
    ],
)
def test_logs_from_the_field(tmp_path, log, columns, key, steps, step_s):
    folder, name = log.split("/")
    out = tmp_path / "fitted.toml"
    command = ["fit", str(shared(f"inputs/{folder}") / name), "--columns", columns, "--out", str(out)]
    if key:
        option = options_in(CliRunner().invoke(main, command).stderr)[-1]
        assert option.startswith(f"{key}=")
        command += ["--set", option]
    assert CliRunner().invoke(main, command).exit_code == 0
    plant = load_scenario(out).plant
    assert (plant.recording.rows, plant.step_s) == (steps, step_s)
    assert np.abs(plant.recording.array()[0, :3] - 20).max() < 0.5
    assert CliRunner().invoke(main, ["simulate", str(out)]).exit_code == 0
