"""A file of channels: F from the sources to the relays, and g from the relays onwards."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from testbed.files import arrays, text
from testbed.files.links import read_links
from testbed.scenario.schema import MAX_RELAYS, MAX_ROUNDS, MAX_SOURCES

MAX_BINARY_BYTES = 1024 * text.MIB
MAX_TEXT_BYTES = 128 * text.MIB
# Products of several squared channels must stay finite.
MAX_MAGNITUDE = 1e12

_Complex = NDArray[np.complex128]
_Shape = tuple[int, ...]

_NAMES = ("F", "g")
_SAVE_V7 = "Save it with save('-v7', file, 'F', 'g')."
_UNSUPPORTED = {
    b"MATLAB 7.3": f"this is a MATLAB v7.3 (HDF5) file, which is not supported. {_SAVE_V7}",
    b"\x89HDF": f"this is an HDF5 file, as MATLAB v7.3 uses, which is not supported. {_SAVE_V7}",
    b"Octave-1-": f"this is Octave's own binary format, which is not supported. {_SAVE_V7}",
    b"\x1f\x8b": "this file is compressed with gzip. Unpack it first.",
    b"\x93NUMPY": "this .npy file holds one array. Save both with numpy.savez(file, F=F, g=g).",
    b"\xd0\xcf\x11\xe0": "this is a spreadsheet's own format. Save the sheet as CSV.",
    b"version https://git-lfs": "this is a Git LFS pointer, not the data. Run git lfs pull.",
}


def read_channels(path: Path | str, layout: str | None = None) -> tuple[_Complex, _Complex]:
    """Return F (rounds, relays, sources) and g (rounds, relays) from .npz, .mat or CSV.

    `layout` says which array is which where the file does not, as in "F=H_sr, g=h_rd".
    """
    path = Path(path)
    given = dict(re.findall(r"(\w+)\s*=\s*([^,\s]+)", layout or ""))
    F, g = _read(path, [given.get(name, name) for name in _NAMES])
    shape = _shape(path, F.shape, g.shape)
    limits = {"rounds": MAX_ROUNDS, "relays": MAX_RELAYS, "sources": MAX_SOURCES}
    for size, (axis, limit) in zip(shape, limits.items(), strict=True):
        if size > limit:
            raise InputError(
                f"{path}: F has the shape {F.shape}, which makes {size} {axis}; the limit is "
                f"{limit}. Check that its axes are (rounds, relays, sources)."
            )
    return _checked(path, "F", F.reshape(shape)), _checked(path, "g", g.reshape(shape[:2]))


def _read(path: Path, names: list[str]) -> arrays.Arrays:
    """The content decides the format, since names such as `trace.dat` say nothing."""
    head = text.read_bytes(path, MAX_BINARY_BYTES, count=128)
    suffix = path.suffix.lower()
    for mark, advice in _UNSUPPORTED.items():
        if head.startswith(mark):
            raise InputError(f"{path}: {advice}")
    if head.startswith(b"PK") and suffix in (".xlsx", ".xlsm", ".ods", ".numbers", ".csv"):
        raise InputError(f"{path}: this is a workbook or a zip file. Save the sheet as CSV.")
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return arrays.read_npz(path, names)
    if suffix == ".npz" and b"\0" in head:
        raise InputError(
            f"{path}: this is not an .npz file, and a pickle is never loaded. "
            "Save it with numpy.savez(file, F=F, g=g)."
        )
    if b"\0" in head and (suffix == ".mat" or head.startswith(b"MATLAB")):
        return arrays.read_mat(path, names)
    content = text.decode(text.read_bytes(path, MAX_TEXT_BYTES), path)
    if re.search(r"^[#%] name: .*\n[#%] type: ", content[:10_000], re.MULTILINE):
        return arrays.read_octave_text(path, content, names)
    if suffix in (".mat", ".npz") and "relay" not in content[:100_000].lower():
        raise InputError(
            f"{path}: the file is cut short, or is not of the kind that {suffix} says. "
            + (_SAVE_V7 if suffix == ".mat" else "Save it with numpy.savez(file, F=F, g=g).")
        )
    return list(read_links(path, content))


def _shape(path: Path, F: _Shape, g: _Shape) -> tuple[int, int, int]:
    """Find (rounds, relays, sources). Axes of length 1 may come and go; the order may not."""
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
                "(g.' in MATLAB). For one relay, give F three axes, or use CSV."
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
    )


def _squeezed(shape: _Shape) -> _Shape:
    return tuple(size for size in shape if size != 1)


def _checked(path: Path, name: str, values: NDArray[Any]) -> _Complex:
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
