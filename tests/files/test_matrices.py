from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from byzobs.errors import InputError
from byzobs.files.matrices import read_matrix
from byzobs.limits import MAX_STATES
from tests.support import shared

A = [[1.5, -2.0], [0.25, 4.0]]


def read(path):
    return read_matrix(path.name, path.parent).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2\n0.25,4",
        "1.5\t-2\t\r\n0.25\t4\t\r\n",
        "   1.5000000e+00  -2.0000000e+00\n   2.5000000e-01   4.0000000e+00\n",
        "1.5D+00 -2D0\n.25 4.\n",
        "1.5,\t-2\n0.25,\t4\n",
        "1,5;-2\n0,25;4\n",
        "1,5 -2\n0,25 4\n",
        '"1,5",-2\n"0,25",4\n',
        "sep=;\n1,5;−2\n0,25;4\n",
        "x1,x2\n1.5,-2\n0.25,4\n",
        ",0,1\n0,1.5,-2.0\n1,0.25,4.0\n",
        "0,1\n1.5,-2.0\n0.25,4.0\n",
        ",a,b\na,1.5,-2\nb,0.25,4\n",
        "state,a,b\n1,1.5,-2\n2,0.25,4\n",
        "a,1.5,-2\nb,0.25,4\n",
        '"V1" "V2"\n"1" 1.5 -2\n"2" 0.25 4\n',
        "      0    1\n0  1.50 -2.0\n1  0.25  4.0\n",
        "State matrix of unit 3\n\na,b\nm,m/s\n1.5,-2\n\n0.25,4\n,\n",
        "State matrix,,\n,,\n,1.5,-2\n,0.25,4\n",
        "# by hand, 2 states\n1.5,-2 # first\n% next\n0.25,4\n",
        "% model\nA = [1.5 -2\n 0.25 4];\n",
        "1.5 -2;\n0.25 4;\n",
        "a\tb\r\n1,5\t-2\r\n0,25\t4\r\n".encode("utf-16"),
        "Größe;Maß\n1,5;-2\n0,25;4\n".encode("cp1252"),
    ],
)
def test_saved_forms_give_the_clean_matrix(save, caplog, content):
    assert read(save(content)) == A
    assert not caplog.text


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0,1\n0,0\n", [[0, 1], [0, 0]]),
        ("0\n1\n", [[0], [1]]),
        ("0\n0.1\n", [[0], [0.1]]),
        ("0,1\n", [[0, 1]]),
        ("0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("x,1,2,3\ny,4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
    ],
)
def test_values_that_count_up_are_not_taken_for_labels(save, content, expected):
    assert read(save(content)) == expected


@pytest.mark.parametrize(
    ("content", "expected", "warning"),
    [
        ("0,1\n-2.5,-0.5\n", [[0, 1], [-2.5, -0.5]], "read as values"),
        ("0,1\n1.0,0.0\n", [[1, 0]], "left out as labels"),
        ("0,1.5,-2.0\n1,0.25,4.0\n", A, "left out as labels"),
        ("0,05\n1,5\n", [[0, 5], [1, 5]], "commas are ambiguous"),
        ("0,1.0,0.0\n", [[1, 0]], "left out as labels"),
        ("0\n1.0\n0.5\n", [[0], [1], [0.5]], "read as values"),
        ("1,500\t2\n", [[1.5, 2]], "decimals or thousands"),
        ("a,1.5,-2\nb,0.25,4\nTotal,1.75,2\n", A, "summary"),
    ],
)
def test_a_doubtful_reading_is_named(save, caplog, content, expected, warning):
    assert read(save(content)) == expected
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("1,2\n3\n4,5\n", "line 2 has 1 cell"),
        ("1\n2,3\n4,5\n", "line 1"),
        ("1,2\n3,\n", "line 2, column 2: the value is missing"),
        (",2,3\n4,5,6\n7,8,9\n", "line 1, column 1: the value is missing"),
        ("l,2,3\n4,5,6\n7,8,9\n", "line 1, column 1: 'l' is not a number"),
        ("1,x\n3,4\n", "line 1, column 2"),
        ("1.5.2\n3\n", "line 1, column 1"),
        ("1,2\n3,inf\n", "not finite"),
        ("1,2\n3,1_0\n", "not a number"),
        ("1+2i,2\n3,4\n", "Complex"),
        ("1,5;\n2,5;\n", "decimal comma, or a row of two"),
        ("1,5;2.5\n", "decimal mark is ambiguous"),
        ('"1,500",2\n', "decimals or thousands"),
        pytest.param("1\n" * (MAX_STATES + 1), "limit", id="tall"),
        pytest.param("1," * MAX_STATES + "1", "limit", id="wide"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(save, content, message):
    path = save(content)
    with pytest.raises(InputError, match=f"^{path}: .*{message}"):
        read(path)


@pytest.mark.parametrize(
    "literal",
    ["[1.5 -2; 0.25 4]", " [1.5, -2;\n .25, 4;];", "[1.5 ... % more\n -2\n 25e-2 4]", "[1.5 .25; -2 4]'"],
)
def test_matlab_literals(literal):
    assert read_matrix(literal, Path()).tolist() == A


@pytest.mark.parametrize(
    "literal",
    ["[]", "[1 2", "[1 2; 3]", "[1 - 2]", "[1,,2]", "[1,5 2,5]", "[1 NaN]", "[1 2]*3", "[[1,2],[3,4]]", "[1:3]"],
)
def test_a_literal_that_could_be_misread_is_refused(literal):
    with pytest.raises(InputError):
        read_matrix(literal, Path())


@settings(max_examples=150)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e300, 1e300)),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["none", "header", "pandas"]),
)
def test_any_matrix_survives_any_dialect(tmp_path_factory, matrix, marks, labels):
    delimiter, decimal = marks
    rows = [[repr(value).replace(".", decimal) for value in row] for row in matrix.tolist()]
    if labels == "header":
        rows.insert(0, [f"x{at}" for at in range(matrix.shape[1])])
    if labels == "pandas" and delimiter != " ":
        rows = [["", *map(str, range(matrix.shape[1]))], *([str(at), *row] for at, row in enumerate(rows))]
    path = tmp_path_factory.getbasetemp() / "any.csv"
    # One column with decimal commas needs the delimiter declared, or it is two columns.
    start = f"sep={delimiter}\n" if decimal == "," and len(rows[0]) == 1 else ""
    path.write_text(start + "\n".join(map(delimiter.join, rows)))
    assert read(path) == matrix.tolist()


def test_public_plants_read_as_numpy_reads_them(caplog):
    paths = [*shared("data/plants").glob("*/*.csv"), shared("data/kundur/A.csv")]
    assert len(paths) > 50
    for path in paths:
        assert read(path) == np.loadtxt(path, delimiter=",", ndmin=2).tolist(), path
    assert not caplog.text
