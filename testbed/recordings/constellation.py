"""The constellation of a fitted waveform. Its symbol clock and pulse are found from the reference.

The reference is the known waveform that was sent. Several symbol periods, matched filters and
sampling phases are tried on it, and those that give its symbols the lowest kurtosis,
E|x|⁴ / (E|x|²)², are applied to the recording too. Periods are in upsampled samples.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from nodes.dsp.resample import tone
from nodes.radio import Samples
from testbed.recordings.fitting import SpanFit

_MAX_SAMPLES = 2**13
_UPSAMPLING = 8
_PHASES = 16  # sampling instants that are tried within one symbol
_ROLL_OFFS = (None, 0.2, 0.35, 0.5, 1.0)  # of a root-raised-cosine filter; None is no filter
_MIN_SYMBOLS = 32
# The kurtosis is 1 for PSK, 1.38 for 64-QAM and 2 for OFDM.
_MAX_KURTOSIS = 1.6
_MIN_EYE_OPENING = 0.15  # by which the kurtosis must differ between sampling phases

_Complex = NDArray[np.complexfloating]


class ConstellationPoints(NamedTuple):
    """Points with the fitted delay, offset and gain taken out. `sent` has a mean power of 1."""

    received: _Complex
    sent: _Complex
    samples_per_symbol: float | None  # None if the points are samples, as for OFDM or a chirp


class _SymbolClock(NamedTuple):
    """How to filter and sample the upsampled waveform, and the kurtosis of the resulting points."""

    kurtosis: float
    period: float
    roll_off: float | None
    phase: int  # of _PHASES


def constellation(capture: Samples, fitted: SpanFit, burst: slice) -> ConstellationPoints:
    """The received and the sent points from the start of `burst`."""
    span = slice(burst.start, min(burst.stop, burst.start + _MAX_SAMPLES))
    count, path = span.stop - span.start, fitted.path_in(span)
    sent = path._replace(frequency=0.0).waveform(count)
    received = capture[span] * tone(-path.frequency, count)
    received = received * (np.vdot(sent, sent) / (np.vdot(sent, received) + 1e-30))
    fine = [signal.resample(each, count * _UPSAMPLING) for each in (received, sent)]
    spectra = [fft.fft(each) for each in fine]
    clock = _symbol_clock(fine[1], spectra[1])
    if clock is not None:
        received, sent = (
            _sampled(_filtered(each, clock.period, clock.roll_off), clock.period, clock.phase)
            for each in spectra
        )
    active = _is_active(sent)
    scale = np.sqrt(np.mean(np.abs(sent[active]) ** 2)) + 1e-30
    spacing = None if clock is None else clock.period / _UPSAMPLING
    return ConstellationPoints(received[active] / scale, sent[active] / scale, spacing)


def _symbol_clock(waveform: _Complex, spectrum: _Complex) -> _SymbolClock | None:
    """The best way to sample this upsampled waveform, or None if no instants stand out."""
    clocks = []
    for period in _possible_periods(waveform, spectrum):
        for roll_off in _ROLL_OFFS:
            shaped = _filtered(spectrum, period, roll_off)
            spreads = [_kurtosis(_sampled(shaped, period, phase)) for phase in range(_PHASES)]
            if min(spreads) < min(_MAX_KURTOSIS, max(spreads) - _MIN_EYE_OPENING):
                clocks.append(_SymbolClock(min(spreads), period, roll_off, int(np.argmin(spreads))))
    return min(clocks, key=lambda clock: clock.kurtosis, default=None)


def _possible_periods(waveform: _Complex, spectrum: _Complex) -> list[float]:
    """Candidate symbol periods, from the bandwidth and from the spectrum of |waveform|².

    That spectrum has a line at the symbol rate. The candidates are the line's period, and both
    estimates rounded to whole samples of the recording.
    """
    density, cycles = np.abs(spectrum) ** 2 + 1e-30, fft.fftfreq(spectrum.size)
    centre = np.average(cycles, weights=density)
    # A flat spectrum of this width has the same variance, and its width is the symbol rate.
    width = float(np.sqrt(12 * np.average((cycles - centre) ** 2, weights=density)))
    size, power = 4 * waveform.size, np.abs(waveform) ** 2
    lowest, highest = int(0.6 * width * size) + 1, int(1.7 * width * size) + 2
    lines = np.abs(fft.fft((power - power.mean()) * np.hanning(power.size), size))
    line = size / (lowest + int(np.argmax(lines[lowest:highest])))
    whole = {_UPSAMPLING * max(round(samples / _UPSAMPLING), 1) for samples in (line, 1 / width)}
    return [period for period in (*sorted(whole), line) if period * _MIN_SYMBOLS < waveform.size]


def _filtered(spectrum: _Complex, period: float, roll_off: float | None) -> _Complex:
    """The waveform with this spectrum, after a root-raised-cosine filter."""
    if roll_off is None:
        return np.asarray(fft.ifft(spectrum))
    edge = (np.abs(fft.fftfreq(spectrum.size)) * period - (1 - roll_off) / 2) / roll_off
    return np.asarray(fft.ifft(spectrum * np.cos(np.pi / 2 * np.clip(edge, 0, 1))))


def _sampled(waveform: _Complex, period: float, phase: int) -> _Complex:
    times = np.arange(phase / _PHASES * period, waveform.size - 1, period)
    return np.asarray(np.interp(times, np.arange(waveform.size), waveform))


def _is_active(points: _Complex) -> NDArray[np.bool_]:
    """Which points are not part of a silence."""
    power = np.abs(points) ** 2
    local = ndimage.uniform_filter1d(power, 5)
    return np.asarray((local >= 0.1 * power.mean()) & (power >= 0.01 * power.mean()))


def _kurtosis(points: _Complex) -> float:
    power = np.abs(points[_is_active(points)]) ** 2
    return float(np.mean(power**2) / (np.mean(power) ** 2 + 1e-30))
