"""Lists the variables of MATLAB and Octave files. A struct's fields are named `struct.field`.

Format 4 is read by scipy, and 7.3 by h5py. Formats 5 to 7 are read here, because scipy's reader
crashes the process on one wrong type code, and unpacks a struct of any size. The tests check this
reader against files that scipy and Octave write. `order` is the file's byte order, "<" or ">".
"""

import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.files import text
from testbed.files.stored_array import MAX_VALUES, StoredArray, add

# Codes of format 5. Each element of a file has a data type, and each variable has a class.
_DATA_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_DATA_TYPES |= {12: "i8", 13: "u8"}
_VARIABLE, _COMPRESSED = 14, 15
_STRUCT_CLASS, _NUMERIC_CLASSES, _OPAQUE_CLASS = 2, range(6, 16), 17
_OTHER_CLASSES = {1: "a cell array", 2: "a struct array", 4: "char values", 5: "a sparse matrix"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEADER_BYTES = 4096  # enough of a variable to hold its class, shape and name
_MAX_UNPACKED_BYTES = 16 * MAX_VALUES + _HEADER_BYTES

_NUMERIC_CLASS_NAME = re.compile(r"double|single|u?int\d+")
_OCTAVE_NUMBERS = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(scalar|matrix)")
_OCTAVE_VARIABLE = re.compile(r"^[#%] name: (.*)\n((?:[#%] (?!name: ).*\n)*)", re.MULTILINE)


def list_format_4(path: Path) -> dict[str, StoredArray]:
    """The variables of a file that was saved with -v4."""
    import scipy.io

    arrays: dict[str, StoredArray] = {}
    for name, shape, kind in scipy.io.whosmat(str(path)):
        array = StoredArray(tuple(map(int, shape)), f"{kind} values")
        if _NUMERIC_CLASS_NAME.fullmatch(kind) and array.size <= MAX_VALUES:
            # This format is never compressed, and only loading tells complex from real.
            values = scipy.io.loadmat(str(path), variable_names=[name])[name]
            number = "complex" if np.iscomplexobj(values) else "real"
            array = StoredArray(array.shape, number, values.view)
        add(arrays, name, array)
    return arrays


def list_format_5(path: Path) -> dict[str, StoredArray]:
    """The variables of a file that was saved with -v6 or -v7, which is MATLAB's default."""
    raw = memoryview(path.read_bytes())
    order = {b"IM": "<", b"MI": ">"}[bytes(raw[126:128])]
    arrays: dict[str, StoredArray] = {}
    allowance = _MAX_UNPACKED_BYTES  # for all structs together, which are unpacked to list them
    for code, content in _elements(raw[128:], order, padding=1):
        if code == _VARIABLE:
            _add_variable(arrays, content, order)
            continue
        if code != _COMPRESSED:
            raise ValueError(f"it has an element of type {code} in place of a variable")
        start = memoryview(zlib.decompressobj().decompress(content, _HEADER_BYTES))
        size = struct.unpack_from(f"{order}I", start, 4)[0]
        name, flags, shape = _variable_header(start[8:], order)
        if not _is_one_struct(flags, shape):
            add(arrays, name, _array(flags, shape, partial(_unpack, content, size), order))
        elif size <= allowance:
            allowance -= size
            _add_variable(arrays, _unpack(content, size), order)
        else:
            limit_mib = _MAX_UNPACKED_BYTES // text.MIB
            add(arrays, name, StoredArray(shape, f"a struct past the limit of {limit_mib} MiB"))
    return arrays


def _elements(data: memoryview, order: str, padding: int = 8) -> Iterator[tuple[int, memoryview]]:
    """Split format 5 into its elements, each a type code and its bytes."""
    position = 0
    while position + 8 <= len(data):
        code, size = struct.unpack_from(f"{order}II", data, position)
        if code >> 16:  # up to four bytes are stored inside their tag
            yield code & 0xFFFF, data[position + 4 : position + 4 + (code >> 16)]
            size = 0
        else:
            yield code, data[position + 8 : position + 8 + size]
        position += 8 + size + -size % padding


def _unpack(packed: memoryview, size: int) -> memoryview:
    """The content of a compressed variable that claims to have `size` bytes."""
    if size > _MAX_UNPACKED_BYTES:
        raise ValueError(f"a variable unpacks to {size} bytes, far more than its shape needs")
    stream = zlib.decompressobj()
    content = stream.decompress(packed, size + 64)
    if not stream.eof:  # the checksum is at the end
        raise ValueError("a compressed variable does not end where it should")
    return memoryview(content)[8:]


def _variable_header(content: memoryview, order: str) -> tuple[str, int, tuple[int, ...]]:
    """A variable's name, its flags (whose low byte is its class), and its shape."""
    flags_bytes, shape, name = (data for _, data in islice(_elements(content, order), 3))
    flags = struct.unpack_from(f"{order}I", flags_bytes)[0]
    if flags & 0xFF == _OPAQUE_CLASS:  # a table or a string, whose name stands in the shape's place
        return bytes(shape).decode("latin-1"), flags, ()
    sizes = tuple(np.frombuffer(shape[:256], f"{order}u4").tolist())
    return bytes(name).decode("latin-1"), flags, sizes


def _is_one_struct(flags: int, shape: tuple[int, ...]) -> bool:
    return flags & 0xFF == _STRUCT_CLASS and math.prod(shape) == 1


def _add_variable(
    arrays: dict[str, StoredArray], content: memoryview, order: str, field: str | None = None
) -> None:
    """List one unpacked variable, or each field of a struct.

    A field's own header has no name, so the caller passes it as `field`.
    """
    name, flags, shape = _variable_header(content, order)
    name = field or name
    if not _is_one_struct(flags, shape):
        add(arrays, name, _array(flags, shape, lambda: content, order))
        return
    rest = (data for _, data in islice(_elements(content, order), 3, None))
    width, names = struct.unpack(f"{order}I", next(rest))[0], bytes(next(rest))
    for start, data in zip(range(0, len(names), width or 1), rest, strict=True):
        member = names[start : start + width].split(b"\0")[0].decode("latin-1")
        if len(data):  # an empty field has no header
            _add_variable(arrays, data, order, f"{name}.{member}")


def _array(
    flags: int, shape: tuple[int, ...], content: Callable[[], memoryview], order: str
) -> StoredArray:
    """Describe a variable. `content` is the function that returns its unpacked bytes."""
    if flags & 0xFF not in _NUMERIC_CLASSES:
        return StoredArray(shape, _OTHER_CLASSES.get(flags & 0xFF, "a table or another object"))
    if flags & _LOGICAL_FLAG:
        return StoredArray(shape, "logical values")

    def read() -> NDArray[Any]:
        parts = [
            np.frombuffer(data, order + _DATA_TYPES[code]).reshape(shape, order="F")
            for code, data in islice(_elements(content(), order), 3, 6)
        ]
        if len(parts) != (2 if flags & _COMPLEX_FLAG else 1):
            raise ValueError("a variable is not laid out as an array of numbers")
        return _joined(*parts) if flags & _COMPLEX_FLAG else parts[0]

    return StoredArray(shape, "complex" if flags & _COMPLEX_FLAG else "real", read)


def _joined(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[Any]:
    values = np.empty(real.shape, np.result_type(real, imaginary, np.complex64))
    with np.errstate(all="ignore"):
        values.real, values.imag = real, imaginary
    return values


def list_hdf5(path: Path) -> dict[str, StoredArray]:
    """The variables of a MATLAB 7.3 file, or the datasets of any other HDF5 file."""
    import h5py

    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    arrays: dict[str, StoredArray] = {}

    def visit(key: str, item: Any) -> None:
        # MATLAB keeps the contents of cells and objects under names that start with #.
        if not isinstance(item, h5py.Dataset) or key.startswith("#"):
            return
        from_octave = "OCTAVE_NEW_FORMAT" in item.parent.attrs
        if from_octave and not key.endswith("/value"):
            return
        name = (key.replace("/value", "") if from_octave else key).replace("/", ".")
        # Both programs store by columns, which shows as the axes in reverse.
        by_columns = from_matlab or from_octave or "MATLAB_class" in item.attrs
        shape = tuple(item.shape or ())[:: -1 if by_columns else 1]
        kind = _hdf5_kind(item)
        numeric = kind in ("real", "complex")
        add(
            arrays,
            name,
            StoredArray(shape, kind, partial(read, key, by_columns) if numeric else None),
        )

    def read(key: str, by_columns: bool) -> NDArray[Any]:
        with h5py.File(path, "r", locking=False) as file:
            values = np.asarray(file[key][()])
        if values.dtype.names:
            values = _joined(values["real"], values["imag"])
        return values.T if by_columns else values

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)  # which follows no link to another file
    return arrays


def _hdf5_kind(dataset: Any) -> str:
    """What an HDF5 dataset holds, as `StoredArray.kind` says it."""
    matlab_class = dataset.attrs.get("MATLAB_class", "double")
    if isinstance(matlab_class, bytes):
        matlab_class = matlab_class.decode("latin-1")
    if not _NUMERIC_CLASS_NAME.fullmatch(matlab_class):
        return f"{text.quote(matlab_class)[1:-1]} values"
    if "MATLAB_empty" in dataset.attrs or dataset.shape is None:
        return "nothing"
    if dataset.external or dataset.is_virtual:
        return "a link to another file"
    if math.prod(dataset.chunks or ()) > MAX_VALUES:  # a chunk is unpacked whole
        return f"chunks past the limit of {MAX_VALUES} values"
    dtype = dataset.dtype
    if dtype.names and set(dtype.names) == {"real", "imag"}:
        plain = dtype.itemsize <= 32 and all(dtype[part].kind in "iuf" for part in dtype.names)
        return "complex" if plain else "records"
    return {"c": "complex", "f": "real", "i": "real", "u": "real"}.get(
        dtype.kind, "text or records"
    )


def list_octave_text(path: Path) -> dict[str, StoredArray]:
    """The variables of the text that Octave's `save` writes when it is given no format."""
    content = text.decode(text.read_bytes(path, text.MAX_TEXT_BYTES), path)
    starts = list(_OCTAVE_VARIABLE.finditer(content))
    ends = [*(start.start() for start in starts[1:]), len(content)]
    arrays: dict[str, StoredArray] = {}
    # The members of a struct or a cell array follow it in the file. This stack holds a prefix,
    # such as "name.", for each member that is still to come.
    prefixes: list[str] = []
    for start, end in zip(starts, ends, strict=True):
        name = (prefixes.pop() if prefixes else "") + start[1].strip()
        header = dict(re.findall(r"[#%] (\w+): (.*)", start[2]))
        body, kind = content[start.end() : end], header.get("type", "").strip()
        if kind.endswith("struct"):
            fields = re.search(r"[#%] length: (\d+)", start[2] + body)
            prefixes += [f"{name}."] * min(int(fields[1]) if fields else 0, len(starts))
        elif kind.endswith("cell"):
            prefixes += [f"{name}."] * min(math.prod(_octave_shape(header, body)), len(starts))
            add(arrays, name, StoredArray((), "a cell array"))
        elif _OCTAVE_NUMBERS.fullmatch(kind):
            number = "complex" if "complex" in kind else "real"
            read = partial(_octave_values, header, body)
            add(arrays, name, StoredArray(_octave_shape(header, body), number, read))
        else:
            add(arrays, name, StoredArray((), f"the type {text.quote(kind)}"))
        del prefixes[: -len(starts)]
    return arrays


def _octave_shape(header: dict[str, str], body: str) -> tuple[int, ...]:
    if "ndims" in header:
        axes = int(header["ndims"])
        return tuple(map(int, body.split(maxsplit=axes)[:axes]))
    return int(header.get("rows", 1)), int(header.get("columns", 1))


def _octave_values(header: dict[str, str], body: str) -> NDArray[Any]:
    if not body.endswith("\n"):
        raise ValueError("a variable ends in the middle of a line")
    words = re.sub(r"[(,)]", " ", body).replace("NA", "NaN").split()
    values = np.array(words[int(header.get("ndims", 0)) :], dtype=np.float64)
    flat = values.view(np.complex128) if "complex" in header["type"] else values
    # A matrix is written row by row, but an array with `ndims` column by column.
    return flat.reshape(_octave_shape(header, body), order="F" if "ndims" in header else "C")
