"""The bursts: known QPSK symbols, shaped by a root-raised cosine at two samples a symbol.

A burst is a stretch of a periodic waveform. Any window of one period inside it therefore holds
every symbol once, and no timing error puts an edge into a fit.
"""

import hashlib
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nodes.dsp.resample import frequencies, interpolate
from nodes.radio import Samples

SAMPLES_PER_SYMBOL = 2
ROLL_OFF = 0.35
# Half the occupied band, in cycles per sample.
HALF_BAND = (1 + ROLL_OFF) / (2 * SAMPLES_PER_SYMBOL)
# Bursts rise and fall over this many samples, so that they do not splatter.
RAMP = 6

_RISE = (np.sin(np.pi / 2 * np.arange(RAMP) / RAMP) ** 2).astype(np.float32)


class Reference:
    """One period of a known waveform, given by its FFT."""

    def __init__(self, spectrum: NDArray[np.complexfloating]) -> None:
        self._spectrum: Samples = spectrum.astype(np.complex64, copy=False)

    @classmethod
    def of(cls, samples: NDArray[np.complexfloating]) -> Self:
        single = samples.astype(np.complex64)
        reference = cls(np.fft.fft(single))
        reference.samples = single
        return reference

    @cached_property
    def samples(self) -> Samples:
        return np.fft.ifft(self._spectrum).astype(np.complex64, copy=False)

    @cached_property
    def _slope(self) -> Samples:
        return self._spectrum * (np.complex64(2j * np.pi) * frequencies(self._spectrum.size))

    def delayed(self, delay: float, count: int, stretch: float = 0.0) -> Samples:
        """r(n − delay) for n < `count`. With a `stretch`, the delay is that of the middle."""
        return interpolate(self._spectrum, -delay - stretch * (count - 1) / 2, count, stretch)

    def slope(self, delay: float, count: int) -> Samples:
        """The derivative r′(n − delay)."""
        return interpolate(self._slope, -delay, count)


def symbols(pattern: str, count: int) -> Samples:
    """The QPSK symbols named by `pattern`. A hash gives every host the same ones."""
    digest = hashlib.shake_128(pattern.encode()).digest(-(-count // 4))
    bits = np.unpackbits(np.frombuffer(digest, np.uint8))[: 2 * count]
    return ((1 - 2 * bits.astype(np.float32)) * np.float32(0.5**0.5)).view(np.complex64)


def pulse_response(frequency: NDArray[np.float32]) -> NDArray[np.float32]:
    """The pulse's spectrum, which is also the matched filter's. It is 1 in the middle."""
    edge = (HALF_BAND - np.abs(frequency)) * (SAMPLES_PER_SYMBOL / ROLL_OFF)
    response: NDArray[np.float32] = np.sin(np.float32(np.pi / 2) * np.clip(edge, 0, 1))
    return response


@lru_cache(maxsize=64)
def matched_filter(size: int) -> NDArray[np.float32]:
    return pulse_response(frequencies(size))


@lru_cache(maxsize=160)
def pilot(pattern: str, count: int) -> Reference:
    """`payload`, for the patterns that come back in every round."""
    return payload(pattern, count)


def payload(pattern: str, count: int) -> Reference:
    """The waveform of `count` symbols, at unit power. Symbol i lies on sample 2i."""
    spectrum = np.tile(np.fft.fft(symbols(pattern, count)), SAMPLES_PER_SYMBOL)
    shaped = spectrum * matched_filter(spectrum.size)
    return Reference(shaped * np.float32(shaped.size / np.linalg.norm(shaped)))


def ramp(samples: Samples) -> Samples:
    """Fade the samples in and out, in place. The first and the last become zero."""
    samples[:RAMP] *= _RISE
    samples[-RAMP:] *= _RISE[::-1]
    return samples


def burst(reference: Reference, lead_in: int, count: int, amplitude: float) -> Samples:
    """`count` samples of the waveform, in which its period starts at sample `lead_in`."""
    looped = np.resize(np.roll(reference.samples, lead_in), count)
    return ramp(looped * np.float32(amplitude))
