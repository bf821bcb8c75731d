"""A file of measured impulse responses, which gives the simulator's links their echoes."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from testbed.files.arrays import list_arrays
from testbed.files.stored_array import describe

# Taps this far below a response's strongest are taken as the sounder's noise, and left out.
FLOOR_DB = 25.0

_MOST_TAPS = 4096
_LONGEST_S = 1e-4
_SAVE = "Save the responses as rows with numpy.savez(file, cir=responses, dt_s=tap_spacing_s)."


def read_impulse_responses(path: Path) -> tuple[NDArray[np.complex128], float]:
    """Return the responses (responses, taps), and the taps' spacing in seconds.

    The file is .npz or .mat. The last axis of its array `cir` is the delay, in steps of `dt_s`.
    Each response is scaled so that its strongest tap has magnitude 1, and is shifted in frequency.
    """
    arrays = list_arrays(path)
    if arrays is None:
        raise InputError(f"{path}: this is not an .npz or .mat file. {_SAVE}")
    for name in ("cir", "dt_s"):
        if name not in arrays:
            raise InputError(f"{path}: there is no array {name}, only {describe(arrays)}. {_SAVE}")
    cir, spacing = (np.squeeze(arrays[name].load(path, name)) for name in ("cir", "dt_s"))
    if spacing.ndim or np.iscomplex(spacing) or not 0 < spacing.real < np.inf:
        raise InputError(f"{path}: dt_s is not one positive number. {_SAVE}")
    if not cir.ndim or not cir.size or not np.isfinite(cir).all():
        raise InputError(f"{path}: cir is empty, one number, or not finite throughout. {_SAVE}")
    taps, spacing_s = cir.shape[-1], float(spacing.real)
    if taps > _MOST_TAPS or taps * spacing_s > _LONGEST_S:
        raise InputError(
            f"{path}: each response has {taps} taps and lasts {taps * spacing_s:g} s. The limits "
            f"are {_MOST_TAPS} and {_LONGEST_S:g} s. Check that dt_s is in seconds, and that the "
            "last axis of cir is the delay."
        )
    responses = cir.reshape(-1, taps).astype(np.complex128)
    peaks = np.abs(responses).max(axis=1, keepdims=True)
    if not peaks.all():
        raise InputError(f"{path}: response {peaks.argmin()} of cir is all zeros. Remove it.")
    responses /= peaks
    responses[np.abs(responses) < 10 ** (-FLOOR_DB / 20)] = 0
    return _across_the_band(responses), spacing_s


def _across_the_band(responses: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Shift each response in frequency, so that a random bin of the passband lies at 0 Hz.

    The passband is the bins whose power, summed over the responses, exceeds 0.99 of the mean. A
    narrow signal would otherwise meet only the centre, where the channel sounder may remove DC.
    That notch looks like long echoes: in public UWB data it made a room 8 dB less flat than it is.
    """
    count, taps = responses.shape
    spectrum = np.sum(np.abs(np.fft.fft(responses)) ** 2, axis=0)
    passband = np.flatnonzero(spectrum > 0.99 * spectrum.mean())
    bins = passband[np.random.default_rng(0).integers(passband.size, size=count)]
    turns = np.exp(-2j * np.pi * bins[:, None] * np.arange(taps) / taps)
    return np.asarray(responses * turns)
