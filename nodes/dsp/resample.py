"""Shifts in time and frequency, by any fraction of a sample or a bin."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from nodes.radio import Samples

# The series for a stretched time axis stops at a term this small.
_TOLERANCE = 1e-3


@lru_cache(maxsize=64)
def frequencies(size: int) -> NDArray[np.float32]:
    """Each FFT bin's frequency, in cycles per sample."""
    return np.fft.fftfreq(size).astype(np.float32)


@lru_cache(maxsize=256)
def fast_size(least: int) -> int:
    """The smallest FFT size of at least `least`, among those that are quick."""
    return min(odd << max(0, (-(-least // odd) - 1).bit_length()) for odd in (1, 3, 5, 9, 15))


def fft(samples: NDArray[np.complexfloating], size: int | None = None) -> Samples:
    """`np.fft.fft` along the last axis, in single precision.

    Without a `norm`, numpy works in double precision, which takes up to four times as long.
    """
    single = samples.astype(np.complex64, copy=False)
    spectrum = np.fft.fft(single, size, norm="forward").astype(np.complex64, copy=False)
    spectrum *= np.float32(spectrum.shape[-1])
    return spectrum


def phasor(radians: NDArray[np.floating]) -> Samples:
    """exp(j·radians). Single-precision sine and cosine are several times faster than `np.exp`."""
    angle = radians.astype(np.float32, copy=False)
    out = np.empty(angle.shape, np.complex64)
    out.real = np.cos(angle)
    out.imag = np.sin(angle)
    return out


def tone(frequency: float, count: int) -> Samples:
    """`count` samples of a tone at `frequency` cycles per sample, with zero phase in the middle."""
    cycles = frequency * (np.arange(count) - (count - 1) / 2)
    return phasor(2 * np.pi * (cycles - np.rint(cycles)))


def interpolate(spectrum: Samples, first: float, count: int, stretch: float = 0.0) -> Samples:
    """The periodic signal with this FFT, at positions `first + n·(1 + stretch)`, n < `count`.

    The shift at the middle is exact. A stretch of some parts per million, which is what two
    sample clocks differ by, adds a Taylor series in the drift from the middle.
    """
    half = (count - 1) / 2
    drift = abs(stretch) * half
    if drift > 1:
        cut = count // 2
        return np.concatenate(
            [
                interpolate(spectrum, first, cut, stretch),
                interpolate(spectrum, first + cut * (1 + stretch), count - cut, stretch),
            ]
        )
    whole, fraction = divmod(first + stretch * half, 1)
    omega = np.float32(2 * np.pi) * frequencies(spectrum.size)
    term = spectrum * phasor(omega * np.float32(fraction))
    out = _wrap(np.fft.ifft(term), int(whole), count)
    order, bound = 1, 2 * drift
    if bound > _TOLERANCE:
        offset = (stretch * (np.arange(count) - half)).astype(np.float32)
        weight = offset
        while bound > _TOLERANCE:
            term = term * (np.complex64(1j) * omega)
            out = out + weight * _wrap(np.fft.ifft(term), int(whole), count)
            order += 1
            weight = weight * offset / np.float32(order)
            bound *= 2 * drift / order
    return out


def _wrap(period: NDArray[np.complexfloating], first: int, count: int) -> Samples:
    first %= period.size
    if first + count > period.size:
        period = np.tile(period, -(-(first + count) // period.size))
    return period[first : first + count].astype(np.complex64, copy=False)
