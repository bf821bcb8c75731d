"""Finds and removes steady tones, such as the carrier that a transmitter leaks."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nodes.dsp.fit import Mask
from nodes.dsp.levels import power
from nodes.dsp.resample import fast_size, fft, phasor
from nodes.messages.signals import Tone
from nodes.radio import Samples

# A tone counts from this linear SNR over the capture. Noise reaches it at one frequency in 10^9.
TONE_SNR = 21.0

_MOST_TONES = 12
_STRIDE = 64  # `tones` multiplies one phasor for every this many samples by one for those between


def tones(frequencies: Sequence[float] | NDArray[np.floating], count: int) -> Samples:
    """exp(j2π·f·n) for n < `count`, with one row for each frequency in cycles per sample."""
    column = np.asarray(frequencies, np.float64)[:, None]
    coarse = phasor(2 * np.pi * (column * np.arange(0, count, _STRIDE) % 1))
    fine = phasor(2 * np.pi * column * np.arange(_STRIDE))
    rows: Samples = (coarse[:, :, None] * fine[:, None, :]).reshape(column.size, -1)[:, :count]
    return rows


def fit_tones(samples: Samples, frequencies: Sequence[float], keep: Mask | None = None) -> Samples:
    """The sum of tones that best matches the samples, which must be free of DC.

    Each tone's gain may change along a line, which takes in a small error in its frequency.
    """
    steady = tones(frequencies, samples.size)
    basis = np.concatenate([steady, steady * np.linspace(-1, 1, samples.size, dtype=np.float32)])
    basis -= (basis if keep is None else basis[:, keep]).mean(axis=1, keepdims=True)
    if keep is not None:
        basis *= keep
    conjugate = basis.conj()
    gram = (conjugate @ basis.T).astype(np.complex128)
    gains = np.linalg.lstsq(gram, (conjugate @ samples).astype(np.complex128), rcond=1e-5)[0]
    total: Samples = gains.astype(np.complex64) @ basis
    return total


def find_tones(samples: Samples, keep: Mask | None = None) -> tuple[list[Tone], Samples]:
    """The tones in noise, strongest first, and the samples without them.

    The samples must be free of DC, and zero wherever `keep` is false.
    """
    size = fast_size(2 * samples.size)
    kept = samples.size if keep is None else int(keep.sum())
    found: list[Tone] = []
    rest = samples
    for _ in range(_MOST_TONES):
        spectrum = np.abs(fft(rest, size))
        peak = int(np.argmax(spectrum))
        # A radio's filter lowers the noise at the edges of the band, so its middle sets the level.
        middle = np.concatenate([spectrum[: size // 4 : 4], spectrum[-size // 4 :: 4]])
        noise = max(float(np.median(middle)) ** 2 / np.log(2), 1e-6 * kept * power(samples))
        if spectrum[peak] ** 2 <= TONE_SNR * noise:
            break
        before, top, after = spectrum[[peak - 1, peak, (peak + 1) % size]].tolist()
        place = peak + (after - before) / (4 * top - 2 * before - 2 * after + 1e-30)
        frequency = (place / size + 0.5) % 1 - 0.5
        amplitude = complex(np.vdot(tones([frequency], rest.size), rest)) / kept
        found.append(Tone(frequency, abs(amplitude) ** 2))
        rest = samples - fit_tones(samples, [tone.frequency for tone in found], keep)
    return found, rest
