import logging
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs import InputError, load_scenario, make_scenario
from byzobs.scenario.load import parse_scenario
from byzobs.scenario.soundness import numerical_warnings
from tests.plants import jordan_block, random_basis
from tests.support import byzobs, byzobs_json

GOOD = """
f = 1
[plant]
A = [[1, 0.1], [0, 1]]
states = ["position", "speed"]
[network]
edges = [[1, 2], [2, 3]]
[[sensor]]
nodes = [1, 2]
C = [[1, 0]]
[[fault]]
nodes = [3]
kind = "constant"
[run]
steps = 20
"""


def edited(tmp_path, old, new):
    assert old in GOOD
    path = tmp_path / "plant.toml"
    path.write_text(GOOD.replace(old, new))
    return path


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("A = [[1, 0.1], [0, 1]]", "A = [[0, 1], [-4, 0]]\ndt = 0.1", "Add continuous = true"),
        ("[plant]", "[plant]\nB = [0, 1]", "B has no effect without input"),
        ('"constant"', '"constant"\nstart = 21', "fault 1: it would start at step 21"),
        ("A = [[1, 0.1], [0, 1]]", "A = [[0, 1], [-1, 0]]\ndt = 0.1\ncontinuous = false", None),
        ("[plant]", "[plant]\ndt = 0.1", None),
    ],
)
def test_what_is_valid_but_seldom_meant_is_warned_of(tmp_path, caplog, old, new, words):
    load_scenario(edited(tmp_path, old, new))
    assert [words in message for message in caplog.messages] == ([True] if words else [])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("steps = 20", "stpes = 20", ["[run]", "'stpes'", "Did you mean 'steps'"]),
        ("[[sensor]]", "[[sensors]]", ["Did you mean 'sensor'"]),
        ("f = 1", "", ["f is missing"]),
        ("f = 1", "f = -1", ["f is -1"]),
        ("f = 1", "f = 1.5", ["whole number"]),
        ("f = 1", 'f = "1"', ["without quotes"]),
        ("f = 1", "f = = 1", ["not valid TOML", "line 2"]),
        ("f = 1", "f = " + "[" * 5000, ["nested"]),
        ('"constant"', "“constant”", ["straight quotes"]),
        ("[[sensor]]", "[sensor]\n[sensor]", ["double brackets"]),
        ("[plant]", "[plant]\ncontinuous = True", ["small letters"]),
        ("C = [[1, 0]]", "C = [1 0]", ["MATLAB matrix in quotes"]),
        ("[plant]", "[plant]\nR = 0.1", ["[plant]: unknown key 'R' here", "Move it to [[sensor]]"]),
        ("steps = 20", "steps = 20\nadversaries = 'total'", ["[run]", "above the first [table]"]),
        ("C = [[1, 0]]", "C = [[1, 0, 0]]", ["sensor 1 (nodes 1, 2)", "C has 3 columns, but A has 2 states"]),
        ("C = [[1, 0]]", 'measures = ["postion"]', ["Did you mean 'position'"]),
        ("C = [[1, 0]]", "measures = [0]", ["1 to 2"]),
        ("C = [[1, 0]]", "C = [[0, 1]]", ["undetectable", "eigenvalue 1"]),
        ("C = [[1, 0]]", "C = [[1, 0]]\ngain = [[3], [0]]", ["sensor 1", "gain does not stabilise"]),
        ("C = [[1, 0]]", "C = [[1, 0]]\nR = -1", ["R is not a covariance"]),
        ("C = [[1, 0]]", "C = [[1, 0]]\n[[sensor]]\nnodes = [2]\nmeasures = [2]", ["also in sensor 1"]),
        ("C = [[1, 0]]", 'C = "missing.csv"', ["missing.csv"]),
        ("[network]", "Q = [[1, 2], [2, 1]]\n[network]", ["Q is not a covariance", "semidefinite"]),
        ("[network]", "Q = [[1, 0.5], [0, 1]]\n[network]", ["Q is not a covariance", "symmetric"]),
        ("[network]", "continuous = true\n[network]", ["dt"]),
        ("[network]", "x0 = [1, 2, 3]\n[network]", ["x0 has 3 entries"]),
        ("[network]", "input = [1]\n[network]", ["input needs B"]),
        ("[0, 1]]\ns", "[0]]\ns", ["row 2 has 1"]),
        ("[0, 1]]\ns", "[0, nan]]\ns", ["row 2, column 2"]),
        ("[[1, 0.1], [0, 1]]", "[[1, 0.1]]", ["square"]),
        ("[2, 3]]", '[2, "plant"]]', ["entry 2", "'plant' is not a node id"]),
        ("[2, 3]]", "[2, 3, 4]]", ["entry 2", "[from, to]"]),
        ("nodes = [1, 2]", "nodes = [1, 9]", ["node 9 is not in the network"]),
        ('"constant"', '"constnat"', ["fault 1", "Did you mean 'constant'"]),
        ('"constant"', '"stuck"', ["node 3 has no sensor"]),
        ('"constant"', '"constant"\nvalue = [1, 2, 3]', ["value has 3 entries"]),
        ('"constant"', '"constant"\nstart = 5\nstop = 5', ["stop is 5"]),
        ('"constant"', '"kill"\n[[fault]]\nnodes = [3]\nkind = "pause"', ["fault 2", "already out"]),
        ("steps = 20", "period = 1e-9", ["shortest"]),
    ],
)
def test_an_error_names_the_file_the_place_and_the_cure(tmp_path, old, new, words):
    with pytest.raises(InputError) as error:
        load_scenario(edited(tmp_path, old, new))
    for word in ["plant.toml", *words]:
        assert word in str(error.value)


