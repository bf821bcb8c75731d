"""Reads and writes SigMF recordings: pairs of files, and archives.

The `sigmf` library is not used here. It takes longer to validate a burst than to simulate one,
and it unpacks archives of any size. The tests check that each reads what the other writes.
`stated` is the user's sample type, which counts only if the metadata lacks core:datatype.
"""

import bz2
import gzip
import hashlib
import json
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from testbed.files import text
from testbed.files.samples import Recording, SampleType, interleaved, sample_type
from testbed.files.sigmf_metadata import SigmfMetadata, parse_metadata
from testbed.files.stored_array import refusing_damage

ARCHIVE_SUFFIXES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_MAX_META_BYTES = 16 * text.MIB
_MAX_UNPACKED_BYTES = 512 * text.MIB
_MAX_MEMBERS = 1000
_DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh9": bz2.open,
}


class _Dataset(NamedTuple):
    """The bytes of a file: on disk, where they may be part of an archive, or unpacked in memory."""

    source: Path | bytes
    offset: int
    size: int

    def read(self, first: int, count: int) -> bytes:
        count = min(count, self.size - first)
        if isinstance(self.source, bytes):
            return self.source[first : first + count]
        with self.source.open("rb") as file:
            file.seek(self.offset + first)
            return file.read(count)


def write_recording(
    path: Path, samples: NDArray[Any], sample_rate_hz: float, carrier_hz: float, description: str
) -> None:
    """Write `path`.sigmf-data and `path`.sigmf-meta, as cf32."""
    data = np.asarray(samples, dtype="<c8").tobytes()
    metadata = {
        "global": {
            "core:datatype": "cf32_le",
            "core:sample_rate": float(sample_rate_hz),
            "core:version": "1.2.0",
            "core:recorder": "relaybeam",
            "core:description": description,
            "core:sha512": hashlib.sha512(data).hexdigest(),
        },
        "captures": [{"core:sample_start": 0, "core:frequency": float(carrier_hz)}],
        "annotations": [],
    }
    # The metadata goes last, so that a pair is never complete without its samples.
    Path(f"{path}{_DATA}").write_bytes(data)
    Path(f"{path}{_META}").write_text(json.dumps(metadata, indent=2) + "\n", encoding="ascii")


def find_by_stem(path: Path) -> Path | None:
    """The .sigmf-meta file or archive that a bare name stands for: `rx` for `rx.sigmf-meta`."""
    stem = path.name.removesuffix(".sigmf-")  # where a shell's completion stops
    return next(
        filter(None, (_beside(path, stem, end) for end in (_META, *ARCHIVE_SUFFIXES))), None
    )


def find_metadata(path: Path) -> Path | None:
    """The .sigmf-meta file that describes this very file, or is this file.

    `link.sigmf-meta` describes `link.cfile` only if its core:dataset says so.
    """
    if path.suffix.lower() == _META:
        return path
    if path.suffix.lower() == _DATA:
        return _beside(path, path.stem, _META)
    for meta in filter(None, (_beside(path, stem, _META) for stem in (path.name, path.stem))):
        with suppress(InputError):  # it may belong to another file, whose faults do not matter here
            if _data_file(meta, _read_metadata(meta)) == path:
                return meta
    return None


def _beside(path: Path, stem: str, suffix: str) -> Path | None:
    """The file in the same folder with this stem and suffix, in the letter case of `path` first."""
    cases = (suffix.upper(), suffix) if path.suffix.isupper() else (suffix, suffix.upper())
    files = (path.parent / (stem + end) for end in (*cases, suffix.replace("sigmf", "SigMF")))
    return next(filter(text.is_file, files), None)


def _read_metadata(meta: Path) -> SigmfMetadata:
    return parse_metadata(meta, text.read_bytes(meta, _MAX_META_BYTES))


def _data_file(meta: Path, metadata: SigmfMetadata) -> Path:
    if metadata.whole.dataset:
        return meta.parent / PurePosixPath(metadata.whole.dataset).name
    return _beside(meta, meta.stem, _DATA) or meta.with_suffix(_DATA)


def open_pair(path: Path, stated: SampleType | None) -> Recording:
    """Open a recording by either of its two files."""
    meta = find_metadata(path) or path
    metadata = _read_metadata(meta)
    data = _data_file(meta, metadata)
    if path not in (meta, data):
        raise InputError(
            f"{path}: {meta.name} describes {text.quote(data.name)}, not this file. Correct "
            "core:dataset, or name that file."
        )
    return _recording(meta, metadata, _Dataset(data, 0, text.file_size(data)), stated)


def open_archive(path: Path, stated: SampleType | None) -> Recording:
    """Open an archive of one recording. Nothing is ever unpacked to disk."""
    head = text.read_bytes(path, None, 8)
    with refusing_damage(path):
        if head.startswith(b"PK\3\4"):
            with zipfile.ZipFile(path) as zipped:
                members = {
                    entry.filename: partial(_unpacked, path, entry.file_size, zipped.open, entry)
                    for entry in zipped.infolist()
                }
                return _open_members(path, members, stated)
        unpack = next((f for mark, f in _DECOMPRESSORS.items() if head.startswith(mark)), None)
        with unpack(path) if unpack else path.open("rb") as file:
            stream = cast(IO[bytes], _LimitedStream(path, file)) if unpack else file
            with tarfile.open(fileobj=stream, mode="r:") as tar:
                members = {
                    entry.name: partial(_unpacked, path, entry.size, tar.extractfile, entry)
                    if unpack or entry.issparse()
                    else partial(_Dataset, path, entry.offset_data, entry.size)
                    for entry in islice(tar, _MAX_MEMBERS)
                    if entry.isfile()
                }
                return _open_members(path, members, stated)


