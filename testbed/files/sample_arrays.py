"""IQ recordings that are stored as arrays: stereo WAV, .npy, and a variable in .mat or .npz.

These files give their own sample type. So each opener ignores `stated`, the user's type, which
`recordings.open_recording` passes to the openers of all formats.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from testbed.files import text
from testbed.files.arrays import list_arrays
from testbed.files.raw_iq import format_in_name
from testbed.files.samples import Recording, SampleType, interleaved
from testbed.files.stored_array import StoredArray, describe, refusing_damage

# 24-bit samples have no numpy type, so such a file is converted whole.
_MAX_24_BIT_BYTES = 128 * text.MIB
# Variables that give the rate or the carrier in Hz, in lower case and without underscores.
_RATE_NAMES = {"fs", "fshz", "samplerate", "sampleratehz", "samprate", "samplingrate"}
_CARRIER_NAMES = {"fc", "fchz", "carrier", "carrierhz", "centerfrequency", "centerfreq"}
_MIN_VECTOR_SIZE = 8


def open_wav(path: Path, stated: SampleType | None) -> Recording:
    """Open a WAV file, with I on the left and Q on the right. One channel gives real samples."""
    from scipy.io import wavfile

    with refusing_damage(path):
        # SDR programs add chunks of their own. Any other warning is of damage.
        warnings.filterwarnings("ignore", "Chunk .non-data. not understood")
        try:
            rate_hz, values = wavfile.read(path, mmap=True)
        except ValueError as error:
            if "container size" not in str(error):
                raise
            text.file_size(path, _MAX_24_BIT_BYTES)
            rate_hz, values = wavfile.read(path)
    if values.ndim == 2 and values.shape[1] != 2:
        raise InputError(f"{path}: it has {values.shape[1]} channels. Save two, as I and Q.")
    note = f"{path.name} is read with I on the left and Q on the right."
    return replace(
        _from_array(path, values),
        sample_rate_hz=float(rate_hz) or None,
        carrier_hz=format_in_name(path).carrier_hz,
        assumptions=(note,) if values.ndim == 2 else (),
    )


def open_npy(path: Path, stated: SampleType | None) -> Recording:
    """Open a .npy file of any length, without loading it."""
    arrays = list_arrays(path, limit_bytes=None) or {}
    _only_vector(path, arrays)
    with refusing_damage(path):
        return _from_vector(path, "array", np.load(path, mmap_mode="r", allow_pickle=False))


def open_variable(path: Path, stated: SampleType | None, name: str | None = None) -> Recording:
    """Open the one vector of a .mat, .npz or HDF5 file, or the one with this name."""
    arrays = list_arrays(path)
    if arrays is None:
        raise InputError(
            f"{path}: it is not a MATLAB or NumPy file, or is cut short. Save it again."
        )
    if name is not None and not (name in arrays and _is_vector(arrays[name])):
        raise InputError(
            f"{path}: it has no vector of samples named {text.quote(name)}; it holds "
            f"{describe(arrays)}. Name one of those."
        )
    chosen = name or _only_vector(path, arrays)
    recording = _from_vector(path, chosen, arrays[chosen].load(path, chosen))
    notes = [] if name else [f"{path.name} is read from its variable {text.quote(chosen)}."]
    rate_name, rate_hz = _scalar(path, arrays, _RATE_NAMES)
    if rate_hz:
        notes.append(f"{path.name} gives the rate {rate_hz:.10g} S/s in {text.quote(rate_name)}.")
    return replace(
        recording,
        sample_rate_hz=rate_hz,
        carrier_hz=_scalar(path, arrays, _CARRIER_NAMES)[1],
        assumptions=(*notes, *recording.assumptions),
    )


def _is_vector(array: StoredArray) -> bool:
    """Whether it is one row or column of samples, or two real ones for I and Q."""
    sizes = sorted(size for size in array.shape if size != 1)
    paired = len(sizes) == 2 and sizes[0] == 2 and array.kind == "real"
    return bool(array.read) and (len(sizes) == 1 or paired) and array.size >= _MIN_VECTOR_SIZE


def _only_vector(path: Path, arrays: Mapping[str, StoredArray]) -> str:
    """The name of the one complex vector, or failing that of the one real vector."""
    vectors = [name for name, array in arrays.items() if _is_vector(array)]
    vectors = [name for name in vectors if arrays[name].kind == "complex"] or vectors
    if len(vectors) > 1:
        raise InputError(
            f"{path}: it holds several vectors: {describe(arrays)}. Name the one with the complex "
            f"samples after a colon, as in {text.quote(f'{path.name}:{vectors[0]}')}."
        )
    if not vectors:
        raise InputError(
            f"{path}: it holds {describe(arrays)}, and no vector of samples. Save one complex "
            "vector, or two real columns for I and Q."
        )
    return vectors[0]


def _scalar(
    path: Path, arrays: Mapping[str, StoredArray], spellings: set[str]
) -> tuple[str | None, float | None]:
    """The name and value of the one positive number with any of these names."""
    names = [
        name
        for name, array in arrays.items()
        if name.rpartition(".")[2].lower().replace("_", "") in spellings
        and (array.size, array.kind) == (1, "real")
    ]
    value = float(arrays[names[0]].load(path, names[0]).item()) if len(names) == 1 else 0.0
    return (names[0], value) if 0 < value <= 1e15 else (None, None)


def _from_vector(path: Path, name: str, values: NDArray[Any]) -> Recording:
    values = values.squeeze()
    if values.ndim == 1:
        return _from_array(path, values)
    note = f"The two real parts of {text.quote(name)} in {path.name} are read as I and Q."
    recording = _from_array(path, values if values.shape[1] == 2 else values.T)
    return replace(recording, assumptions=(note,))


def _from_array(path: Path, values: NDArray[Any]) -> Recording:
    """A recording of values with the shape (samples,) or (samples, 2)."""
    stored = SampleType(values.real.dtype, values.dtype.kind == "c" or values.ndim == 2)
    if isinstance(values, np.memmap) and values.flags.c_contiguous:
        return Recording(path, len(values), stored, interleaved(path, values.offset, stored))
    return Recording(path, len(values), stored, lambda first, stop: np.array(values[first:stop]))
