"""Named numeric arrays from NumPy, MATLAB and Octave files. Nothing is ever unpickled."""

import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from testbed.files.text import quote

MAX_VALUES = 2**25  # in one array: 512 MiB of complex numbers

Arrays = list[NDArray[Any]]

_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+")
# Codes of MATLAB's format 5: the types of numbers, a compressed variable, and the complex flag.
_MI_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_MI_COMPRESSED = 15
_COMPLEX_FLAG = 0x800
_OCTAVE_NUMBERS = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(scalar|matrix)")
_OCTAVE_VARIABLE = re.compile(r"^[#%] name: (.*)\n((?:[#%] .*\n)*)", re.MULTILINE)


def read_npz(path: Path, names: Sequence[str]) -> Arrays:
    arrays = []
    with _parsing(path, ".npz"), zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        for name in _find(path, names, members, "numpy.savez(file, F=F, g=g)"):
            with archive.open(members[name]) as member:
                version = np.lib.format.read_magic(member)
                shape, _, dtype = (
                    np.lib.format.read_array_header_1_0(member)
                    if version == (1, 0)
                    else np.lib.format.read_array_header_2_0(member)
                )
                kind = "pickled Python objects" if dtype.hasobject else f"{dtype.name} values"
                _check(path, name, shape, dtype.kind in "iufc", kind)
                member.seek(0)
                arrays.append(np.lib.format.read_array(member, allow_pickle=False))
                # The checksum is tested only at a member's end.
                if member.read(1):
                    raise ValueError(f"{name} is longer than its header says")
    return arrays


def read_mat(path: Path, names: Sequence[str]) -> Arrays:
    """MATLAB's formats 4 to 7."""
    import scipy.io

    with _parsing(path, ".mat"):
        listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(str(path))}
        found = _find(path, names, listed, "save('-v7', file, 'F', 'g')")
        for name in found:
            shape, kind = listed[name]
            _check(path, name, shape, bool(_MATLAB_NUMBERS.fullmatch(kind)), f"{kind} values")
        _check_tags(path, found)
        loaded: dict[str, Any] = scipy.io.loadmat(str(path), variable_names=found)
        return [loaded[name] for name in found]


def _check_tags(path: Path, names: Sequence[str]) -> None:
    """scipy indexes a C table with each type code unchecked, so one bad byte would crash it."""
    raw = memoryview(path.read_bytes())
    if 0 in raw[:4]:  # format 4, which it reads in Python
        return
    order = "<" if bytes(raw[126:128]) == b"IM" else ">"
    for code, variable in _elements(raw[128:], order, padding=1):
        packed = variable if code == _MI_COMPRESSED else None
        if packed is not None:
            variable = memoryview(zlib.decompressobj().decompress(packed, 4096))[8:]
        head = list(islice(_elements(variable, order), 3))
        if len(head) < 3 or (name := bytes(head[2][1]).decode("latin-1")) not in names:
            continue
        if packed is not None:
            unpacked = zlib.decompressobj().decompress(packed, 16 * MAX_VALUES + 4096)
            variable = memoryview(unpacked)[8:]
        parts = 2 if struct.unpack_from(f"{order}I", head[0][1])[0] & _COMPLEX_FLAG else 1
        codes = [code for code, _ in islice(_elements(variable, order), 3, 6)]
        if len(codes) != parts or not _MI_NUMBERS.issuperset(codes):
            raise ValueError(f"{name} is not laid out as an array of numbers")


def _elements(data: memoryview, order: str, padding: int = 8) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(data):
        code, size = struct.unpack_from(f"{order}II", data, position)
        if code >> 16:  # up to four bytes are stored inside their tag
            yield code & 0xFFFF, data[position + 4 : position + 4 + (code >> 16)]
            size = 0
        else:
            yield code, data[position + 8 : position + 8 + size]
        position += 8 + size + -size % padding


def read_octave_text(path: Path, text: str, names: Sequence[str]) -> Arrays:
    """What Octave's `save` writes when it is given no format."""
    starts = list(_OCTAVE_VARIABLE.finditer(text))
    ends = [*(start.start() for start in starts[1:]), len(text)]
    listed = [start[1].strip() for start in starts]
    fix = "save('-v7', file, 'F', 'g')"
    arrays = []
    for name in _find(path, names, listed, fix):
        if listed.count(name) > 1:
            raise InputError(f"{path}: {name} is there more than once. Save it with {fix}.")
        index = listed.index(name)
        header = dict(re.findall(r"[#%] (\w+): (.*)", starts[index][2]))
        with _parsing(path, "Octave"):
            body = text[starts[index].end() : ends[index]]
            arrays.append(_octave_array(path, name, header, body))
    return arrays


def _octave_array(path: Path, name: str, header: dict[str, str], body: str) -> NDArray[Any]:
    kind = header["type"].strip()
    if not _OCTAVE_NUMBERS.fullmatch(kind):
        raise InputError(
            f"{path}: {name} has the type {quote(kind)}, not that of a plain numeric matrix. "
            "Make it one, and save it with save('-v7', file, 'F', 'g')."
        )
    if not body.endswith("\n"):
        raise ValueError(f"{name} ends in the middle of a line")
    words = re.sub(r"[(,)]", " ", body).replace("NA", "NaN").split()
    axes = int(header.get("ndims", 0))
    shape = [int(word) for word in words[:axes]] or [
        int(header.get("rows", 1)),
        int(header.get("columns", 1)),
    ]
    _check(path, name, shape, True, kind)
    values = np.array(words[axes:], dtype=np.float64)
    if len(values) != math.prod(shape) * (2 if "complex" in kind else 1):
        raise ValueError(f"{name} does not have the {math.prod(shape)} values of its shape")
    # A matrix is written row by row, but an array with `ndims` in Octave's own order.
    flat = values.view(np.complex128) if "complex" in kind else values
    return flat.reshape(shape, order="F" if axes else "C")


def _find(path: Path, names: Sequence[str], listed: Iterable[str], fix: str) -> list[str]:
    """Each name as the file spells it. Another letter case will do when the right one is absent."""
    present = list(listed)
    for name in names:
        if name not in present and name.swapcase() not in present:
            holds = ", ".join(map(quote, present[:12])) or "nothing"
            raise InputError(
                f"{path}: there is no array named {name}; the file holds {holds}. "
                f"If it was not cut short, save it again with {fix}."
            )
    return [name if name in present else name.swapcase() for name in names]


def _check(path: Path, name: str, shape: Sequence[int], numeric: bool, kind: str) -> None:
    if not numeric:
        raise InputError(
            f"{path}: {name} holds {kind}, not numbers. Save it as a full real or complex array."
        )
    if math.prod(map(int, shape)) > MAX_VALUES:
        raise InputError(
            f"{path}: {name} has the shape {tuple(shape)}, and the limit is {MAX_VALUES} values. "
            "Split the rounds over several files."
        )


@contextmanager
def _parsing(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # scipy only warns of a variable that it could not read, or that is there twice.
            warnings.simplefilter("error", UserWarning)
            yield
    except InputError:
        raise
    # On damaged bytes these libraries raise errors of nearly every type.
    except Exception as error:
        raise InputError(
            f"{path}: the {kind} file is cut short or damaged ({quote(str(error))}). "
            "Save or copy it again."
        ) from None
