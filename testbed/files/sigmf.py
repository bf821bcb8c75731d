"""SigMF recordings: pairs of files and archives.

The `sigmf` library is not used here. It takes longer to validate a burst than to simulate one,
and it unpacks archives of any size. The tests hold this module to the library in both directions.
"""

import hashlib
import json
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from nodes.radio import Samples
from testbed.files import text

MAX_SAMPLES = 2**24

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_MAX_META_BYTES = 16 * text.MIB
_MAX_ARCHIVE_BYTES = 512 * text.MIB
_MAX_MEMBERS = 1000
_DATATYPE = re.compile(r"([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(_le|_be)?")
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]


@dataclass(frozen=True)
class Recording:
    path: Path
    samples: Samples  # integer types are scaled to a full scale of 1
    sample_rate_hz: float | None
    is_complex: bool
    clipped: float  # the share of samples at either end of an integer type's range


class _Global(msgspec.Struct, frozen=True, rename="core:{}".format):
    datatype: str
    sample_rate: Annotated[float, msgspec.Meta(gt=0, le=1e12)] | None = None
    num_channels: _Count = 1
    dataset: str | None = None
    offset: _Count = 0
    trailing_bytes: _Count = 0
    sha512: str | None = None


class _Capture(msgspec.Struct, frozen=True, rename="core:{}".format):
    sample_start: _Count = 0
    frequency: float | None = None
    global_index: _Count | None = None
    header_bytes: _Count = 0


class _Annotation(msgspec.Struct, frozen=True, rename="core:{}".format):
    sample_start: _Count = 0
    sample_count: _Count = 0


class _Metadata(msgspec.Struct, frozen=True):
    whole: _Global = msgspec.field(name="global")
    captures: list[_Capture] = []
    annotations: list[_Annotation] = []


@dataclass(frozen=True)
class _Member:
    """A file on disk or in an archive. Nothing is ever unpacked to disk."""

    size: int
    open: Callable[[], IO[bytes] | None]

    def read(self) -> bytes:
        file = self.open()
        assert file is not None  # only regular files are members
        with file:
            return file.read(self.size)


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


def read_recording(path: Path | str, max_samples: int = MAX_SAMPLES) -> Recording:
    """Read an archive, or a pair by either file's name or by what their names share."""
    path = Path(path)
    try:
        if path.name.lower().endswith(_ARCHIVES):
            return _read_archive(path, max_samples)
        return _read_pair(path, max_samples)
    except OSError as error:
        raise text.unreadable(path, error) from None


def _read_pair(path: Path, max_samples: int) -> Recording:
    stem = re.sub(r"\.sigmf-(meta|data)?$", "", str(path))
    meta = Path(stem + _META)
    if not meta.exists():
        archive = next((p for end in _ARCHIVES if (p := Path(stem + end)).is_file()), None)
        if archive and not path.is_file():
            return _read_archive(archive, max_samples)
        if not path.is_file() or not path.with_suffix(_META).exists():
            raise InputError(
                f"{path}: there is no {meta.name}, which gives the samples' type and rate. "
                f"Name a SigMF recording: its {_META} file, or a .sigmf archive."
            )
        meta = path.with_suffix(_META)  # beside a dataset with a suffix of its own
    metadata = _parse(meta, text.read_bytes(meta, _MAX_META_BYTES))
    dataset = metadata.whole.dataset
    data = meta.parent / PurePosixPath(dataset).name if dataset else meta.with_suffix(_DATA)
    if path.is_file() and path not in (meta, data):
        raise InputError(
            f"{path}: {meta.name} describes {data.name}, not this file. Name a SigMF recording."
        )
    member = _Member(text.file_size(data), lambda: data.open("rb"))
    return _recording(meta, metadata, member, max_samples)


def _read_archive(path: Path, max_samples: int) -> Recording:
    try:
        if text.read_bytes(path, _MAX_ARCHIVE_BYTES, count=4) == b"PK\3\4":
            with zipfile.ZipFile(path) as zipped:
                members = {
                    entry.filename: _Member(entry.file_size, partial(zipped.open, entry))
                    for entry in zipped.infolist()
                }
                return _read_members(path, members, max_samples)
        with tarfile.open(path) as tar:
            members = {}
            for entry in islice(tar, _MAX_MEMBERS):
                # Reaching the next entry means unpacking this one.
                if entry.offset_data + entry.size > _MAX_ARCHIVE_BYTES:
                    raise InputError(
                        f"{path}: it unpacks to more than the limit of "
                        f"{_MAX_ARCHIVE_BYTES // text.MIB} MiB. Make a shorter recording."
                    )
                if entry.isfile():
                    members[entry.name] = _Member(entry.size, partial(tar.extractfile, entry))
            return _read_members(path, members, max_samples)
    except InputError:
        raise
    except (
        tarfile.TarError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        OSError,
        RuntimeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{path}: the archive is cut short or damaged ({text.quote(str(error))}). "
            "Copy it again."
        ) from None