class _LimitedStream:
    """A decompressing file that refuses to go past the limit, before it unpacks that far."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self._path, self._file, self.tell = path, file, file.tell

    def seekable(self) -> bool:
        return True

    def seek(self, position: int) -> int:
        _check_unpacked_size(self._path, position)
        return self._file.seek(position)

    def read(self, count: int) -> bytes:
        _check_unpacked_size(self._path, self.tell() + count)
        return self._file.read(max(count, 0))


def _check_unpacked_size(path: Path, size: int) -> None:
    if size > _MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path}: it unpacks to more than the limit of {_MAX_UNPACKED_BYTES // text.MIB} MiB. "
            f"Unpack it yourself, and name its {_META} file."
        )


def _unpacked(path: Path, size: int, open_member: Callable[[Any], Any], entry: Any) -> _Dataset:
    _check_unpacked_size(path, size)
    with open_member(entry) as file:
        content = file.read(size)
    return _Dataset(content, 0, len(content))


def _open_members(
    path: Path, members: Mapping[str, Callable[[], _Dataset]], stated: SampleType | None
) -> Recording:
    """Open the one recording among an archive's files."""
    # macOS adds a hidden twin of each file to an archive.
    names = [name for name in members if re.search(r"(^|/)(?!\._)[^/]*\.sigmf-meta$", name, re.I)]
    if len(names) != 1:
        raise InputError(
            f"{path}: the archive holds {len(names)} recordings, not one. "
            f"Unpack it, and name one {_META} file."
        )
    meta = members[names[0]]()
    if meta.size > _MAX_META_BYTES:
        raise InputError(
            f"{path}: its metadata is over the limit of {_MAX_META_BYTES // text.MIB} MiB. "
            "Remove the annotations."
        )
    metadata = parse_metadata(path, meta.read(0, meta.size))
    data = names[0][: -len(_META)] + (_DATA.upper() if names[0][-1].isupper() else _DATA)
    if data not in members:
        raise InputError(f"{path}: the archive lacks {text.quote(data)}. Pack it again.")
    return _recording(path, metadata, members[data](), stated)


def _recording(
    path: Path, metadata: SigmfMetadata, data: _Dataset, stated: SampleType | None
) -> Recording:
    """Check the data against its metadata, and describe it."""
    whole, captures = metadata.whole, metadata.captures
    stored, assumptions = _stored_type(path, metadata, stated)
    if any(capture.header_bytes for capture in captures[1:]):
        raise InputError(f"{path}: it has headers between its captures. Save the samples alone.")
    skip = captures[0].header_bytes if captures else 0
    count, spare = divmod(data.size - skip - whole.trailing_bytes, stored.size_bytes)
    described = max((a.sample_start + a.sample_count for a in metadata.annotations), default=0)
    if spare or count < max(1, described - whole.offset):
        raise InputError(
            f"{path}: its {data.size} bytes of data are cut short, or are not {stored.name}. "
            "Copy the data again, or correct core:datatype."
        )
    if whole.sha512 and _sha512(data) != whole.sha512.strip().lower():
        raise InputError(
            f"{path}: the data does not match core:sha512, so it is cut short or changed. "
            "Copy it again, or remove that field if you changed it on purpose."
        )
    rate_hz = metadata.sample_rate_hz(path)
    return Recording(
        path,
        count,
        stored,
        interleaved(data.source, data.offset + skip, stored),
        rate_hz,
        metadata.carrier_hz(),
        assumptions,
        metadata.discontinuities,
    )


def _stored_type(
    path: Path, metadata: SigmfMetadata, stated: SampleType | None
) -> tuple[SampleType, tuple[str, ...]]:
    """The type of the samples, and what was assumed to get it."""
    datatype, channels = metadata.whole.datatype, metadata.whole.num_channels
    stored = stated if datatype is None else sample_type(datatype)
    if stored is None:
        given = "missing" if datatype is None else f"{text.quote(datatype)}, not a SigMF type"
        raise InputError(
            f"{path}: core:datatype is {given}. Write one such as cf32_le, ci16_le, ci8 or cu8."
        )
    if channels == 2 and not stored.is_complex:
        note = f"{path.name} has two real channels, which are read as I and Q."
        return stored._replace(is_complex=True), (note,)
    if channels != 1:
        raise InputError(f"{path}: it has {channels} channels. Save one of them alone.")
    return stored, ()


def _sha512(data: _Dataset) -> str:
    digest = hashlib.sha512()
    for first in range(0, data.size, 4 * text.MIB):
        digest.update(data.read(first, 4 * text.MIB))
    return digest.hexdigest()
