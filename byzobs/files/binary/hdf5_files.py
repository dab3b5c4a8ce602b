"""MAT-files of version 7.3, which are HDF5 files, through h5py."""

import math
from itertools import islice
from typing import Any, BinaryIO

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
from byzobs.files.sizes import MAX_PACKED_CELLS, MAX_VARIABLES

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def read_hdf5_mat(file: BinaryIO, name: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    try:
        import h5py
    except ImportError:
        raise InputError("a MAT-file of version 7.3 needs h5py. Install it, or save the file with -v7.") from None

    def members(group: Any) -> list[str]:
        # A link may lead into another file, so only what this one holds counts. "#refs#" is MATLAB's own.
        keys = (key for key in islice(group, MAX_VARIABLES + 3) if not key.startswith("#"))
        return [key for key in keys if isinstance(group.get(key, getlink=True), h5py.HardLink)]

    with h5py.File(file, "r") as root:
        first, *fields = name.split(".") if name else [None]
        path = choose(first, members(root))
        item = root[path]
        while isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
            field = choose_field(path, fields.pop(0) if fields else None, members(item))
            path, item = f"{path}.{field}", item[field]
        kind = item.attrs.get("MATLAB_class", "double")
        if fields or not (kind.decode() if isinstance(kind, bytes) else kind).startswith(_NUMERIC_CLASSES):
            raise not_a_matrix(path)
        if isinstance(item, h5py.Group):
            parts = {key: item[key] for key in members(item)}
            shape = int(item.attrs["MATLAB_sparse"]), parts["jc"].size - 1
            check(shape, check_shape, packed=True)
            values = (_values(parts[key], path) if key in parts else np.empty(0) for key in ("data", "ir", "jc"))
            return _from_columns(shape, *values)
        # MATLAB stores by column, so HDF5 sees the transpose.
        check((0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1], check_shape, packed=True)
        return np.atleast_1d(_values(item, path)).T


def _values(dataset: Any, path: str) -> NDArray[Any]:
    if dataset.dtype.kind == "c" or dataset.dtype.names == ("real", "imag"):
        raise InputError(COMPLEX)
    if dataset.dtype.kind not in "biuf":
        raise not_a_matrix(path)
    if dataset.external or dataset.is_virtual:
        raise ValueError("its values are kept in another file")
    if max(dataset.size, math.prod(dataset.chunks or ())) > MAX_PACKED_CELLS + 1:
        raise ValueError("a variable is larger than its shape")
    return np.asarray(dataset[()])


def _from_columns(shape: tuple[int, int], *parts: NDArray[Any]) -> NDArray[Any]:
    from scipy.sparse import csc_array

    values, rows, starts = (part.ravel() for part in parts)
    return sparse_as_full(csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape=shape))
