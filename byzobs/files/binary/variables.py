"""The choice of a variable, and the checks on its shape, common to NumPy and MATLAB files."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from byzobs.errors import InputError, listed
from byzobs.files.sizes import MAX_PACKED_CELLS, MAX_VARIABLES
from byzobs.files.text import nearest, shown

Shape = tuple[int, ...]
ShapeCheck = Callable[[Shape], None]

COMPLEX = "the values are complex. Save a real form of the model, or the real part if the rest is zero."


def choose(name: str | None, names: Collection[str]) -> str:
    if not names:
        raise InputError("the file holds no variables. Save it again.")
    if len(names) > MAX_VARIABLES:
        raise InputError(f"more than {MAX_VARIABLES:,} variables. Save only those that are needed.")
    if name is None and len(names) > 1:
        raise InputError(f"the file holds {listed(map(shown, names))}. Name one after a colon, as in model.mat:A.")
    if name is not None and name not in names:
        raise InputError(f"there is no variable {shown(name)}. {nearest(name, names)}")
    return next(iter(names)) if name is None else name


def choose_field(struct: str, name: str | None, names: Collection[str]) -> str:
    if name is None:
        raise InputError(
            f"{shown(struct)} is a struct with the fields {listed(map(shown, names))}. "
            "Name one after a dot, as in model.mat:sys.A."
        )
    if name not in names:
        raise InputError(f"{shown(struct)} has no field {shown(name)}. {nearest(name, names)}")
    return name


def not_a_matrix(name: str) -> InputError:
    return InputError(
        f"{shown(name)} is not a matrix or a single struct that holds one. Cells, text, tables and objects such "
        "as ss are not read. Save the matrix as a variable of its own: A = sys.A; save('model.mat', 'A')."
    )


def sparse_as_full(matrix: Any) -> NDArray[Any]:
    by_column = matrix.tocsc()
    by_column.check_format(full_check=True)  # toarray writes wherever the indices point
    return np.asarray(by_column.toarray())


def check(shape: Shape, check_shape: ShapeCheck, *, packed: bool) -> None:
    size = "×".join(f"{side:,}" for side in shape[:8])
    if len(shape) > 2:
        raise InputError(f"the array is {size}. Save one with at most two dimensions.")
    if any(side <= 0 for side in shape):
        raise InputError(f"the array is empty ({size}). Save one with values.")
    check_shape(shape)
    if packed and math.prod(shape) > MAX_PACKED_CELLS:
        raise InputError(
            f"the array is {size}, and the limit in this format is {MAX_PACKED_CELLS:,} values. "
            "Save it as .npy or CSV."
        )
