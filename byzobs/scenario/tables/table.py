"""Typed reading of one table of a scenario, with errors that name the key and the cure."""

import math
import numbers
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from byzobs.arrays import Floats
from byzobs.errors import InputError, located, suggestion
from byzobs.files.matrices import read_labelled_matrix
from byzobs.limits import MAX_NAME_LENGTH, MAX_STATES
from byzobs.terminal import is_printable
from byzobs.user_code import register_function

RESERVED_NAMES = ("plant", "coordinator")
_NUMBERS = re.compile(r"[-+−.\s]*\d[-+−\d.,;\seE]*")
_ROUNDING = 0.005  # the relative error of a number that is written with three digits


def shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def node_name(value: object) -> str:
    """A node id as the string that JSON and CSV show."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InputError(f"{shown(value)} is not a node id. Use a whole number or a name in quotes.")
    name = unicodedata.normalize("NFC", str(value)).replace("\u00a0", " ")
    if name.casefold() in RESERVED_NAMES:
        raise InputError(f"'{name}' is not a node id, because it names a process. Choose another id.")
    if not 0 < len(name) <= MAX_NAME_LENGTH or not is_printable(name) or name != name.strip():
        raise InputError(
            f"{shown(name)} is not a node id. Use 1 to {MAX_NAME_LENGTH} printable characters, "
            "with no space at either end."
        )
    return name


class TomlTable:
    """A TOML table, or a dict from Python. A value of None counts as absent."""

    def __init__(self, values: object, keys: Iterable[str], base: Path) -> None:
        if not isinstance(values, Mapping):
            raise InputError(f"must be a table of keys, not {shown(values)}.")
        known = list(keys)
        for key in values:
            if key not in known:
                raise InputError(f"unknown key {shown(key)}. {suggestion(str(key), known)}")
        self._values = {key: value for key, value in values.items() if value is not None}
        self.base = base
        self.state_orders: Sequence[Sequence[str]] = ()  # a labelled matrix is put in the order that fits it

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def get(self, key: str, default: Any = None) -> Any:
        return self._values.get(key, default)

    def require(self, key: str, example: str) -> None:
        if key not in self:
            raise InputError(f"{key} is missing. Add it, as in: {example}")

    def flag(self, key: str, default: bool) -> bool:
        value = self.get(key, default)
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{key} is {shown(value)}. Write true or false, without quotes.")
        return bool(value)

    def integer(self, key: str, low: int, high: int) -> int | None:
        value = self.number(key, low, high)
        if value is not None and value != int(value):
            raise InputError(f"{key} is {value}. Give a whole number.")
        return None if value is None else int(self.get(key))

    def number(self, key: str, low: float, high: float = math.inf) -> float | None:
        value = self.get(key)
        if value is None:
            return None
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise InputError(f"{key} is {shown(value)}. Give a number, without quotes.")
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if not (low <= number <= high and math.isfinite(number)):
            bounds = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:,}"
            raise InputError(f"{key} is {shown(value)}. Give a number {bounds}.")
        return number

    def text(self, key: str) -> str | None:
        value = self.get(key)
        if value is not None and not isinstance(value, str | Path):
            raise InputError(f"{key} is {shown(value)}. Give text, in quotes.")
        return None if value is None else str(value)

    def choice(self, key: str, choices: Sequence[str]) -> str:
        """One of `choices`; the first is the default."""
        value = self.get(key, choices[0])
        if not isinstance(value, str) or value not in choices:
            raise InputError(f"{key} is {shown(value)}. {suggestion(str(value), choices)}")
        return value

    def items(self, key: str) -> list[Any]:
        """A list. One bare value stands for a list of one."""
        value = self.get(key, [])
        return [value] if isinstance(value, str | Mapping) or not isinstance(value, Iterable) else list(value)

    def nodes(self, key: str, known: Mapping[str, int] | None = None) -> tuple[str, ...]:
        with located(key):
            names = tuple(dict.fromkeys(node_name(value) for value in self.items(key)))
            for name in names:
                if known is not None and name not in known:
                    raise InputError(
                        f"node {name} is not in the network. Link it in edges, or correct the id. "
                        + suggestion(name, known)
                    )
        return names

    def matrix(self, key: str) -> Floats:
        """A finite matrix, given inline or by file. A flat list is one row."""
        value = self.get(key)
        if isinstance(value, str) and _NUMBERS.fullmatch(value) and not os.path.exists(self.base / value):
            raise InputError(f"{key} is {shown(value)}. Give a number, or a list of numbers, without quotes.")
        if isinstance(value, str | Path):
            with located(key):
                labelled = read_labelled_matrix(str(value), self.base)
            for names in self.state_orders:
                labelled = labelled.in_order(names)
            return labelled.values
        if np.ma.is_masked(value):
            raise InputError(f"{key} has masked entries. Give each one a number.")
        matrix = _inline_matrix(key, value.toarray() if hasattr(value, "toarray") else value)
        if not np.isfinite(matrix).all():
            row, column = np.argwhere(~np.isfinite(matrix))[0] + 1
            raise InputError(f"{key} is not finite at row {row}, column {column}. Give a finite number.")
        return matrix

    def vector(self, key: str, length: int, each: str) -> Floats:
        matrix = self.matrix(key)
        if min(matrix.shape) != 1 or matrix.size != length:
            raise InputError(f"{key} has {_size(matrix)}, but needs {length}. Give one number {each}.")
        return matrix.ravel()

    def ranges(self, key: str, count: int, each: str, what: str = "value") -> Floats | None:
        """`count` rows of a lowest and a highest value. Either end may be infinite."""
        if key not in self:
            return None
        given = self.get(key)
        try:
            ends = np.array(given, ndmin=2)
        except ValueError:
            ends = np.empty(0)
        if ends.dtype.kind not in "iuf" or ends.shape not in ((1, 2), (count, 2)):
            raise InputError(
                f"{key} is {shown(given)}. Give the lowest and the highest {what}, as in {key} = [-40, 125]"
                + (f", or one such pair {each}." if each else ".")
            )
        if not (ends[:, 0] < ends[:, 1]).all():
            raise InputError(f"{key} is {shown(given)}, which no {what} lies inside. Put the lower end first.")
        return np.array(np.broadcast_to(ends, (count, 2)), dtype=float)

    def function(self, key: str, example: str) -> str:
        """An absolute "file.py:function". The file is not run here."""
        given = self.get(key)
        if callable(given):
            return register_function(given)
        file, _, function = str(given).rpartition(":")
        if not function.isidentifier() or not file:
            raise InputError(f'{key} is {shown(given)}. Name a file and a function: "{example}"')
        return f"{self.existing_file(key, file)}:{function}"

    def existing_file(self, key: str, file: str) -> Path:
        if "\0" in file or not (path := (self.base / file).resolve()).is_file():
            raise InputError(f"{key}: {self.base / file} does not exist. Paths are relative to the scenario.")
        return path

    def covariance(self, key: str, size: int, each: str) -> Floats | None:
        """A scalar, a diagonal or a matrix. Zero means exact, and None that the noise is not known."""
        if key not in self:
            return None
        matrix = self.matrix(key)
        if matrix.size == 1 or (min(matrix.shape) == 1 and matrix.size == size):
            matrix = np.diag(np.broadcast_to(matrix.ravel(), size))
        if matrix.shape != (size, size):
            raise InputError(
                f"{key} has {_size(matrix)}. Give one variance, {size} variances (one {each}), "
                f"or a {size}×{size} matrix."
            )
        return _as_covariance(key, matrix)


def _size(matrix: Floats) -> str:
    rows, columns = matrix.shape
    return f"{matrix.size} entries" if min(rows, columns) == 1 else f"{rows} rows and {columns} columns"


def _inline_matrix(key: str, value: object) -> Floats:
    try:
        array = np.asarray(value)
    except ValueError:
        rows = value if isinstance(value, list | tuple) else []
        lengths = [len(row) if isinstance(row, list | tuple) else 1 for row in rows]
        odd = next((index for index, length in enumerate(lengths) if length != lengths[0]), None)
        where = "" if odd is None else f": row 1 has {lengths[0]} entries and row {odd + 1} has {lengths[odd]}"
        raise InputError(f"{key} is not a matrix{where}. Give rows of equal length.") from None
    if array.dtype.kind not in "iuf" or array.ndim > 2 or array.size == 0:
        quotes = " without quotes" if array.dtype.kind == "U" else ""
        raise InputError(f"{key} is {shown(value)}. Give rows of real numbers{quotes}, as in [[1, 0], [0, 1]].")
    matrix = np.array(array, dtype=float, ndmin=2)
    if matrix.shape[1] > MAX_STATES and key != "input":
        raise InputError(f"{key} has {matrix.shape[1]:,} columns; the limit is {MAX_STATES:,}. Reduce the model.")
    return matrix


def _as_covariance(key: str, matrix: Floats) -> Floats:
    """The matrix, made symmetric and semidefinite where only rounding has kept it from being so."""
    variances = np.diag(matrix)
    if (variances < 0).any():
        entry = int(variances.argmin())
        raise InputError(
            f"{key} is not a covariance: variance {entry + 1} is {variances[entry]:g}. Make it 0 or more."
        )
    # Judged as correlations, so that a state in small units is held to the same standard.
    deviations = np.sqrt(np.where(variances > 0, variances, max(variances.max() * 1e-12, 1e-300)))
    with np.errstate(over="ignore"):
        correlation = np.clip(matrix / deviations / deviations[:, None], -1e6, 1e6)
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError(f"{key} is not a covariance: it is not symmetric. Make it equal to its transpose.")
    eigenvalues, axes = np.linalg.eigh(correlation)
    if eigenvalues[0] < -_ROUNDING * eigenvalues[-1]:
        raise InputError(
            f"{key} is not a covariance: it is not positive semidefinite. Make the off-diagonal entries smaller."
        )
    if eigenvalues[0] < -1e-12 * eigenvalues[-1]:
        root = axes * np.sqrt(np.maximum(eigenvalues, 0))
        root *= (np.sqrt(variances) / np.maximum(np.linalg.norm(root, axis=1), 1e-150))[:, None]
        matrix = root @ root.T
    return (matrix + matrix.T) / 2
