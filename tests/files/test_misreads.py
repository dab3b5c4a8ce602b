"""Files that are easy to read wrongly: each gives the right numbers, or a message."""

import zipfile
from datetime import UTC, datetime

import h5py
import numpy as np
import openpyxl
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from byzobs import InputError, load_scenario
from byzobs.files.matrices import read_matrix
from byzobs.files.networks import read_network
from byzobs.scenario.tables.recording import read_columns

NOON = datetime(2025, 6, 14, 12, tzinfo=UTC).timestamp()


def stamped(save, heading, stamps, **keys):
    rows = (f'"{stamp}",{at}' for at, stamp in enumerate(stamps))
    return read_columns(save("\n".join([f'"{heading}",a', *rows])), ["a"], keys)


@pytest.mark.parametrize(
    ("heading", "clock", "keys"),
    [
        ("created_at", "14:0{} CEST", {}),
        ("time", "5:0{}:00 AM PDT", {}),
        ("time", "14:0{} +0200 CEST", {}),
        ("time", "21:0{} (JST)", {"time_zone": "Europe/Berlin"}),
        ("time", "13:0{} BST", {"time_zone": "Europe/London"}),
        ("time", "20:0{} CST", {"time_zone": "+08:00"}),
        ("Date Time, GMT-07:00", "05:0{}", {}),
        ("Date Time, GMT-07:00", "05:0{}", {"time_zone": "Europe/Berlin"}),
        ("Time (UTC+5.5)", "17:3{}", {}),
        ("DateTimeUTC", "12:0{}", {}),
        ("Date-Time (EDT)", "08:0{}", {}),
        ("Time (CET)", "14:0{}", {"time_zone": "Europe/Berlin"}),
        ("Time (UTC)", "14:0{}+02:00", {}),
    ],
)
def test_a_zone_in_the_stamps_or_in_the_heading(save, heading, clock, keys):
    found = stamped(save, heading, [f"2025-06-14 {clock.format(minute)}" for minute in (0, 1, 2, 5)], **keys)
    assert (found.start_time, found.readings.rows) == (NOON, 6)


def test_names_tell_the_repeated_hour_apart(save):
    stamps = ["2025-10-26 02:30 CEST", "2025-10-26 02:00 CET", "2025-10-26 02:30 CET"]
    for keys in ({}, {"time_zone": "Europe/Berlin"}):
        assert stamped(save, "time", stamps, **keys).readings.array().tolist() == [[0], [1], [2]]


@pytest.mark.parametrize("keys", [{}, {"time_zone": "Europe/Berlin"}])
@pytest.mark.parametrize("name", ["IST", "CST", "XYZT"])
def test_an_ambiguous_zone_is_not_guessed(save, name, keys):
    with pytest.raises(InputError, match=name) as caught:
        stamped(save, "time", [f"2025-06-14 09:00 {name}", f"2025-06-14 09:01 {name}"], **keys)
    assert "time_zone" in str(caught.value) and "--set" not in str(caught.value)


def test_a_damaged_first_stamp_does_not_hide_the_column_of_times(save):
    with pytest.raises(InputError, match="line 2"):
        stamped(save, "created_at", ["<b>2025-06-14 09:00", "2025-06-14 09:01", "2025-06-14 09:05"])


def test_an_ambiguous_zone_in_a_heading_gets_a_warning(save, caplog):
    assert stamped(save, "Time (CET/CEST)", ["2025-06-14 09:00", "2025-06-14 09:01"]).utc_offset_s is None
    assert "time_zone" in caplog.text


@pytest.mark.parametrize(
    ("headings", "unit_s"),
    [
        (["TimeMS", "timems", "TIME_MS", "Time (mS)", "time_boot_ms", "tMs"], 1e-3),
        (["TimeUS", "time_us", "TIMEUS", "TimeStampUS", "time [µs]", "t_usec"], 1e-6),
        (["TimeNS", "time_nsec"], 1e-9),
        (["TimeS", "timesec", "timestamp"], 1),
    ],
)
def test_the_unit_in_a_heading(save, headings, unit_s):
    for heading in headings:
        assert stamped(save, heading, [0, 50_000, 100_000]).step_s == pytest.approx(50_000 * unit_s), heading


@pytest.mark.parametrize(
    ("stamps", "keys", "steps"),
    [
        (["59:40.1", "59:50.1", "00:00.1", "00:10.1"], {}, [0, 1, 2, 3]),
        (["00:10.1", "00:00.1", "59:50.1", "59:40.1"], {}, [3, 2, 1, 0]),
        (["00:00.0", "05:00.0", "10:00.0", "50:00.0"], {}, [0, 1, 2, 10]),
        (["59:40", "59:50", "00:00"], {"time_format": "%M:%S"}, [0, 1, 2]),
        (["23h58", "23h59", "00h00"], {"time_format": "%Hh%M"}, [0, 1, 2]),
        (["0:00:00", "1:00:00", "2:00:00", "20:00:00", "21:00:00", "50:00:00"], {}, [0, 1, 2, 20, 21, 50]),
    ],
)
def test_times_without_a_date(save, stamps, keys, steps):
    readings = stamped(save, "time", stamps, **keys).readings.array().ravel()
    assert len(readings) == max(steps) + 1
    assert_array_equal(readings[steps], range(len(steps)))


