"""Files as people saved them, each of which was once misread or refused. They are in tests/files/saved."""

import re
import shutil
import tracemalloc
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest

from byzobs import InputError, check, load_scenario, make_scenario, simulate

SAVED = Path(__file__).with_name("saved")
PROBES = {node: {"C": [[1]], "R": 0.01, "columns": [node]} for node in (1, 2, 3, 4)}
STAR = [(node, 5) for node in PROBES]


def case(name):
    return SAVED / name / "scenario.toml"


def rewritten(name, folder, more, in_plant=False):
    """The case with `more` added at its end, and without its plant.recording."""
    shutil.copytree(SAVED / name, folder, dirs_exist_ok=True)
    text = case(name).read_text()
    (folder / "scenario.toml").write_text((text if in_plant else re.sub(r"recording = .*", "", text)) + more)
    return folder / "scenario.toml"


def table_in(message):
    return message[message.index("\n[recording]\n") :]


def last_estimate(scenario, node="a"):
    return simulate(scenario).estimate(node)[-1].tolist()


@pytest.mark.parametrize(
    ("name", "words", "expected"),
    [
        ("time-gap", "line 32 comes 21 s after", [106, 2]),
        ("time-dt-mismatch", "0.5 s apart and dt is 1", [120, 2]),
        ("newest-first", "the newest row comes first", [80, 2]),
    ],
)
def test_times_that_disagree_get_a_warning_whose_table_mends_them(tmp_path, caplog, name, words, expected):
    load_scenario(case(name))
    [warning] = caplog.messages
    assert words in warning
    assert last_estimate(rewritten(name, tmp_path, table_in(warning))) == pytest.approx(expected, abs=0.01)


def test_a_home_assistant_export_gets_the_table_that_reads_it(tmp_path):
    with pytest.raises(InputError, match="one reading per row") as error:
        load_scenario(case("long-format-home-assistant"))
    result = simulate(rewritten("long-format-home-assistant", tmp_path, table_in(str(error.value))))
    assert [result.estimate(node)[-1, 0] for node in "abc"] == pytest.approx([20.09, 20.19, 19.99], abs=0.01)


def test_unavailable_is_a_missing_reading(caplog):
    scenario = load_scenario(case("unavailable-cell"))
    assert not caplog.text
    assert np.isnan(scenario.plant.recording.row(9)).tolist() == [True, True, False, False]
    assert last_estimate(scenario) == pytest.approx([20], abs=0.01)


@pytest.mark.parametrize("cure", ['[recording]\nfiles = "log.csv"\nmissing = [-9999]', "range = [-40, 125]"])
def test_a_sentinel_gets_a_warning_and_either_cure_works(tmp_path, caplog, cure):
    load_scenario(case("sentinel-9999"))
    assert "reads -9999 at step 8" in caplog.text
    caplog.clear()
    scenario = load_scenario(rewritten("sentinel-9999", tmp_path, cure, in_plant=cure.startswith("range")))
    assert not caplog.text
    assert simulate(scenario).estimate("a")[-2:, 0] == pytest.approx([20, 20], abs=0.01)


@pytest.mark.parametrize(
    ("name", "rows", "words"),
    [
        ("short-row-shifts", 10, "line 11 has 5 of 7 cells"),
        ("nul-after-crash", 10, "line 7 holds NUL bytes"),
        ("rec-mean-std-rows", 3, "line 5: the row 'Mean'"),
        ("rec-total-then-empty-row", 3, "line 5: the row 'Total'"),
        ("time-along-columns", 5, "save the transpose"),
    ],
)
def test_a_damaged_or_doubtful_recording_gets_one_warning(caplog, name, rows, words):
    assert load_scenario(case(name)).run.steps == rows
    [warning] = caplog.messages
    assert words in warning


@pytest.mark.parametrize(
    ("name", "words"),
    [("input-leading-text-rows", "u.csv: line 2: 'off'"), ("edge-list-tuple-nodes", r"'\(0, 0\)' .* node names")],
)
def test_what_cannot_be_read_is_refused_with_its_cause(name, words):
    with pytest.raises(InputError, match=words):
        load_scenario(case(name))


def test_a_masked_reading_is_missing():
    readings = np.full((10, 4), 20.0)
    readings[8] = -999
    scenario = make_scenario([[1]], STAR, PROBES, f=1, Q=0.05, recording=np.ma.masked_equal(readings, -999))
    assert simulate(scenario).estimate(1)[9] == pytest.approx([20], abs=0.01)


