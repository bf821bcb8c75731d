"""The bursts: known symbols, shaped by a root-raised cosine at two samples a symbol.

A burst is a stretch of a periodic waveform. Any window of one period inside it therefore holds
every symbol once, and no timing error puts an edge into a fit. A user's own samples can take
the symbols' place as that period.
"""

from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nodes.dsp.modulation import symbols as symbols
from nodes.dsp.resample import fft, frequencies, interpolate
from nodes.errors import InputError
from nodes.messages.signals import Expected, Modulation, Send
from nodes.radio import Samples

SAMPLES_PER_SYMBOL = 2
ROLL_OFF = 0.35
# Half the occupied band, in cycles per sample.
HALF_BAND = (1 + ROLL_OFF) / (2 * SAMPLES_PER_SYMBOL)
# Bursts rise and fall over this many samples, so that they do not splatter.
RAMP = 6

_LEAST_SAMPLES = 16
# The share of a user's waveform's power that may lie outside the band, and is filtered off.
_MOST_OUTSIDE = 0.01
_RISE = (np.sin(np.pi / 2 * np.arange(RAMP) / RAMP) ** 2).astype(np.float32)


class Reference:
    """One period of a known waveform r(n), given by its FFT. Delays are in samples."""

    def __init__(self, spectrum: NDArray[np.complexfloating]) -> None:
        self._spectrum: Samples = spectrum.astype(np.complex64, copy=False)

    @classmethod
    def of(cls, samples: NDArray[np.complexfloating]) -> Self:
        single = samples.astype(np.complex64)
        reference = cls(fft(single))
        reference.samples = single
        return reference

    @cached_property
    def samples(self) -> Samples:
        return np.fft.ifft(self._spectrum).astype(np.complex64, copy=False)

    @cached_property
    def _slope(self) -> Samples:
        return self._spectrum * (np.complex64(2j * np.pi) * frequencies(self._spectrum.size))

    def delayed(self, delay: float, count: int, stretch: float = 0.0) -> Samples:
        """r(n − delay) for n < `count`.

        `stretch` is the sender's relative sample-clock error. The delay then holds at the middle.
        """
        return interpolate(self._spectrum, -delay - stretch * (count - 1) / 2, count, stretch)

    def slope(self, delay: float, count: int) -> Samples:
        """The derivative r′(n − delay)."""
        return interpolate(self._slope, -delay, count)


def pulse_response(frequency: NDArray[np.float32]) -> NDArray[np.float32]:
    """The pulse's and matched filter's spectrum at `frequency` cycles per sample. It is 1 at DC."""
    edge = (HALF_BAND - np.abs(frequency)) * (SAMPLES_PER_SYMBOL / ROLL_OFF)
    response: NDArray[np.float32] = np.sin(np.float32(np.pi / 2) * np.clip(edge, 0, 1))
    return response


@lru_cache(maxsize=64)
def matched_filter(size: int) -> NDArray[np.float32]:
    return pulse_response(frequencies(size))


@lru_cache(maxsize=160)
def pilot(pattern: str, count: int) -> Reference:
    """A cached QPSK `payload`, for the patterns that come back in every round."""
    return payload(pattern, count)


def payload(pattern: str, count: int, modulation: Modulation = "qpsk") -> Reference:
    """The unit-power waveform of `count` symbols seeded by `pattern`. Symbol i is on sample 2i."""
    spectrum = np.tile(fft(symbols(pattern, count, modulation)), SAMPLES_PER_SYMBOL)
    return _at_unit_power(spectrum * matched_filter(spectrum.size))


def reference_of(signal: Send | Expected) -> Reference:
    """One period of the signal that an order names: its symbols, or else a user's samples."""
    if signal.waveform:
        return _own_payload(signal.waveform, signal.symbols)
    return payload(signal.pattern, signal.symbols, signal.modulation)


@lru_cache(maxsize=2)
def _own_payload(waveform: bytes, count: int) -> Reference:
    """A user's samples, repeated to the length of `count` symbols and cut to the relays' band."""
    samples = np.frombuffer(waveform, np.complex64).astype(np.complex128)
    spectrum = np.fft.fft(np.resize(samples, SAMPLES_PER_SYMBOL * count))
    return _at_unit_power(spectrum * (np.abs(frequencies(spectrum.size)) <= HALF_BAND))


def _at_unit_power(spectrum: NDArray[np.complexfloating]) -> Reference:
    return Reference(spectrum * (spectrum.size / (float(np.linalg.norm(spectrum)) or 1.0)))


def check_waveform(samples: Samples, symbols: int, level_dbfs: float) -> None:
    """Raise InputError unless a burst of `symbols` symbols can carry these samples at this rms."""
    if samples.size < _LEAST_SAMPLES or not np.isfinite(samples).all():
        raise InputError(f"A waveform needs at least {_LEAST_SAMPLES} samples, all of them finite.")
    if samples.size > SAMPLES_PER_SYMBOL * symbols:
        raise InputError(
            f"The waveform has {samples.size:,} samples, and a data burst holds "
            f"{SAMPLES_PER_SYMBOL * symbols:,}. Shorten it, or raise loop.data_symbols to "
            f"{-(-samples.size // SAMPLES_PER_SYMBOL)}."
        )
    density = np.abs(np.fft.fft(samples.astype(np.complex128))) ** 2
    if density[0] >= density.sum() / 2:
        raise InputError(
            "The waveform is mostly a constant, which radios cannot tell from their own DC "
            "offset. Subtract its mean, or move it off the carrier."
        )
    outside = density[np.abs(frequencies(samples.size)) > HALF_BAND].sum() / density.sum()
    if outside > _MOST_OUTSIDE:
        raise InputError(
            f"{outside:.0%} of the waveform's power lies beyond ±{HALF_BAND:g} of the sample rate, "
            "which the relays do not pass. Resample it to 1.5 times its rate or more, and raise "
            "radio.sample_rate_hz to match."
        )
    period = _own_payload(samples.astype(np.complex64).tobytes(), symbols).samples
    peak_db = 20 * float(np.log10(np.abs(period).max()))
    if level_dbfs + peak_db > 0:
        raise InputError(
            f"The waveform's peaks lie {peak_db:.1f} dB over its rms, so they would clip at "
            f"{level_dbfs:g} dBFS. Lower radio.source_level_dbfs to {np.floor(-peak_db):g}."
        )


def ramp(samples: Samples) -> Samples:
    """Fade the samples in and out, in place. The first and the last become zero."""
    samples[:RAMP] *= _RISE
    samples[-RAMP:] *= _RISE[::-1]
    return samples


def burst(reference: Reference, lead_in: int, count: int, amplitude: float) -> Samples:
    """`count` samples of the waveform, in which its period starts at sample `lead_in`."""
    looped = np.resize(np.roll(reference.samples, lead_in), count)
    return ramp(looped * np.float32(amplitude))