def workbook(path, rows, number_format="General", edit=lambda data: data):
    book = openpyxl.Workbook()
    for at, row in enumerate(rows, 1):
        book.active.append(row)
        book.active.cell(at, 1).number_format = number_format
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, edit(data))
    return path


@pytest.mark.parametrize("number_format", ["h:mm:ss", "[h]:mm:ss"])
def test_a_workbook_of_durations_past_a_day(tmp_path, number_format):
    rows = [["time", "a"], *([hour / 24, hour] for hour in range(60))]
    found = read_columns(workbook(tmp_path / "log.xlsx", rows, number_format), ["a"])
    assert (found.step_s, found.readings.array().ravel().tolist()) == (3600, list(range(60)))


def test_a_zero_that_was_never_computed(tmp_path):
    def zeros(data):
        return data.replace(b"<v></v>", b"<v>0</v>").replace(b"<v />", b"<v>0</v>").replace(b"<v/>", b"<v>0</v>")

    workbook(tmp_path / "A.xlsx", [[1, "=1-1"]], edit=zeros)
    with pytest.raises(InputError, match="B1"):
        read_matrix("A.xlsx", tmp_path)
    workbook(tmp_path / "A.xlsx", [[1, "=1-1"]], edit=lambda data: zeros(data).replace(b'fullCalcOnLoad="1"', b""))
    assert read_matrix("A.xlsx", tmp_path).tolist() == [[1, 0]]


def test_a_strict_workbook_is_named_as_one(tmp_path):
    usual, strict = (
        b"schemas.openxmlformats.org/spreadsheetml/2006/main",
        b"purl.oclc.org/ooxml/spreadsheetml/main",
    )
    workbook(tmp_path / "A.xlsx", [[1]], edit=lambda data: data.replace(usual, strict))
    with pytest.raises(InputError, match="Strict"):
        read_matrix("A.xlsx", tmp_path)


def test_hdf5_under_a_header_that_says_7_0(tmp_path):
    with h5py.File(tmp_path / "A.mat", "w", userblock_size=512) as file:
        file["A"] = [[1.0], [2.0]]
    with (tmp_path / "A.mat").open("r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file, HDF5 schema 0.05".ljust(124) + b"\0\2IM")
    assert read_matrix("A.mat", tmp_path).tolist() == [[1, 2]]


@pytest.mark.parametrize("cell", ["INF", "-INF", "Inf", "+infinity", "1e999"])
def test_an_infinite_reading_is_missing(save, caplog, cell):
    found = read_columns(save(f"time,a\n0,1\n1,{cell}\n2,NAN\n3,4\n"), ["a"])
    assert_array_equal(found.readings.array().ravel(), [1, nan, nan, 4])
    assert "line 3" in caplog.text and cell in caplog.text


def test_an_infinite_reading_in_an_array_is_missing(tmp_path, caplog):
    np.save(tmp_path / "log.npy", [[1], [-np.inf], [3]])
    assert_array_equal(read_columns(tmp_path / "log.npy", [1]).readings.array().ravel(), [1, nan, 3])
    assert "row 2" in caplog.text


def test_a_line_that_counts_nodes_and_links(save, caplog):
    links = "1 2\n2 3\n3 4\n4 5\n5 1\n1 3\n2 4\n"
    for counts in ("5 7", "7 5"):
        with pytest.raises(InputError, match="line 1"):
            read_network(save(f"{counts}\n{links}"), None)
    assert len(read_network(save(f"from to\n5 7\n{links}"), None).senders) == 8 and not caplog.text
    read_network(save("4 3\n1 2\n2 3\n3 4\n"), None)
    assert "line 1" in caplog.text


SCENARIO = """f = 0
[plant]
A = 1
{plant}
[network]
edges = "complete"
[[sensor]]
nodes = ["a"]
C = 1
"""


@pytest.mark.parametrize("given", ['"0.001"', '"1e-3"', '"0,001"', '["0.001"]'])
def test_a_number_in_quotes_is_not_a_file(save, given):
    with pytest.raises(InputError, match=r"Q is .*without quotes"):
        load_scenario(save(SCENARIO.format(plant=f"Q = {given}"), "plant.toml"))


@pytest.mark.parametrize(
    ("log", "keys"),
    [
        ("time,a,heater\n0,1,On\n1,{},closed\n2,3,true\n", ""),
        ("a,heater\n1,on\n{},off\n3,open\n", "time = false"),
        (
            "id,state,time\na,1,0\nheater,on,0\na,{},1\nheater,off,1\na,3,2\nheater,on,2\n",
            'name = "id"\nvalue = "state"',
        ),
    ],
)
def test_only_an_input_may_be_a_switch(save, log, keys):
    tables = f'[[input]]\nnode = "a"\ncolumns = ["heater"]\n[recording]\nfiles = "table.csv"\n{keys}'
    path = save(SCENARIO.format(plant="B = 1") + tables, "plant.toml")
    save(log.format(2))
    assert load_scenario(path).plant.inputs.array().ravel().tolist() == [1, 0, 1]
    save(log.format("off"))
    with pytest.raises(InputError, match="'off'"):
        load_scenario(path)
