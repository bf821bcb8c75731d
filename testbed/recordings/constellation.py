"""The constellation of a fitted waveform. Its symbol clock and pulse are found from the reference.

A linear modulation has a line at its symbol rate in the spectrum of its power. Of several matched
filters and sampling phases, the right pair leaves the reference's own symbols least spread out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from nodes.dsp.resample import tone
from nodes.radio import Samples
from testbed.recordings.fitting import SpanFit

_MAX_SAMPLES = 2**14
_UPSAMPLING = 8
_PHASES = 16
_ROLL_OFFS = (None, 0.2, 0.35, 0.5, 1.0)  # of a root-raised-cosine filter; None is no filter
_LINE_OVER_NEIGHBOURS = 5.0
# The mean fourth power over the squared mean power is 1 for PSK, 1.38 for 64-QAM and 2 for OFDM.
_MAX_KURTOSIS = 1.6

_Complex = NDArray[np.complexfloating]


class ConstellationPoints(NamedTuple):
    """Points with the fitted delay, offset and gain taken out. `sent` has a mean power of 1."""

    received: _Complex
    sent: _Complex
    samples_per_symbol: float | None  # None if the points are samples, as for OFDM or a chirp


def constellation(capture: Samples, fitted: SpanFit, burst: slice) -> ConstellationPoints:
    """The received and the sent points from the start of `burst`."""
    span = slice(burst.start, min(burst.stop, burst.start + _MAX_SAMPLES))
    count, path = span.stop - span.start, fitted.path_in(span)
    sent = path._replace(frequency=0.0).waveform(count)
    received = capture[span] * tone(-path.frequency, count)
    received = received * (np.vdot(sent, sent) / (np.vdot(sent, received) + 1e-30))
    fine = [signal.resample(each, count * _UPSAMPLING) for each in (received, sent)]
    period = _symbol_period(fine[1])
    if period is not None:
        trials = (
            (_kurtosis(_sampled(shaped, period, phase)), index, phase)
            for index, roll_off in enumerate(_ROLL_OFFS)
            for shaped in [_filtered(fine[1], period, roll_off)]
            for phase in range(_PHASES)
        )
        kurtosis, index, phase = min(trials)
        if kurtosis < _MAX_KURTOSIS:
            received, sent = (
                _sampled(_filtered(each, period, _ROLL_OFFS[index]), period, phase) for each in fine
            )
        else:
            period = None
    active = _is_active(sent)
    scale = np.sqrt(np.mean(np.abs(sent[active]) ** 2)) + 1e-30
    spacing = None if period is None else period / _UPSAMPLING
    return ConstellationPoints(received[active] / scale, sent[active] / scale, spacing)


def _symbol_period(waveform: _Complex) -> float | None:
    """The spacing of the symbols in this upsampled waveform, if its power has a line to show it."""
    size = 8 * waveform.size
    power = np.abs(waveform) ** 2
    lines = np.abs(fft.rfft((power - power.mean()) * np.hanning(power.size), size))
    lines = lines[: int(0.9 * size / _UPSAMPLING)]
    # The symbol rate is about the bandwidth. Lines far below that come from the framing.
    density = np.abs(fft.fft(waveform)) ** 2
    centre = np.average(fft.fftfreq(density.size), weights=density + 1e-30)
    width = np.sqrt(
        12 * np.average((fft.fftfreq(density.size) - centre) ** 2, weights=density + 1e-30)
    )
    lowest = max(int(0.5 * width * size), 16)
    if lowest >= lines.size:
        return None
    best = lowest + int(np.argmax(lines[lowest:]))
    neighbours = np.median(lines[max(best - 800, 0) : best + 800])
    return size / best if lines[best] > _LINE_OVER_NEIGHBOURS * neighbours else None


def _filtered(waveform: _Complex, period: float, roll_off: float | None) -> _Complex:
    if roll_off is None:
        return waveform
    edge = (np.abs(fft.fftfreq(waveform.size)) * period - (1 - roll_off) / 2) / roll_off
    return np.asarray(fft.ifft(fft.fft(waveform) * np.cos(np.pi / 2 * np.clip(edge, 0, 1))))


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