def test_a_data_frame_is_read_by_name_and_a_list_of_rows_by_position():
    frame = pd.DataFrame({"b": [2.0, None], "note": ["x", "y"], "a": [1.0, 3.0]})
    by_name = make_scenario(1, [("a", "b")], {"a": 1, "b": 1}, f=0, recording=frame)
    by_position = make_scenario(1, [(1, 2)], {1: PROBES[1], 2: PROBES[2]}, f=0, recording=[[1, 2], [3, None]])
    for scenario in (by_name, by_position):
        np.testing.assert_array_equal(scenario.plant.recording.array(), [[1, 2], [3, np.nan]])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("edges-id-column", "1>4 3>6 4>5 5>6 6>7 7>8 8>2 8>9 9>4"),
        ("edges-to-bus-first", "1>4 2>1 3>2 4>3"),
        ("edges-space-quoted-comma", "a>b b>c c>a"),
    ],
)
def test_an_edge_list_is_read_by_its_headings(caplog, name, expected):
    assert " ".join(map(">".join, load_scenario(case(name)).network.edges())) == expected
    assert not caplog.text


@pytest.mark.parametrize(("name", "links"), [("gephi-undirected", 16), ("graphml-labels", 4)])
def test_an_exported_graph_keeps_its_guarantee(name, links):
    scenario = load_scenario(case(name))
    assert (check(scenario).verdict, len(scenario.network.senders)) == ("guaranteed", links)


def test_an_adjacency_list_is_not_taken_for_weights_in_silence(caplog):
    load_scenario(case("adjlist-as-weights"))
    assert "as in an adjacency list" in caplog.text


@pytest.mark.parametrize(
    ("name", "A"),
    [("matrix-market-as-dense", [[0.9, 0], [0, 0.8]]), ("matrix-labels-reordered", [[0.9, 0.1], [0, 0.8]])],
)
def test_a_matrix_is_read_as_its_file_describes_it(name, A):
    assert load_scenario(case(name)).plant.A.tolist() == A


def test_octaves_default_format():
    assert last_estimate(case("octave-text-mat"), 5) == pytest.approx([31, 1])


@pytest.mark.parametrize(("settings", "pole"), [({}, np.exp(0.9)), ({"continuous": False}, 0.9)])
def test_an_unspecified_time_base_gets_a_warning_until_it_is_chosen(caplog, settings, pole):
    scenario = make_scenario(control.ss(0.9, 1, 1, 0, None), STAR, {1: 1}, f=1, dt=1, **settings)
    assert scenario.plant.A.item() == pytest.approx(pole)
    assert ("continuous=False if A is sampled" in caplog.text) == (not settings)


@pytest.mark.parametrize(
    ("name", "hosts"),
    [
        ("hosts-port-heading", ["pi-1.example:7500", "pi-2.example:7501"]),
        ("hosts-ip-address-heading", ["192.0.2.1:7500", "192.0.2.2:7501"]),
        ("hosts-pandas-port", ["pi-1.example:7400", "pi-2.example"]),
    ],
)
def test_an_inventory_is_read_by_its_headings(caplog, name, hosts):
    assert load_scenario(case(name)).hosts == {"1": hosts[0], "2": hosts[1]}
    assert not caplog.text


def test_a_persian_name_keeps_its_joiner():
    [state] = load_scenario(case("name-zwnj-nbsp")).plant.states
    assert "\u200c" in state
    scenario = make_scenario(0.5, [(state, "room\u00a01")], {}, f=0, states=["T\u00a0in"], steps=2)
    assert simulate(scenario).nodes == ("room 1", state)
    with pytest.raises(InputError, match="not a name"):
        make_scenario(0.5, [(1, 2)], {}, f=0, states=["a\u202eb"])


@pytest.mark.parametrize("form", ["name{} = 1", "[plant{}]", "[[a{}]]", "x = {{ y = 1, a{} = 1 }}"])
@pytest.mark.parametrize("part", [".a", ' . "a.b"'])
def test_a_deep_dotted_key_is_refused_before_it_takes_memory(tmp_path, form, part):
    (tmp_path / "deep.toml").write_text("f = 0\n" + form.format(part * 30_000))
    tracemalloc.start()
    with pytest.raises(InputError, match="line 2: a key has more than 32 parts"):
        load_scenario(tmp_path / "deep.toml")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
