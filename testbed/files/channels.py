"""Reads a channel file of any supported format into two arrays of complex amplitude gains.

F (rounds, relays, sources) holds the channels from the sources to the relays, and g (rounds,
relays) those from the relays to the destination. A round is one snapshot of all links. A layout
is the user's answer to what a file leaves open; `channel_layout` defines it.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from testbed.files import text
from testbed.files.arrays import HEAD_BYTES, list_arrays
from testbed.files.channel_columns import find_header
from testbed.files.channel_layout import Layout, ask_for, parse_layout
from testbed.files.channel_table import read_links
from testbed.files.csv_cells import read_matrix
from testbed.files.stored_array import StoredArray, describe
from testbed.sizes import MAX_RELAYS, MAX_ROUNDS, MAX_SOURCES

# Products of several squared channels must stay finite.
MAX_MAGNITUDE = 1e12

_Complex = NDArray[np.complex128]
_Pair = tuple[NDArray[Any], NDArray[Any]]
_Shape = tuple[int, ...]

_AXES = ("rounds", "relays", "sources")
_COLUMN_RANGE = re.compile(r"([0-9]{1,9})(?: *[:-] *([0-9]{1,9}))?")
_SAVE_MAT = "Save it with save('-v7', file, 'F', 'g')."
_SAVE_NPZ = "Save it with numpy.savez(file, F=F, g=g)."
_SAVE_CSV = "Save the sheet as CSV."
_TOUCHSTONE = (
    "this is a Touchstone file of S-parameters, which does not say which link was measured. Take "
    "S21 of each link at your carrier, and write one row for each in a CSV file with the header "
    "from,to,mag_db,phase_deg, such as source1,relay1,-3.2,41."
)
# Formats that are not read: patterns for the suffix and for the first bytes, and the advice.
_REFUSED = (
    (r"", rb"Octave-1-", f"this is Octave's own binary format. {_SAVE_MAT}"),
    (r"", rb"\x1f\x8b", "this file is compressed with gzip. Unpack it first."),
    (r"", rb"\xd0\xcf\x11\xe0", f"this is a spreadsheet's own format. {_SAVE_CSV}"),
    (r"\.(xls[xm]|ods|numbers|csv)", rb"PK", f"this is a workbook or a zip file. {_SAVE_CSV}"),
    (r"", rb"PAR1", "this is a Parquet file. Save the table as CSV."),
    (r"", rb"\x80[\x02-\x05]", f"this is a pickle, which is never loaded. {_SAVE_NPZ}"),
    (
        r"",
        rb"version https://git-lfs",
        "this is a Git LFS pointer, not the data. Run git lfs pull.",
    ),
    (r"\.s[0-9]+p", rb"", _TOUCHSTONE),
    (r"", rb"(?ims).*^# *[kmg]?hz +[syzhg] +(ma|db|ri)\b", _TOUCHSTONE),
)


def read_channels(path: Path | str, layout: str | None = None) -> tuple[_Complex, _Complex]:
    """Read complex amplitude gains from a NumPy, MATLAB, Octave or CSV file.

    Returns F (rounds, relays, sources) and g (rounds, relays). `layout` settles what an ambiguous
    file leaves open, and the InputError for such a file says what to give.

        F, g = read_channels("trace.mat", layout="F=H_sr, g=h_rd")
    """
    path, stated = Path(path), parse_layout(layout)
    F, g = _read(path, stated)
    if "axes" in stated:
        F, g = _in_standard_order(path, F, g, stated["axes"])
    shape = _shape(path, F.shape, g.shape)
    for size, axis, limit in zip(shape, _AXES, (MAX_ROUNDS, MAX_RELAYS, MAX_SOURCES), strict=True):
        if size > limit:
            raise InputError(
                f"{path}: F has the shape {F.shape}, which makes {size} {axis}; the limit is "
                f"{limit}. Check that its axes are (rounds, relays, sources)."
            )
    return _checked(path, "F", F.reshape(shape)), _checked(path, "g", g.reshape(shape[:2]))


def _read(path: Path, layout: Layout) -> _Pair:
    """F and g in the shapes that the file gives them."""
    head, suffix = text.read_bytes(path, None, HEAD_BYTES), path.suffix.lower()
    for suffixes, start, advice in _REFUSED:
        if re.match(suffixes, suffix) and re.match(start, head):
            raise InputError(f"{path}: {advice}")
    if (arrays := list_arrays(path)) is not None:
        return _choose_arrays(path, arrays, layout)
    if suffix in (".mat", ".npz") and b"relay" not in head.replace(b"\0", b"").lower():
        raise InputError(
            f"{path}: the file is cut short, or is not of the kind that {suffix} says. "
            + (_SAVE_MAT if suffix == ".mat" else _SAVE_NPZ)
        )
    lines = text.decode(text.read_bytes(path, text.MAX_TEXT_BYTES), path).split("\n")
    if "F" not in layout and (header := find_header(lines, layout)):
        return read_links(path, lines, header, layout)
    if (matrix := read_matrix(path, lines, layout.get("decimal"))) is not None:
        return _split_matrix(path, matrix, layout)
    first = next((line for line in lines if line.strip()), "")
    raise InputError(
        f"{path}: there is no header row of links, and the file is not a matrix of numbers. It "
        f"starts with {text.quote(first)}. A file of channels is .npz, .mat, or CSV with a header "
        "such as round,from,to,re,im. For a run's channels, export .npz or .mat. Do the columns "
        f"have other names? {ask_for('from=NAME, to=NAME, re=NAME, im=NAME')}"
    )


def _choose_arrays(path: Path, arrays: Mapping[str, StoredArray], layout: Layout) -> _Pair:
    """Load the arrays that are called F and g, or those that the layout names."""
    wanted = [layout.get(key, key) for key in "Fg"]
    found = [_matching(arrays, name) for name in wanted]
    tables = {name: a for name, a in arrays.items() if a.read and a.size > 1}
    if len(tables) == 1 and not any(found):
        ((name, only),) = tables.items()
        if len(only.shape) in (2, 3):
            return _split_matrix(path, only.load(path, name), layout)
    for name, matches in zip(wanted, found, strict=True):
        if len(matches) != 1:
            largest = sorted(tables, key=lambda n: (tables[n].kind != "complex", -tables[n].size))
            example = [m[0] if m else None for m in found]
            spare = [n for n in largest if n not in example and n.isprintable()] + ["NAME"] * 2
            F, g = (n if n and n.isprintable() else spare.pop(0) for n in example)
            raise InputError(
                f"{path}: there is {'more than one' if matches else 'no'} array named "
                f"{name}; the file holds {describe(arrays)}. Which is F, from the sources to the "
                f"relays, and which is g, to the destination? {ask_for(f'F={F}, g={g}')}"
            )
    (F,), (g,) = found
    if F.rpartition(".")[0] != g.rpartition(".")[0] and not {"F", "g"} <= layout.keys():
        raise InputError(
            f"{path}: {text.quote(F)} and {text.quote(g)} are not in the same struct; the file "
            f"holds {describe(arrays)}. Do they belong together? {ask_for(f'F={F}, g={g}')}"
        )
    return arrays[F].load(path, F), arrays[g].load(path, g)


def _matching(arrays: Mapping[str, StoredArray], wanted: str) -> list[str]:
    """The variables that a name could mean: as spelled, in another case, or inside a struct."""
    for same in (
        lambda name: name == wanted,
        lambda name: name.lower() == wanted.lower(),
        lambda name: name.endswith(f".{wanted}"),
        lambda name: name.lower().endswith(f".{wanted.lower()}"),
    ):
        if matches := list(filter(same, arrays)):
            return matches
    return []


def _split_matrix(path: Path, matrix: NDArray[Any], layout: Layout) -> _Pair:
    """Take F and g from the layout's columns of a matrix that has a row for each relay."""
    width = matrix.shape[-1]
    F, g = (_COLUMN_RANGE.fullmatch(layout.get(key, "")) for key in "Fg")
    if F and g and not g[2]:
        first, last, onward = int(F[1]), int(F[2] or F[1]), int(g[1])
        if 1 <= first <= last <= width and 1 <= onward <= width and not first <= onward <= last:
            return matrix[..., first - 1 : last], matrix[..., onward - 1]
    kind = "complex" if matrix.imag.any() else "real"
    start = ", ".join(f"{value:.3g}" for value in matrix.reshape(-1, width)[0, :6].tolist())
    raise InputError(
        f"{path}: it holds one {'x'.join(map(str, matrix.shape))} matrix of {kind} numbers with no "
        f"names, whose first row starts {start}. With a row for each relay, which columns are F, "
        "from the sources, and which other one is g, to the destination? Count them from 1. "
        + ask_for(f"F=1:{max(width - 1, 1)}, g={max(width, 2)}")
    )


