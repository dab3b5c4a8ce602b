"""MAT-files up to v7. SciPy gets one variable, once it is unpacked within bounds and found well formed.

SciPy trusts the sizes and type codes in a file: a false one can exhaust memory or crash the process.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from byzobs.errors import InputError
from byzobs.files.binary.hdf5_files import read_hdf5_mat
from byzobs.files.binary.variables import (
    COMPLEX,
    Shape,
    ShapeCheck,
    check,
    choose,
    choose_field,
    not_a_matrix,
    sparse_as_full,
)
from byzobs.files.sizes import MAX_PACKED_CELLS, MAX_VARIABLES
from byzobs.files.text import shown

_HEADER_BYTES = 128
_HDF5, _HDF5_START = b"\x89HDF\r\n\x1a\n", 512
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS = 2
_FIELD_NAME = "field"
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE_CLASS, _LAST_NUMERIC_CLASS, _OPAQUE_CLASS = 5, 15, 17
_COMPLEX_FLAG = 0x800
_RESAVE = "In MATLAB or Octave, load it and run save('model.mat', '-v7')."


class _Variable(NamedTuple):
    offset: int
    flags: int
    shape: Shape


def read_mat(file: BinaryIO, name: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    header = file.read(_HEADER_BYTES)
    file.seek(_HDF5_START)  # some programs write HDF5 under a header that says 7.0
    if header.startswith((b"MATLAB 7.3", _HDF5)) or file.read(len(_HDF5)) == _HDF5:
        return read_hdf5_mat(file, name, check_shape)
    if 0 in header[:4] and not header.startswith(b"\x1f\x8b"):
        return _read_version_4(file, name, check_shape)
    if header[126:] not in (b"IM", b"MI"):
        raise InputError(f"this is not a MAT-file. {_RESAVE}")
    order = "<" if header[126:] == b"IM" else ">"
    variables = dict(islice(_variables(file, order), MAX_VARIABLES + 2))
    variables.pop("", None)  # MATLAB's own workspace for objects
    first, *fields = name.split(".") if name else [None]
    name = choose(first, variables)
    variable = variables[name]
    while variable.flags & 0xFF == _STRUCT_CLASS and math.prod(variable.shape) == 1:
        members = _fields(_element(file, variable.offset, order, 8 * MAX_PACKED_CELLS), order)
        field = choose_field(name, fields.pop(0) if fields else None, members)
        name, file = f"{name}.{field}", io.BytesIO(header + _named(members[field], order))
        variable = next(_variables(file, order))[1]
    if fields or not _SPARSE_CLASS <= variable.flags & 0xFF <= _LAST_NUMERIC_CLASS:
        raise not_a_matrix(name)
    if variable.flags & _COMPLEX_FLAG:
        raise InputError(COMPLEX)
    check(variable.shape, check_shape, packed=True)
    sparse = variable.flags & 0xFF == _SPARSE_CLASS
    most_bytes = (16 if sparse else 8) * math.prod(variable.shape) + 4 * variable.shape[-1] + 4096
    element = _element(file, variable.offset, order, most_bytes)
    kinds = [kind for kind, _ in islice(_parts(element, order), 3, 8)]
    if len(kinds) != (3 if sparse else 1) or not _NUMERIC_TYPES.issuperset(kinds):
        raise ValueError(f"{name} is malformed")
    stream = io.BytesIO(header + element)
    del element
    return _load(stream, _FIELD_NAME if "." in name else name)


def _fields(element: bytes, order: str) -> dict[str, memoryview]:
    """A struct's parts are its flags, sides and name, the length of a field's name, the names, and the fields."""
    length, names, *values = (data for _, data in islice(_parts(element, order), 3, MAX_VARIABLES + 5))
    (size,) = struct.unpack(order + "i", length)
    return {
        bytes(names[at * size : (at + 1) * size]).partition(b"\0")[0].decode("latin-1"): value
        for at, value in enumerate(values)
    }


def _named(field: memoryview, order: str) -> bytes:
    """A field has no name of its own. With one, it is a variable that SciPy can load without the others."""
    if not field:
        raise InputError("the field is empty. Save one with values.")
    parts = list(islice(_parts(bytes(8) + field, order), MAX_VARIABLES + 5))
    parts[2] = 1, memoryview(_FIELD_NAME.encode())
    body = b"".join(
        struct.pack(order + "II", kind, len(data)) + data + bytes(-len(data) % 8) for kind, data in parts
    )
    return struct.pack(order + "II", _MATRIX, len(body)) + body


def _variables(file: BinaryIO, order: str) -> Iterator[tuple[str, _Variable]]:
    offset = _HEADER_BYTES
    while file.seek(offset) and len(tag := file.read(8)) == 8:
        parts = (data for _, data in _parts(_element(file, offset, order, 1024), order))
        (flags,) = struct.unpack_from(order + "I", next(parts))
        sides = b"" if flags & 0xFF == _OPAQUE_CLASS else next(parts)
        shape = struct.unpack(f"{order}{len(sides) // 4}i", sides)
        yield bytes(next(parts)).decode("latin-1"), _Variable(offset, flags, shape)
        offset += 8 + struct.unpack(order + "II", tag)[1]


def _element(file: BinaryIO, offset: int, order: str, most_bytes: int) -> bytes:
    """At most `most_bytes` of the variable at `offset`, unpacked, with its tag."""
    file.seek(offset)
    tag = file.read(8)
    kind, size = struct.unpack(order + "II", tag)
    if kind != _COMPRESSED:
        return tag + file.read(min(size, most_bytes))
    return zlib.decompressobj().decompress(file.read(min(size, 2 * most_bytes)), most_bytes)


def _parts(element: bytes, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and data of each part of a variable: flags, sides, name, then values."""
    view, at = memoryview(element), 8
    while at < len(view):
        kind, size = struct.unpack_from(order + "II", view, at)
        if kind >> 16:  # up to four bytes share a word with their tag
            yield kind & 0xFFFF, view[at + 4 : at + 4 + min(4, kind >> 16)]
            at += 8
            continue
        if at + 8 + size > len(view):
            raise ValueError("a variable is cut short, or larger than its shape")
        yield kind, view[at + 8 : at + 8 + size]
        at += 8 + size + -size % 8


def _read_version_4(file: BinaryIO, name: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    from scipy.io import whosmat

    file.seek(0)
    shapes = {found: shape for found, shape, _ in whosmat(cast(str, file))}
    name = choose(name, shapes)
    check(tuple(map(int, shapes[name])), check_shape, packed=True)
    return _load(file, name)


def _load(file: BinaryIO, name: str) -> NDArray[Any]:
    from scipy.io import loadmat

    file.seek(0)
    # SciPy takes an open file, though its stubs ask for a path.
    value: Any = loadmat(cast(str, file), variable_names=[name])[name]
    array = sparse_as_full(value) if hasattr(value, "toarray") else np.asarray(value)
    if array.dtype.kind == "c":
        raise InputError(COMPLEX)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{shown(name)} does not hold numbers. Save a numeric matrix.")
    return array
