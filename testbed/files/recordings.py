"""The one reader of IQ recordings: SigMF, raw samples, WAV, NumPy and MATLAB."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, NoReturn

from nodes.errors import InputError
from testbed.files import raw_iq, sample_arrays, sigmf, text
from testbed.files.samples import Recording, SampleType

__all__ = [
    "Recording",
    "check_whole",
    "needs_datatype",
    "open_recording",
    "read_recording",
]

MAX_WHOLE_SAMPLES = 2**24  # of a recording that is read in one piece

_Opener = Callable[[Path, SampleType | None], Recording]


class _RecordingForm(NamedTuple):
    """A file has this form if its name ends in one of the suffixes, or its start matches."""

    suffixes: tuple[str, ...]
    start: bytes | None  # a pattern, long enough that raw samples do not match it by chance
    open: _Opener


def _refused(advice: str) -> _Opener:
    def refuse(path: Path, stated: SampleType | None) -> NoReturn:
        raise InputError(f"{path}: {advice}")

    return refuse


# Without SigMF metadata, the first row that fits is taken. A file that fits none holds raw samples.
_FORMS = (
    _RecordingForm(
        (), rb"version https://git-lfs", _refused("this is a Git LFS pointer. Run git lfs pull.")
    ),
    _RecordingForm(sigmf.ARCHIVE_SUFFIXES, None, sigmf.open_archive),
    _RecordingForm((".wav", ".wave"), rb"(RIFF|RIFX|RF64)....WAVE", sample_arrays.open_wav),
    _RecordingForm((), rb"\x93NUMPY", sample_arrays.open_npy),
    _RecordingForm(
        (".mat", ".npz", ".npy"), rb"MATLAB \d|\x89HDF\r\n", sample_arrays.open_variable
    ),
    _RecordingForm(
        (".gz", ".xz", ".bz2", ".zst", ".zip", ".7z", ".tar"),
        None,
        _refused("this file is packed. Unpack it first."),
    ),
    _RecordingForm(
        (".csv", ".txt", ".json"),
        None,
        _refused("samples are not read from text. Save them as SigMF, .npy, .mat or raw cf32."),
    ),
    _RecordingForm(
        (),
        rb"(?=.*rx_rate)(?=.*strt)",
        _refused(
            "GNU Radio's File Meta Sink put headers between these samples. Record with a File "
            "Sink, or with a detached header."
        ),
    ),
)


def open_recording(name: Path | str, stated: SampleType | None = None) -> Recording:
    """Open a recording of any length, without reading its samples.

    `name` is a file. Only where there is no such file may it be the stem of a SigMF recording, or
    `file.mat:variable`. `stated` is the samples' type, for a file whose header does not give it.

        recording = open_recording("capture.bin", sample_type("cu8"))
        first_second = recording.read(0, 2_400_000)
    """
    path, variable = _resolve(Path(name))
    try:
        if variable is not None:
            return sample_arrays.open_variable(path, stated, variable)
        return _opener(path)(path, stated)
    except OSError as error:
        raise text.unreadable(path, error) from None


def read_recording(name: Path | str, max_samples: int = MAX_WHOLE_SAMPLES) -> Recording:
    """Open a short recording with no gap or retune. Its `samples` hold all of it, as complex64.

    waveform = read_recording("mine.sigmf-meta", max_samples=65536).samples
    """
    recording = open_recording(name)
    check_whole(recording, max_samples)
    return recording


def check_whole(recording: Recording, max_samples: int) -> None:
    """Refuse a recording that cannot be used in one piece."""
    if not 0 < recording.count <= max_samples:
        raise InputError(
            f"{recording.path}: it has {recording.count} samples, and the limit is {max_samples}. "
            + ("Save a shorter part of it." if recording.count else "Record it again.")
        )
    recording.check_continuous(0, recording.count, recording.sample_rate_hz)


def needs_datatype(name: Path | str) -> bool:
    """Whether the file holds raw samples, and its name does not give their type."""
    path, variable = _resolve(Path(name))
    raw = variable is None and _opener(path) is raw_iq.open_raw
    return raw and raw_iq.format_in_name(path).datatype is None


def _resolve(name: Path) -> tuple[Path, str | None]:
    """The file that a name stands for, and the variable in it if one is named."""
    if text.is_file(name):
        return name, None
    file, _, variable = str(name).rpartition(":")
    if variable and text.is_file(Path(file)):
        return Path(file), variable
    if found := sigmf.find_by_stem(name):
        return found, None
    if text.is_file(data := Path(f"{name}.sigmf-data")):
        raise InputError(
            f"{name}: there is no {name.name}.sigmf-meta, which gives the samples' type and rate. "
            f"Copy it here, or name {data.name} and give --datatype."
        )
    return name, None


def _opener(path: Path) -> _Opener:
    head = text.read_bytes(path, None, 256)
    if sigmf.find_metadata(path):
        return sigmf.open_pair
    for form in _FORMS:
        if path.name.lower().endswith(form.suffixes) or (
            form.start and re.match(form.start, head, re.DOTALL)
        ):
            return form.open
    return raw_iq.open_raw