def _in_standard_order(path: Path, F: NDArray[Any], g: NDArray[Any], stated: str) -> _Pair:
    """Reorder F from the axes that the layout lists. g has the same order, without the sources."""
    axes = [word.rstrip("s") + "s" for word in re.findall(r"[a-z]+", stated.lower())]
    if len(set(axes)) != len(axes) or not set(axes) <= set(_AXES):
        raise InputError(
            f"The channel layout has axes={text.quote(stated)}. List F's axes in the file's order, "
            "as in axes=relays sources rounds."
        )
    # MATLAB drops trailing axes of length 1, and gives a vector two axes.
    shape = F.shape if F.ndim <= len(axes) else _squeezed(F.shape)
    axes += [axis for axis in _AXES if axis not in axes]
    F = F.reshape(shape + (1,) * (3 - len(shape)))
    g_axes = [axis for axis in axes if axis != "sources"]
    g_shape = tuple(F.shape[axes.index(axis)] for axis in g_axes)
    if F.ndim != 3 or _squeezed(g.shape) != _squeezed(g_shape):
        raise InputError(
            f"{path}: F has the shape {shape} and g has {g.shape}, which do not fit "
            f"axes={text.quote(stated)}. g needs F's axes in that order, without the sources."
        )
    return (
        F.transpose([axes.index(axis) for axis in _AXES]),
        g.reshape(g_shape).transpose([g_axes.index(axis) for axis in _AXES[:2]]),
    )


