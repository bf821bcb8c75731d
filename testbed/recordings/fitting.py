"""Refines a rough match into the least-squares fit of one delay, frequency offset and gain.

`nodes.dsp.fit` gives the model and does the fit. Its `Path` is a waveform with a delay in samples,
a frequency offset in cycles per sample, and a stretch, which is the fractional offset between the
two sample clocks. The residual of a fit is called the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from nodes.dsp.fit import Fit, Path, fit, refine
from nodes.dsp.resample import fast_size, frequencies, tone
from nodes.dsp.search import Peak
from nodes.dsp.waveform import Reference
from nodes.radio import Samples

# Samples of silence around a waveform that is sent once, for the tails of its fractional delay.
_GUARD = 256
MAX_CLOCK_ERROR = 200e-6  # the largest stretch that is fitted: 200 ppm
_MAX_STEPS = 10
_MAX_SINR = 1e13


class SpanFit(NamedTuple):
    """A fit to one span of a capture, which starts at the sample `first`."""

    first: int
    fit: Fit

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.fit.rest.size)

    @property
    def path(self) -> Path:
        return self.fit.paths[0]

    def path_in(self, span: slice) -> Path:
        """The same path, with its delay counted from the start of another span."""
        moved = (span.start + span.stop - self.span.start - self.span.stop) / 2
        delay = self.path.delay + self.first - span.start - self.path.stretch * moved
        return self.path._replace(delay=delay)


class _LineFit(NamedTuple):
    """An error in timing or phase, as a straight line over time."""

    centre: float  # the weighted mean time, in samples from the middle of the span
    level: float  # the error at `centre`: in samples for timing, and radians for phase
    slope: float  # its change per sample
    explained: float  # the energy that the slope takes from the rest


def around(first: int, last: int, margin: int, count: int) -> slice:
    """The span from `first` to `last` with a margin at each end, within `count` samples."""
    return slice(max(first - margin, 0), min(last + margin, count))


def fit_once(capture: Samples, template: Samples, peak: Peak) -> SpanFit:
    """Fit a single copy of the template, with silence around it, starting from this match."""
    span = around(peak.delay, peak.delay + template.size, _GUARD, capture.size)
    padded = np.pad(template, (0, fast_size(template.size + 3 * _GUARD) - template.size))
    return _converge(
        capture, span, Path(Reference.of(padded), peak.delay - span.start, peak.frequency)
    )


def may_be_looped(capture: Samples, period: Samples, once: SpanFit) -> bool:
    """Whether the samples next to the copy fitted in `once` could hold repeats of `period`.

    This quick test on a short span saves fitting a loop to the whole capture.
    """
    span = around(once.span.start, once.span.stop, once.fit.rest.size // 2, capture.size)
    looped = fit(capture[span], [once.path_in(span)._replace(reference=Reference.of(period))])
    explained = float(np.var(looped.part(0))) * looped.rest.size
    return explained > 0.8 * float(np.var(once.fit.part(0))) * once.fit.rest.size


def fit_looped(capture: Samples, period: Samples, start: SpanFit) -> SpanFit:
    """Extend a fit to the whole capture, as if the period never stopped repeating.

    The span doubles at each step, since a frequency is only good for twice the span that gave it.
    """
    fitted = _converge(capture, start.span, start.path._replace(reference=Reference.of(period)))
    while (size := fitted.fit.rest.size) < capture.size:
        span = around(fitted.span.start, fitted.span.stop, size // 2 + 1, capture.size)
        path = fitted.path_in(span)
        del fitted  # its arrays are as large as the next ones
        fitted = _converge(capture, span, path)
    return fitted


def _converge(capture: Samples, span: slice, path: Path) -> SpanFit:
    """Take Gauss–Newton steps from this path for as long as they lower the rest."""
    samples = capture[span]
    found = fit(samples, [path])
    if not path.stretch:
        found = refine(samples, found)
    for _ in range(_MAX_STEPS):
        if (better := _next_step(found)) is None:
            break
        trial = fit(samples, [better])
        if energy(trial.rest) >= energy(found.rest):
            break
        found = trial
    return SpanFit(span.start, found)


def _next_step(found: Fit) -> Path | None:
    """The path after one more Gauss–Newton step in delay, frequency and stretch. None if settled.

    This goes further than `refine`, which stops once the SINR has settled and so leaves a weak
    signal's delay rough. `refine` also takes the stretch as known, and here it must be estimated.
    """
    path, count, part = found.paths[0], found.rest.size, found.part(0)
    spectrum = np.fft.fft(path.reference.samples)
    derivative = Reference(spectrum * 2j * np.pi * frequencies(spectrum.size))
    slope = path._replace(reference=derivative).waveform(count) * np.complex64(found.gains[0])
    # The gain is fitted anew, so what lies along the waveform does not count.
    slope -= part * np.complex64(np.vdot(part, slope) / (energy(part) + 1e-30))
    timing, phase = _fit_line(slope, found.rest), _fit_line(part * np.complex64(1j), found.rest)
    later = float(np.clip(-timing.level, -0.5, 0.5))
    higher = float(np.clip(phase.slope / (2 * np.pi), -0.25 / count, 0.25 / count))
    stretch = path.stretch
    # A stretch is fitted only where it is both certain and worth about 0.01 dB.
    if timing.explained > energy(found.rest) * max(2e-3, 50 / count):
        stretch = float(np.clip(stretch + timing.slope, -MAX_CLOCK_ERROR, MAX_CLOCK_ERROR))
    if (
        abs(later) < 2e-3
        and stretch == path.stretch
        and phase.explained < 1e-4 * energy(found.rest)
    ):
        return None
    delay = path.delay + later + (stretch - path.stretch) * timing.centre
    return Path(path.reference, delay, path.frequency + higher, stretch)


def _fit_line(derivative: Samples, rest: Samples) -> _LineFit:
    """Fit rest[n] ≈ derivative[n] · (level + slope · (n − middle − centre))."""
    weight, pull = np.abs(derivative) ** 2, (derivative.conj() * rest).real
    total = float(weight.sum()) + 1e-30
    time = np.arange(rest.size, dtype=np.float32) - np.float32((rest.size - 1) / 2)
    centre = float((weight * time).sum()) / total
    time -= np.float32(centre)
    spread, lean = float((weight * time * time).sum()) + 1e-30, float((pull * time).sum())
    return _LineFit(centre, float(pull.sum()) / total, lean / spread, lean**2 / spread)


def without_own_mean(capture: Samples, fitted: SpanFit) -> SpanFit:
    """Drop the waveform's own mean from the fit, if a DC blocker dropped it from the signal.

    With no frequency offset the fitted constant hides the difference. With one, the missing mean
    would count as a tone, and limit the SINR to the waveform's power over that of its mean.
    """
    path, count = fitted.path, fitted.fit.rest.size
    mean = np.vdot(tone(path.frequency, count), fitted.fit.waveforms[0]) / count
    blocked = path._replace(reference=Reference.of(path.reference.samples - mean))
    trial = fit(capture[fitted.span], [blocked])
    if energy(trial.rest) > (1 - 1e-3) * energy(fitted.fit.rest):
        return fitted
    return _converge(capture, fitted.span, blocked)


def energy(samples: Samples) -> float:
    """The sum of the squared magnitudes, added in double precision."""
    return float(np.sum(np.abs(samples) ** 2, dtype=np.float64))


def separate(
    capture: Samples, fitted: SpanFit, *, keep_mean: bool = False
) -> tuple[Samples, Samples]:
    """Split the whole capture into the fitted signal and the rest.

    The signal loses its mean, as the capture has, unless `keep_mean` asks for it as it was sent.
    """
    signal = np.zeros_like(capture)
    signal[fitted.span] = fitted.fit.part(0)
    if not keep_mean:
        signal -= signal.mean(dtype=np.complex128)
    return signal, capture - signal


def power_ratio(signal: Samples, rest: Samples) -> float:
    """The signal's energy over the rest's, up to the most that single precision resolves."""
    return energy(signal) / (energy(rest) + energy(signal) / _MAX_SINR + 1e-300)


def decibels(ratio: float) -> float:
    """A power ratio in dB, which is finite even for a ratio of zero."""
    return 10 * math.log10(max(ratio, 1 / _MAX_SINR))
