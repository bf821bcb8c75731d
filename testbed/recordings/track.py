"""From a rough match to the destination's least-squares fit, over a recording of any length."""

from typing import NamedTuple

import numpy as np

from nodes.dsp.fit import Fit, Path, fit, refine
from nodes.dsp.resample import fast_size, frequencies, tone
from nodes.dsp.search import Peak
from nodes.dsp.waveform import Reference
from nodes.radio import Samples

# Silence around a waveform that is sent once, which holds the tails of its fractional delay.
_GUARD = 256
_MAX_STRETCH = 200e-6
_MAX_STEPS = 10


class Track(NamedTuple):
    """A fit to the samples from `first` on."""

    first: int
    fit: Fit

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.fit.rest.size)

    @property
    def path(self) -> Path:
        return self.fit.paths[0]

    def path_in(self, span: slice) -> Path:
        """The same path, as a fit to other samples states it."""
        moved = (span.start + span.stop - self.span.start - self.span.stop) / 2
        delay = self.path.delay + self.first - span.start - self.path.stretch * moved
        return self.path._replace(delay=delay)


class _Line(NamedTuple):
    centre: float
    level: float
    slope: float
    worth: float  # the energy that the slope takes from the rest


def around(first: int, last: int, margin: int, count: int) -> slice:
    return slice(max(first - margin, 0), min(last + margin, count))


def fit_once(capture: Samples, template: Samples, peak: Peak) -> Track:
    span = around(peak.delay, peak.delay + template.size, _GUARD, capture.size)
    padded = np.pad(template, (0, fast_size(template.size + 3 * _GUARD) - template.size))
    return _settle(
        capture, span, Path(Reference.of(padded), peak.delay - span.start, peak.frequency)
    )


def may_be_looped(capture: Samples, period: Samples, once: Track) -> bool:
    """Whether the samples next to one copy could hold others. It spares a fit to all of them."""
    span = around(once.span.start, once.span.stop, once.fit.rest.size // 2, capture.size)
    looped = fit(capture[span], [once.path_in(span)._replace(reference=Reference.of(period))])
    explained = float(np.var(looped.part(0))) * looped.rest.size
    return explained > 0.8 * float(np.var(once.fit.part(0))) * once.fit.rest.size


def fit_looped(capture: Samples, period: Samples, start: Track) -> Track:
    """Carry a fit on over the whole capture, as if the period never stopped repeating.

    The span doubles at each step, since a frequency is only good for twice the span that gave it.
    """
    track = _settle(capture, start.span, start.path._replace(reference=Reference.of(period)))
    while (size := track.fit.rest.size) < capture.size:
        span = around(track.span.start, track.span.stop, size // 2 + 1, capture.size)
        path = track.path_in(span)
        del track  # its arrays are as large as the next ones
        track = _settle(capture, span, path)
    return track


def _settle(capture: Samples, span: slice, path: Path) -> Track:
    samples = capture[span]
    found = fit(samples, [path])
    if not path.stretch:
        found = refine(samples, found)
    for _ in range(_MAX_STEPS):
        if (better := _stepped(found)) is None:
            break
        trial = fit(samples, [better])
        if energy(trial.rest) >= energy(found.rest):
            break
        found = trial
    return Track(span.start, found)


def _stepped(found: Fit) -> Path | None:
    """One more Gauss–Newton step, if one is left.

    `refine` stops once SINR has settled, which leaves a weak signal's delay rough. It also takes
    the sample clocks' difference as known, where a recording must show it.
    """
    path, count, part = found.paths[0], found.rest.size, found.part(0)
    spectrum = np.fft.fft(path.reference.samples)
    derivative = Reference(spectrum * 2j * np.pi * frequencies(spectrum.size))
    slope = path._replace(reference=derivative).waveform(count) * np.complex64(found.gains[0])
    # The gain is fitted anew, so what lies along the waveform does not count.
    slope -= part * np.complex64(np.vdot(part, slope) / (energy(part) + 1e-30))
    timing, phase = _line(slope, found.rest), _line(part * np.complex64(1j), found.rest)
    later = float(np.clip(-timing.level, -0.5, 0.5))
    higher = float(np.clip(phase.slope / (2 * np.pi), -0.25 / count, 0.25 / count))
    stretch = path.stretch
    # A drift is fitted only where it is both certain and worth about 0.01 dB.
    if timing.worth > energy(found.rest) * max(2e-3, 50 / count):
        stretch = float(np.clip(stretch + timing.slope, -_MAX_STRETCH, _MAX_STRETCH))
    if abs(later) < 2e-3 and stretch == path.stretch and phase.worth < 1e-4 * energy(found.rest):
        return None
    delay = path.delay + later + (stretch - path.stretch) * timing.centre
    return Path(path.reference, delay, path.frequency + higher, stretch)


def _line(derivative: Samples, rest: Samples) -> _Line:
    """Fit rest[n] ≈ derivative[n] · (level + slope · (n − middle − centre))."""
    weight, pull = np.abs(derivative) ** 2, (derivative.conj() * rest).real
    total = float(weight.sum()) + 1e-30
    time = np.arange(rest.size, dtype=np.float32) - np.float32((rest.size - 1) / 2)
    centre = float((weight * time).sum()) / total
    time -= np.float32(centre)
    spread, lean = float((weight * time * time).sum()) + 1e-30, float((pull * time).sum())
    return _Line(centre, float(pull.sum()) / total, lean / spread, lean**2 / spread)


def without_own_mean(capture: Samples, track: Track) -> Track:
    """Drop the waveform's own mean from the fit, if a DC blocker dropped it from the signal.

    With no frequency offset the fitted constant hides the difference. With one, the missing mean
    would count as a tone, and limit the SINR to the waveform's power over that of its mean.
    """
    path, count = track.path, track.fit.rest.size
    mean = np.vdot(tone(path.frequency, count), track.fit.waveforms[0]) / count
    blocked = path._replace(reference=Reference.of(path.reference.samples - mean))
    trial = fit(capture[track.span], [blocked])
    if energy(trial.rest) > (1 - 1e-3) * energy(track.fit.rest):
        return track
    return _settle(capture, track.span, blocked)


def energy(samples: Samples) -> float:
    return float(np.sum(np.abs(samples) ** 2, dtype=np.float64))