def _shape(path: Path, F: _Shape, g: _Shape) -> tuple[int, int, int]:
    """Find (rounds, relays, sources) from the shapes of F and g.

    Axes of length 1 may be missing or added, but the others must be in that order.
    """
    if 0 in F or 0 in g:
        raise InputError(f"{path}: F {F} and g {g} must not be empty. Save at least one round.")
    if len(F) == 3:
        if _squeezed(g) == _squeezed(F[:2]):
            return F[0], F[1], F[2]
    elif len(F) < 3 and len(_squeezed(g)) == 2:
        if _squeezed(g) == F:  # MATLAB drops the last axis when there is one source
            return F[0], F[1], 1
    elif len(F) < 3 and len(_squeezed(g)) < 2:
        relays = max(g, default=1)
        if relays > 1 and F == g == (relays, 1):
            raise InputError(
                f"{path}: F and g are both columns of {relays}, which could be one round of "
                f"{relays} relays or {relays} rounds of one relay. For one round, save g as a row "
                f"(g.' in MATLAB). Or is F's one axis relays or rounds? {ask_for('axes=relays')}"
            )
        if len(F) == 2 and F[0] == relays:
            return 1, relays, F[1]
        if len(_squeezed(F)) < 2 and relays in (1, max(F, default=1)):
            return 1, relays, max(F, default=1) // relays
    swapped = (
        len(F) > 1 and bool(_squeezed(g)) and all(F.count(n) >= g.count(n) for n in _squeezed(g))
    )
    raise InputError(
        f"{path}: F has the shape {F} and g has {g}, which do not fit"
        f"{': their axes look swapped' if swapped else ''}. Save F as (rounds, relays, sources) "
        "and g as (rounds, relays), or one round as (relays, sources) and (relays)."
        + (f" Are they in another order? {ask_for(_other_order(F, g))}" if swapped else "")
    )


def _other_order(F: _Shape, g: _Shape) -> str:
    """A layout that these shapes would fit, as an example. MATLAB users often put rounds last."""
    for axes in ("relays sources rounds", "sources relays rounds", "rounds sources relays"):
        sizes = [size for size, axis in zip(F, axes.split(), strict=False) if axis != "sources"]
        if _squeezed(tuple(sizes)) == _squeezed(g):
            return f"axes={' '.join(axes.split()[: len(F)])}"
    return "axes=relays sources rounds"


def _squeezed(shape: _Shape) -> _Shape:
    return tuple(size for size in shape if size != 1)


def _checked(path: Path, name: str, values: NDArray[Any]) -> _Complex:
    """The values as complex numbers, if all are finite and within `MAX_MAGNITUDE`."""
    with np.errstate(all="ignore"):
        channels = np.ascontiguousarray(values, dtype=np.complex128)
        good = np.abs(channels) <= MAX_MAGNITUDE
    if good.all():
        return channels
    place = np.unravel_index(np.argmin(good), good.shape)
    relay = f"relay{place[1] + 1}"
    link = f"source{place[2] + 1} to {relay}" if name == "F" else f"{relay} to destination"
    value = channels[place]
    what = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:.3g}"
    raise InputError(
        f"{path}: {name} is {what} for the link from {link} in round {place[0]}, counting from 0. "
        f"Give it a finite value of at most {MAX_MAGNITUDE:g}, or remove that round."
    )
