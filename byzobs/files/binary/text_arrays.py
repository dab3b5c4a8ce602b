"""Arrays in two text formats that state their own shape: Octave's default one, and Matrix Market."""

import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from byzobs.errors import InputError
from byzobs.files.binary.variables import (
    COMPLEX,
    ShapeCheck,
    check,
    choose,
    choose_field,
    not_a_matrix,
    sparse_as_full,
)
from byzobs.files.sizes import MAX_VARIABLES

MATRIX_MARKET = re.compile(r"\s*%%?MatrixMarket", re.IGNORECASE)
OCTAVE = re.compile(r"(?:[#%] Created by Octave.*\n)?[#%] name: .*\n[#%] type: ")
_ENTRY = re.compile(r"^[#%] name: (.*)\n", re.MULTILINE)
_KEYWORD = re.compile(r"^[#%] *([a-z_]+)?:? *(.*)\n?", re.MULTILINE)
_FULL = re.compile(r"(?:float |u?int\d+ )?(?:scalar|matrix)|bool(?: matrix)?")


def read_matrix_market(text: str, check_shape: ShapeCheck) -> NDArray[Any]:
    from scipy.io import mminfo, mmread

    data = (text.strip() + "\n").encode()
    # SciPy takes an open file, though its stubs ask for a path.
    rows, columns, entries, _, kind, symmetry = mminfo(cast(str, io.BytesIO(data)))
    if kind == "complex":
        raise InputError(COMPLEX)
    check((rows, columns), check_shape, packed=True)
    if entries > max(rows * columns, len(data)) or (symmetry != "general" and rows != columns):
        raise ValueError("its header contradicts itself")
    # SciPy would read "0,5" as 0.
    if odd := re.search(r"^(?!%).*[^-+.\deE \t\n].*", text, re.MULTILINE):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(f"line {line} holds more than numbers. Write plain ones, with decimal points.")
    matrix = mmread(cast(str, io.BytesIO(data)))
    return sparse_as_full(matrix) if hasattr(matrix, "toarray") else np.asarray(matrix)


@dataclass
class _Variable:
    keywords: dict[str, str]
    numbers: str
    fields: dict[str, "_Variable"] = field(default_factory=dict)


def read_octave(text: str, name: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    pieces = _ENTRY.split(text, maxsplit=10 * MAX_VARIABLES)[1:]
    entries = zip(pieces[::2], pieces[1::2], strict=True)
    variables = dict(_variable(*entry, entries) for entry in entries)
    first, *fields = name.split(".") if name else [None]
    path = choose(first, variables)
    variable = variables[path]
    while variable.keywords["type"] == "scalar struct":
        chosen = choose_field(path, fields.pop(0) if fields else None, variable.fields)
        path, variable = f"{path}.{chosen}", variable.fields[chosen]
    if fields:
        raise not_a_matrix(path)
    return _octave_array(variable, path, check_shape)


def _variable(name: str, body: str, entries: Iterator[tuple[str, str]]) -> tuple[str, _Variable]:
    """The members of a struct or a cell follow it as entries of their own, and are taken from `entries`."""
    keywords = dict(_KEYWORD.findall(body))
    keywords["type"] = keywords["type"].strip().removeprefix("global ")
    variable = _Variable(keywords, _KEYWORD.sub("", body))
    members = 0
    if keywords["type"] in ("scalar struct", "struct", "class"):
        members = int(keywords["length"])
    elif keywords["type"] == "cell":
        members = math.prod(_shape(variable)[0])
    for _ in range(members):
        member, value = _variable(*next(entries), entries)
        variable.fields[member] = value
    return name.strip(), variable


def _shape(variable: _Variable) -> tuple[tuple[int, ...], str]:
    """The shape, and the text of the values. With `ndims`, the sides stand before the values."""
    if "ndims" in variable.keywords:
        sides, _, numbers = variable.numbers.lstrip().partition("\n")
        return tuple(map(int, sides.split())), numbers
    return (int(variable.keywords.get("rows", 1)), int(variable.keywords.get("columns", 1))), variable.numbers


def _octave_array(variable: _Variable, path: str, check_shape: ShapeCheck) -> NDArray[Any]:
    kind = variable.keywords["type"]
    if "complex" in kind:
        raise InputError(COMPLEX)
    if not (_FULL.fullmatch(kind) or kind.endswith(("diagonal matrix", "range")) or kind.startswith("sparse")):
        raise not_a_matrix(path)
    shape, numbers = _shape(variable)
    check(shape, check_shape, packed=True)
    values = np.array(numbers.replace("NA", "nan").split(), dtype=float)
    if kind.endswith("range"):
        start, stop, stride = values[:3].tolist()
        count = math.floor((stop - start) / stride + 1e-9) + 1
        check((1, count), check_shape, packed=True)
        return np.array(start + stride * np.arange(count), ndmin=2)
    if _FULL.fullmatch(kind):
        return values.reshape(shape, order="F" if "ndims" in variable.keywords else "C")
    array = np.zeros(shape)
    if kind.startswith("sparse"):
        rows, columns, entries = values.reshape(int(variable.keywords["nnz"]), 3).T
        array.flat[np.ravel_multi_index((rows.astype(int) - 1, columns.astype(int) - 1), shape)] = entries
    else:
        np.fill_diagonal(array, values.reshape(min(shape)))
    return array