def _read_members(path: Path, members: Mapping[str, _Member], max_samples: int) -> Recording:
    # macOS adds a hidden twin of each file to an archive.
    names = [n for n in members if n.endswith(_META) and not PurePosixPath(n).name.startswith("._")]
    if len(names) != 1:
        raise InputError(
            f"{path}: the archive holds {len(names)} recordings, not one. "
            f"Unpack it, and name one {_META} file."
        )
    if members[names[0]].size > _MAX_META_BYTES:
        raise InputError(
            f"{path}: its metadata is over the limit of {_MAX_META_BYTES // text.MIB} MiB. "
            "Remove the annotations."
        )
    metadata = _parse(path, members[names[0]].read())
    data = names[0].removesuffix(_META) + _DATA
    if data not in members:
        raise InputError(f"{path}: the archive lacks {text.quote(data)}. Pack it again.")
    return _recording(path, metadata, members[data], max_samples)


def _parse(path: Path, raw: bytes) -> _Metadata:
    try:
        # Not strict: some tools write a rate as text, or a count as 8192.0.
        return msgspec.convert(json.loads(text.decode(raw, path)), _Metadata, strict=False)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: the metadata is not JSON ({error.msg}). "
            "Correct it, or copy it again if it was cut short."
        ) from None
    except (msgspec.ValidationError, RecursionError, ValueError) as error:
        raise InputError(f"{path}: the metadata is not SigMF ({error}). Correct it.") from None


def _recording(path: Path, metadata: _Metadata, data: _Member, max_samples: int) -> Recording:
    whole = metadata.whole
    dtype, rails = _sample_type(path, whole.datatype)
    _check_one_stream(path, metadata)
    skip = metadata.captures[0].header_bytes if metadata.captures else 0
    sample_bytes = dtype.itemsize * rails
    count, spare = divmod(data.size - skip - whole.trailing_bytes, sample_bytes)
    if count > max_samples:
        raise InputError(
            f"{path}: it has {count} samples, and the limit is {max_samples}. "
            "Save a shorter part of it."
        )
    described = max((a.sample_start + a.sample_count for a in metadata.annotations), default=0)
    if spare or count < max(1, described - whole.offset):
        raise InputError(
            f"{path}: its {data.size} bytes of data are cut short, or are not {whole.datatype}. "
            "Copy the data again, or correct core:datatype."
        )
    if data.size - count * sample_bytes > _MAX_META_BYTES:
        raise InputError(f"{path}: its header and trailer are too long. Save the samples alone.")
    raw = data.read()
    if whole.sha512 and hashlib.sha512(raw).hexdigest() != whole.sha512.lower():
        raise InputError(
            f"{path}: the data does not match core:sha512, so it is cut short or changed. "
            "Copy it again, or remove that field if you changed it on purpose."
        )
    values = np.frombuffer(raw, dtype, count * rails, skip).reshape(count, rails)
    samples, clipped = _scaled(values)
    if not np.isfinite(samples).all():
        raise InputError(
            f"{path}: sample {np.argmin(np.isfinite(samples))} is not a finite number. "
            f"Check that the data is really {whole.datatype}."
        )
    return Recording(path, samples, whole.sample_rate, rails == 2, clipped)


def _sample_type(path: Path, datatype: str) -> tuple[np.dtype[Any], int]:
    match = _DATATYPE.fullmatch(datatype.strip().lower())
    if not match:
        raise InputError(
            f"{path}: core:datatype is {text.quote(datatype)}, which is not a SigMF type. "
            "Write one such as cf32_le, ci16_le, ci8 or cu8."
        )
    order = ">" if match[3] == "_be" else "<"
    return np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}"), 2 if match[1] == "c" else 1


def _check_one_stream(path: Path, metadata: _Metadata) -> None:
    if metadata.whole.num_channels != 1:
        raise InputError(
            f"{path}: it has {metadata.whole.num_channels} channels. Save one of them alone."
        )
    for before, after in zip(metadata.captures, metadata.captures[1:], strict=False):
        retuned = after.frequency not in (None, before.frequency)
        if retuned or after.header_bytes or _lost_samples(after) != _lost_samples(before):
            raise InputError(
                f"{path}: at sample {after.sample_start}, "
                f"{'the radio was retuned' if retuned else 'the stream has a gap'}. "
                "Save the part before or after it alone."
            )


def _lost_samples(capture: _Capture) -> int:
    return 0 if capture.global_index is None else capture.global_index - capture.sample_start


def _scaled(values: NDArray[Any]) -> tuple[Samples, float]:
    rails = np.zeros((len(values), 2), np.float32)
    used = rails[:, : values.shape[1]]
    with np.errstate(all="ignore"):
        used[:] = values
    clipped = 0.0
    if values.dtype.kind != "f":
        limits = np.iinfo(values.dtype)
        clipped = float(((values == limits.min) | (values == limits.max)).any(axis=1).mean())
        used /= 2 ** (limits.bits - 1)
        if values.dtype.kind == "u":
            used -= 1
    return rails.view(np.complex64)[:, 0], clipped
