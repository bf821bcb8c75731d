"""Lists the named arrays of a NumPy, MATLAB, Octave or HDF5 file. Nothing is ever unpickled.

The content decides the format, since a name such as `trace.dat` says nothing.
"""

import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.files import matlab, text
from testbed.files.stored_array import StoredArray, add, refusing_damage

MAX_BINARY_BYTES = 1024 * text.MIB
HEAD_BYTES = 1024  # the bytes at a file's start that are read to tell its format


def _list_npy(path: Path) -> dict[str, StoredArray]:
    with path.open("rb") as file:
        return {"array": _npy_array(file, lambda: np.load(path, allow_pickle=False))}


def _list_npz(path: Path) -> dict[str, StoredArray]:
    arrays: dict[str, StoredArray] = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            array = StoredArray((), "a file of another kind")
            with archive.open(member) as file:
                if member.endswith(".npy") or file.read(6) == b"\x93NUMPY":
                    file.seek(0)
                    array = _npy_array(file, partial(_read_npz_member, path, member))
            add(arrays, member.removesuffix(".npy"), array)
    return arrays


def _npy_array(file: IO[bytes], read: Callable[[], NDArray[Any]]) -> StoredArray:
    """Describe an array from its .npy header."""
    first_version = np.lib.format.read_magic(file) == (1, 0)
    start = file.tell()
    if not first_version and int.from_bytes(file.read(4), "little") > text.MIB:
        raise ValueError("an array's header is too long")  # numpy would unpack it to check that
    file.seek(start)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0(file)
        if first_version
        else np.lib.format.read_array_header_2_0(file)
    )
    if dtype.kind in "iufc":
        return StoredArray(shape, "complex" if dtype.kind == "c" else "real", read)
    return StoredArray(
        shape, "pickled Python objects" if dtype.hasobject else f"{dtype.name} values"
    )


def _read_npz_member(path: Path, member: str) -> NDArray[Any]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        values: NDArray[Any] = np.lib.format.read_array(file, allow_pickle=False)
        # The checksum is tested only at a member's end.
        if file.read(1):
            raise ValueError(f"{member} is longer than its header says")
    return values


class _ArrayFormat(NamedTuple):
    start: bytes  # a pattern that the file's first bytes match
    list_arrays: Callable[[Path], dict[str, StoredArray]]
    suffix: str = ""  # needed too, where the pattern alone proves little


# The first row that matches is taken.
_FORMATS = (
    _ArrayFormat(rb"\x93NUMPY", _list_npy),
    _ArrayFormat(rb"PK\x03\x04|PK\x05\x06", _list_npz),
    _ArrayFormat(rb"MATLAB 7\.3|(.{512})?\x89HDF\r\n", matlab.list_hdf5),
    _ArrayFormat(rb"MATLAB.{120}(IM|MI)", matlab.list_format_5),
    _ArrayFormat(rb"[^\0]{4}.{120}(\0\x01IM|\x01\0MI)", matlab.list_format_5, ".mat"),
    _ArrayFormat(rb"([^\0]*\n)?[#%] name: [^\n]*\n[#%] type: ", matlab.list_octave_text),
    _ArrayFormat(rb".{0,3}\0\0", matlab.list_format_4, ".mat"),
)


def list_arrays(
    path: Path, limit_bytes: int | None = MAX_BINARY_BYTES
) -> dict[str, StoredArray] | None:
    """Return the file's variables by name, or None if it is in none of these formats."""
    head = text.read_bytes(path, None, HEAD_BYTES)
    for form in _FORMATS:
        if re.match(form.start, head, re.DOTALL) and path.name.lower().endswith(form.suffix):
            text.file_size(path, limit_bytes)
            with refusing_damage(path):
                return form.list_arrays(path)
    return None
