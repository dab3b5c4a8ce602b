"""One array out of a NumPy, MATLAB, Octave or Matrix Market file."""

import re
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from byzobs.arrays import Floats
from byzobs.errors import InputError
from byzobs.files.binary.text_arrays import MATRIX_MARKET, OCTAVE, read_matrix_market, read_octave
from byzobs.files.binary.variables import ShapeCheck
from byzobs.files.sizes import MAX_MATRIX_BYTES, MAX_RECORDING_BYTES
from byzobs.files.text import TextFile, open_regular

_WITH_VARIABLE = re.compile(r"(.*\.(?:mat|npz|xlsx|xlsm|txt|dat)):([^/\\]*)", re.IGNORECASE | re.DOTALL)


def split_variable(spec: str, base: Path) -> tuple[Path, str | None]:
    """ "model.mat:A" as the file's path and the variable's name. A workbook's sheet is named in the same way."""
    if match := _WITH_VARIABLE.fullmatch(spec):
        return base / match[1], match[2].strip() or None
    return base / spec, None


def is_stored(path: Path) -> bool:
    """Whether the file holds arrays that state their own shape, and not a table."""
    return path.suffix.lower() in (".npy", ".npz", ".mat", ".mtx") or _text_format(path) is not None


def _text_format(path: Path) -> re.Pattern[str] | None:
    with suppress(InputError), closing(TextFile(path, MAX_RECORDING_BYTES).chunks()) as chunks:
        start = next(chunks)
        return next((mark for mark in (MATRIX_MARKET, OCTAVE) if mark.match(start)), None)
    return None


def read_stored(path: Path, name: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    """A real array of at most two dimensions. `check_shape` can refuse it before it is loaded."""
    from byzobs.files.binary import mat_files, numpy_files

    readers = {".npy": numpy_files.read_npy, ".npz": numpy_files.read_npz, ".mat": mat_files.read_mat}
    text_format = _text_format(path)
    with open_regular(path, MAX_RECORDING_BYTES) as file:
        try:
            if text_format is None and path.suffix.lower() in readers:
                return readers[path.suffix.lower()](file, name, check_shape)
            text = "".join(TextFile(path, MAX_MATRIX_BYTES).chunks())
            if text_format is OCTAVE:
                return read_octave(text, name, check_shape)
            return read_matrix_market(text, check_shape)
        except InputError:
            raise
        except Exception as error:  # on a damaged file, these libraries raise nearly any type
            raise InputError(
                f"is damaged, or is not a {path.suffix} file ({str(error)[:80]!r}). Save it again."
            ) from None


def as_floats(array: NDArray[Any], first_row: int = 0, *, missing: bool = False) -> Floats:
    """A two-dimensional array as float64, which must be finite unless readings may be `missing`."""
    with np.errstate(all="ignore"):
        values = np.array(array, dtype=np.float64, order="C")
    if not missing and (bad := ~np.isfinite(values)).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"row {first_row + row + 1}, column {column + 1}: {values[row, column]} is not finite. "
            "Give a finite number."
        )
    return values
