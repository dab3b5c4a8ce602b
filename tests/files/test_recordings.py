import csv
import io
import tracemalloc

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from byzobs.errors import InputError
from byzobs.files import text
from byzobs.files.recordings import read_inputs, read_recording
from byzobs.files.tables import readings
from tests.support import shared

READINGS = [[1.5, 2], [nan, 4], [nan, nan], [5, 6]]
INPUTS = [[1.5, 2], [-3, 4], [0, 1]]


def rows(series):
    return np.concatenate(list(series.blocks()))


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n1.5,2\n,4\n,\n5,6\n",
        "b,a\n2,1.5\n\n4,NaN\nNA,n/a\n6,5\n\n\n",
        "a,b\n1.5,2\n#N/A,4\n#N/A,#N/A\n5,6\n",
        " A ; B \r\n1,5;2\r\n;4\r\n;\r\n5;6\r\n",
        "a\tb\n1,5\t2\n\t4\n\t\n5\t6\n".encode("utf-16"),
        "# a b\n1.5 2\nnan 4\nnan nan\n5 6\n",
        ",a,b\n0,1.5,2\n1,,4\n2,,\n3,5,6\n",
        "time,a,b\n10:00,1.5,2\n10:01,,4\n10:02\n10:03,5,6\n",
        "time a b\n2024-01-01 10:00 1.5 2\n2024-01-01 10:01 NA 4\n2024-01-01 10:02\n2024-01-01 10:03 5 6\n",
        "A\nRate,10\n\nt,a,b\ns,°C,°C\n0,1.5,2\n1,,4\n2,,\n3,5,6\n".encode("cp1252"),
        'a,b,note\n1.5,2,"shut, then\nopened"\n,4,5" pipe\n,,50% #1\n5,6,1 2 3\n',
        "who,a,b\nday shift,1.5,2\nday shift,,4\nnight shift,,\nnight shift,5,6\n",
    ],
)
def test_saved_forms_give_the_clean_readings(save, caplog, content):
    assert_array_equal(rows(read_recording(save(content), ["a", "b"])), READINGS)
    assert not caplog.text


@pytest.mark.parametrize(
    ("content", "columns", "expected"),
    [
        ("time,4,1\n0.0,7.5,8\n", ["1", 4, 4], [[8, 7.5, 7.5]]),
        ("time,4.0,1.0\n10:00,7.5,8\n", [1], [[8]]),
        ("4,1\n7.5,8\n", ["1"], [[8]]),
        ("time,a,b\n0,7.5,8\n", [3, 2], [[8, 7.5]]),
        ("7.5,8\n1,2\n", [2], [[8], [2]]),
        ("T,t\n7.5,8\n", ["t"], [[8]]),
        ("temp\n21,5\n22,25\n", ["temp"], [[21.5], [22.25]]),
        ("21,5\n22\n", [1], [[21.5], [22]]),
        ("Temp\ntime,temp\n0,7.5\n", ["temp"], [[7.5]]),
        ("probe a\n7.5\n", ["Probe A"], [[7.5]]),
        ('a\n7.5\n""\n8\n', ["a"], [[7.5], [nan], [8]]),
        ("north,NaN\nnorth,7.5\n", [2], [[nan], [7.5]]),
        ("время;датчик\n0;7,5\n".encode("cp1251"), ["Датчик".lower()], [[7.5]]),
    ],
)
def test_columns_are_found_by_name_or_position(save, content, columns, expected):
    assert_array_equal(rows(read_recording(save(content), columns)), expected)


@pytest.mark.parametrize("gap", ["2024-01-01 10:00\t\t\n", "2024-01-01 10:00\n"])
def test_a_long_gap_at_the_start_keeps_its_steps(save, gap):
    path = save("time\t1\t4\n" + gap * 1000 + "2024-01-02 10:00\t7.5\t8\n")
    assert_array_equal(rows(read_recording(path, ["4"])), [[nan]] * 1000 + [[8]])


