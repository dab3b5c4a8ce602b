""".npy and .npz files."""

import math
import zipfile
from typing import IO, Any, BinaryIO, Literal

import numpy as np
from numpy.typing import NDArray

from byzobs.errors import InputError
from byzobs.files.binary.variables import COMPLEX, Shape, ShapeCheck, check, choose


def read_npy(file: BinaryIO, _name: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    """The array, mapped and not yet read."""
    shape, order, dtype = _header(file)
    check(shape, check_shape, packed=False)
    return np.memmap(file, dtype, "r", file.tell(), shape or (1,), order)


def read_npz(file: BinaryIO, name: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    with zipfile.ZipFile(file) as archive:
        members = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
        if {"format", "shape", "data"} <= members.keys() and name is None:
            raise InputError("this is a SciPy sparse matrix. Save it with numpy.save(path, A.toarray()).")
        entry = members[choose(name, members)]
        # zipfile puts no bound on what one read of the other methods unpacks.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("NumPy did not write this archive. Save it with numpy.savez.")
        with archive.open(entry) as member:
            shape, order, dtype = _header(member)
            check(shape, check_shape, packed=True)
            data = member.read(math.prod(shape) * dtype.itemsize)
    return np.frombuffer(data, dtype).reshape(shape or (1,), order=order)


def _header(file: IO[bytes]) -> tuple[Shape, Literal["C", "F"], np.dtype[Any]]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        # NumPy reads a header whole before it looks at its length.
        start = file.tell()
        if int.from_bytes(file.read(4), "little") > 1 << 16:
            raise ValueError("the header is too long")
        file.seek(start)
        shape, by_column, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.kind == "c":
        raise InputError(COMPLEX)
    if dtype.kind not in "biuf":
        what = "pickled objects, which are never loaded" if dtype.hasobject else "text, dates or records"
        raise InputError(f"the array holds {what}. Save numpy.asarray(values, dtype=float).")
    return shape, "F" if by_column else "C", dtype