def test_the_command_exits_2_and_keeps_standard_output_for_json(tmp_path):
    path = edited(tmp_path, "steps", "stpes")
    assert "stpes" in byzobs_json("simulate", path, exit_code=2)["error"]
    done = byzobs("run", tmp_path / "absent.toml", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert "absent.toml" in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "plant.toml"
    path.write_bytes(("# Température\n" + GOOD).replace("\n", "\r\n").encode(encoding))
    assert load_scenario(path).plant.A.tolist() == [[1, 0.1], [0, 1]]


def test_a_key_that_its_fault_ignores_is_pointed_out(tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "byzobs"):
        load_scenario(edited(tmp_path, '"constant"', '"constant"\nrate = 0.5'))
    assert "rate has no effect on 'constant'" in caplog.text


def test_a_weakly_seen_mode_is_warned_of_until_the_tolerance_is_raised(tmp_path):
    document = {
        "f": 0,
        "plant": {"A": [[1.1, 0], [0, 1.2]]},
        "network": {"edges": [[2, 1]]},
        "sensor": [{"nodes": [1], "C": [[1, 1e-7]]}, {"nodes": [2], "C": [[0, 1]]}],
    }
    [warning] = numerical_warnings(parse_scenario(document, tmp_path))
    assert "sensor 1 (node 1) sees mode 1 (eigenvalue 1.2) so weakly" in warning
    tolerant = parse_scenario(document | {"estimator": {"rank_tolerance": 1e-6}}, tmp_path)
    assert numerical_warnings(tolerant) == []
    assert tolerant.sources.tolist() == [[False, True], [True, False]]


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ([jordan_block(1.0, 3), jordan_block(1.01, 3)], "rounding alone"),
        ([jordan_block(1.0, 3), jordan_block(1.001, 3)], "joins different eigenvalues"),
    ],
)
def test_an_ill_conditioned_basis_is_warned_of(blocks, words):
    T = random_basis(np.random.default_rng(0), 6)
    A = T @ scipy.linalg.block_diag(*blocks) @ np.linalg.inv(T)
    [warning] = numerical_warnings(make_scenario(A, [(1, 2)], {1: np.eye(6)}, f=0))
    assert "ill-conditioned" in warning
    assert words in warning


anything = st.recursive(
    st.one_of(st.booleans(), st.integers(-3, 10**30), st.floats(), st.text("ab1[]; .:/\0", max_size=6)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("a1", max_size=2), inner, max_size=2),
    max_leaves=6,
)
PLACES = {
    None: [
        "name",
        "f",
        "adversaries",
        "plant",
        "network",
        "sensor",
        "fault",
        "estimator",
        "run",
        "hosts",
        "recording",
        "publish",
    ],
    "plant": ["A", "continuous", "dt", "x0", "Q", "B", "input", "states", "recording"],
    "network": ["edges", "directed", "min_delivery", "nodes", "positions"],
    "sensor": ["nodes", "C", "measures", "R", "gain", "columns", "driver", "offset", "D", "range"],
    "fault": ["nodes", "kind", "value", "start", "stop", "rate", "steps", "wipe", "attack"],
    "estimator": ["filter", "fusion", "rank_tolerance"],
    "run": ["steps", "period", "seed", "tolerance", "initial_estimate", "endless", "keep_steps"],
}


@settings(max_examples=1200)
@given(st.sampled_from([(table, key) for table, keys in PLACES.items() for key in keys]), anything)
def test_any_value_at_any_key_is_read_or_refused_by_name(place, value):
    document = tomllib.loads(GOOD) | {"estimator": {}}
    document["plant"]["B"] = [[0], [1]]
    table, key = place
    target = document if table is None else document[table]
    (target[0] if isinstance(target, list) else target)[key] = value
    try:
        scenario = parse_scenario(document, Path("/nonexistent"), "plant.toml")
    except InputError as error:
        assert str(error).startswith("plant.toml: ")
    else:
        assert np.isfinite(scenario.basis.T).all()