@pytest.mark.parametrize(
    ("content", "columns", "expected", "warning"),
    [
        ("a\n1\n\n2\n\n", ["a"], [[1], [nan], [2]], "line 3 is blank"),
        ('a,b\n1,"x\n2,y\n3,"z\n4,w\n', ["a"], [[1], [4]], "line 2: a quotation mark"),
        ("a,b\n1,2\n3,4\n5", ["a", "b"], [[1, 2], [3, 4], [5, nan]], "line 4 has 1 of 2"),
        ("a,b\n1,2\n#3,4\n5,6\n", ["b"], [[2], [6]], "line 3 is left out"),
        ("0,1,2\n7.5,8.5,9.5\n1.0,1.0,1.0\n", [1], [[8.5], [1]], "not as a position"),
    ],
)
def test_a_doubtful_reading_is_named(save, caplog, content, columns, expected, warning):
    assert_array_equal(rows(read_recording(save(content), columns)), expected)
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("time,probe a\n0,1\n", ["probe_a"], "Did you mean 'probe a'"),
        ("a,a\n0,1\n", ["a"], "both called"),
        ("1.5,2\n", ["a"], "no header"),
        ("1.5,2\n", [3], "from 1 to 2"),
        ("a,b\n", ["a"], "no row"),
        ("21,5\n22,5\n", [1], "decimal comma, or two columns"),
        ("a,b\n1,2\n1,2\n1,5,2\n", ["a"], "line 4 has 3 cells"),
        ("t,a,b\n0,1,5,2,5\n1,1,5,2,5\n", ["a", "b"], "line 1 names 3 columns"),
        ("a b\n1 2\n1 2\n3\n", ["a"], "line 4 has 1 cell"),
        ("a,b\n1,2\n1,ERR\n3,4\n", ["b"], "line 3, column 2: 'ERR'"),
        ('a,b\n1,x\n2,"y\n3,z\n', ["a"], "line 3: a quotation mark"),
    ],
)
def test_a_bad_recording_is_refused_with_its_place(save, content, columns, message):
    path = save(content)
    with pytest.raises(InputError, match=f"^{path}: .*{message}"):
        read_recording(path, columns)


def test_the_limit_on_rows_is_exact(save, monkeypatch):
    monkeypatch.setattr(readings, "MAX_ROWS", 5)
    assert read_recording(save("a\n" + "1\n" * 5 + "\n"), ["a"]).rows == 5
    with pytest.raises(InputError, match="limit of 5 rows"):
        read_recording(save("a\n" + "1\n" * 6), ["a"])


def test_memory_does_not_grow_with_the_rows(save, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK_BYTES", 1 << 13)
    peaks = []
    for count in (5000, 50_000):
        path = save("a,b\n" + "1.5,2.5\n" * count)
        tracemalloc.start()
        assert read_recording(path, ["a", "b"]).rows == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_arrays_are_read_by_position(tmp_path):
    np.save(tmp_path / "log.npy", np.column_stack([np.full(4, np.inf), READINGS]))
    assert_array_equal(rows(read_recording(tmp_path / "log.npy", [2, 3])), READINGS)
    with pytest.raises(InputError, match="no header"):
        read_recording(tmp_path / "log.npy", ["a"])


@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.floats(allow_infinity=False), st.text('ab ,;"\n#%1', max_size=6)), min_size=1),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.integers(8, 64),
)
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, table, delimiter, quoting, chunk_bytes):
    written = io.StringIO()
    writer = csv.writer(written, delimiter=delimiter, quoting=quoting)
    writer.writerow(["step", "y", "note"])
    writer.writerows([step, "" if np.isnan(y) else y, note] for step, (y, note) in enumerate(table))
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_text(written.getvalue())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_CHUNK_BYTES", chunk_bytes)
        assert_array_equal(rows(read_recording(path, ["y"]))[:, 0], [y for y, _ in table])


def test_the_intel_lab_recording(caplog):
    path = shared("data/intel-lab/temperature.csv")
    expected = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=(9, 1))
    assert_array_equal(rows(read_recording(path, ["45", 1])), expected)
    assert not caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "1.5,2\n-3,4\n0,1\n",
        "u1;u2\n1,5;2\n\n-3;4\n0;1\n",
        ",0,1\n0,1.5,2\n1,-3,4\n2,0,1\n",
        "0,1\n1.5,2.0\n-3.0,4.0\n0.0,1.0\n",
        "Time (s),n,k\n0,1.5,2\n0.1,-3,4\n0.2,0,1\n",
        ",time,a,b\n0,10:00,1.5,2\n1,10:01,-3,4\n2,10:02,0,1\n",
        "0 1.5 2\n0.1 -3 4\n0.2 0 1\n",
    ],
)
def test_saved_forms_give_the_clean_inputs(save, content):
    path = save(content)
    assert rows(read_inputs(path.name, path.parent, 2)).tolist() == INPUTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,\n", "line 2, column 2: the input is missing"),
        ("time,u\n0,1\n1,2\n", "B has 2"),
        ("5,1,2\n3,1,2\n", "B has 2"),
    ],
)
def test_bad_inputs_are_refused(save, content, message):
    path = save(content)
    with pytest.raises(InputError, match=message):
        read_inputs(path.name, path.parent, 2)


def test_inputs_from_arrays(tmp_path):
    scipy.io.savemat(tmp_path / "run.mat", {"u": INPUTS, "row": [1, 2, 3], "turned": np.transpose(INPUTS)})
    assert rows(read_inputs("run.mat:u", tmp_path, 2)).tolist() == INPUTS
    assert rows(read_inputs("run.mat:row", tmp_path, 1)).tolist() == [[1], [2], [3]]
    with pytest.raises(InputError, match="one row per step"):
        read_inputs("run.mat:turned", tmp_path, 2)
