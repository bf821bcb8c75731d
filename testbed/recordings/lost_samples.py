"""Finds the places where a receiver lost samples, from jumps in the known waveform's delay.

An RTL-SDR or an overloaded host drops samples and leaves no mark. The waveform then runs on from
a later point, and a fit with one delay counts all of it after that place as noise. Short probes
along the capture each find the delay by themselves, and neighbours that disagree enclose a jump.
A probe is one correlation of a short part with the reference, which is the known waveform.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from nodes.dsp.resample import tone
from nodes.dsp.waveform import Reference
from nodes.radio import Samples
from testbed.recordings.detection import correlation_samples
from testbed.recordings.fitting import MAX_CLOCK_ERROR, around, energy

_MAX_PROBES = 128
_PROBE_WORK = 2**23  # probes times the reference's length, which bounds the time
_PROBE_SNR = 150  # the linear SNR wanted after correlating over one probe, which sets its length
_MIN_PROBE_SYMBOLS = 48
_SURE_SIGMAS = 6.0  # the standard deviations by which a probe must rule out a delay
_MIN_JUMP_SAMPLES = 0.7
_PLACE_MARGIN = 10  # a place is possible if its error is within so many noise powers of the least
_MAX_LISTED = 5


class DelayJump(NamedTuple):
    """A place where the waveform skips ahead."""

    # The first and last sample at which it could lie: far apart if the reference is silent there.
    earliest: int
    latest: int
    skipped: int  # samples, modulo the reference's length
    # If a pause between two whole copies would look the same: where those two copies start.
    copies: tuple[int, ...]


class _Probe(NamedTuple):
    """The delay that one short part of the capture shows."""

    span: slice
    delay: float  # in samples, modulo the reference's length
    gain: complex
    evidence: NDArray[np.float32]  # against each whole delay, in standard deviations


def find_jumps(
    capture: Samples, reference: Samples, burst: slice, frequency: float, sinr: float
) -> list[DelayJump]:
    """The jumps in and near `burst`, taking the reference to be looped.

    `frequency` is the waveform's offset in cycles per sample, and `sinr` its fitted power ratio.
    """
    period = reference.size
    region = around(burst.start, burst.stop, 2 * period, capture.size)
    samples = capture[region] * tone(-frequency, region.stop - region.start)
    correlator = _ProbeCorrelator(reference - reference.mean(), sinr, samples.size)
    count = min(2 * samples.size // correlator.length, _MAX_PROBES, max(8, _PROBE_WORK // period))
    starts = np.linspace(0, samples.size - correlator.length, count).astype(int).tolist()
    probes = filter(None, (correlator.probe(samples, start) for start in starts))
    jumps = []
    # A probe that lies across a jump is sure of neither side, so earlier ones are asked too.
    recent: list[_Probe] = []
    for after in probes:
        if before := next((probe for probe in recent if _disagree(probe, after, period)), None):
            jumps.append(_jump_between(samples, reference, before, after, region.start))
            recent = []
        recent = [after, *recent[:3]]
    return jumps


def _disagree(before: _Probe, after: _Probe, period: int) -> bool:
    """Whether each probe rules out the other's delay, by more than the clocks can drift."""
    skipped = (before.delay - after.delay) % period
    drift = MAX_CLOCK_ERROR * (after.span.start - before.span.start)
    sure = min(
        before.evidence[round(after.delay) % period], after.evidence[round(before.delay) % period]
    )
    return bool(sure > _SURE_SIGMAS and min(skipped, period - skipped) > _MIN_JUMP_SAMPLES + drift)


class _ProbeCorrelator:
    """Correlates short parts of a capture with every delay of a looped reference."""

    def __init__(self, reference: Samples, sinr: float, available: int) -> None:
        self._spread = correlation_samples(reference)
        wanted = self._spread * max(_MIN_PROBE_SYMBOLS, _PROBE_SNR / (sinr + 1e-9))
        self.length = int(min(wanted, max(available // 8, _MIN_PROBE_SYMBOLS), available))
        self._match = fft.fft(reference).conj()
        likeness = np.abs(fft.ifft(np.abs(self._match) ** 2))
        # The noise at two delays has the waveform's own autocorrelation ρ, so the noise in the
        # difference of their heights scales with √(1 − |ρ|).
        self._unlike = np.sqrt(np.maximum(1 - likeness / likeness[0], 1e-3))
        # The reference's energy under a probe that starts at sample 0, for each delay.
        power = fft.fft(np.abs(reference) ** 2).conj()
        energies = fft.ifft(fft.fft(self._folded(np.ones(self.length, np.complex64))) * power).real
        self._energies = np.maximum(energies, 0.1 * energies.max())

    def _folded(self, samples: Samples) -> Samples:
        """The sum of the successive periods."""
        period = self._match.size
        return np.asarray(np.pad(samples, (0, -samples.size % period)).reshape(-1, period).sum(0))

    def probe(self, samples: Samples, start: int) -> _Probe | None:
        """The delay in the part from `start` on. None if no single delay stands out there."""
        part, period = samples[start : start + self.length], self._match.size
        sums = fft.ifft(fft.fft(self._folded(part)) * self._match)
        heights = np.abs(sums) / np.sqrt(self._energies)
        best = int(np.argmax(heights))
        total = energy(part)
        noise = max(total - float(heights[best]) ** 2, 1e-4 * total) / part.size * self._spread
        # That estimate puts all of the residual in the waveform's band. The correlations at the
        # wrong delays measure the part that really is in band, if there are enough of them.
        wrong = heights[self._energies > 0.3 * self._energies.max()]
        if wrong.size > 64 * self._spread:
            noise = min(noise, 2 * float(np.median(wrong)) ** 2 + 1e-4 * noise)
        if not heights[best] ** 2 > noise * (np.log(period) + 12):
            return None
        unlike = np.roll(self._unlike, best)
        evidence = (heights[best] - heights) / (np.sqrt(noise) * unlike)
        # A preamble that repeats, or an echo as strong as the signal, fits several delays.
        if evidence[unlike > 0.85].min(initial=np.inf) < _SURE_SIGMAS / 2:
            return None
        left, top, right = (float(heights[(best + k) % period]) for k in (-1, 0, 1))
        fraction = (right - left) / (2 * (2 * top - left - right) + 1e-30)
        return _Probe(
            slice(start, start + self.length),
            (start + best + fraction) % period,
            complex(sums[best] / self._energies[best]),
            np.roll(evidence, start),
        )


def _jump_between(
    samples: Samples, reference: Samples, before: _Probe, after: _Probe, offset: int
) -> DelayJump:
    """Place the jump where changing from one probe's waveform to the other's leaves least error.

    `offset` is where `samples` start in the capture.
    """
    first, period = before.span.start, reference.size
    part, looped = samples[first : after.span.stop], Reference.of(reference)
    old, new = (
        np.abs(part - probe.gain * looped.delayed(probe.delay - first, part.size)) ** 2
        for probe in (before, after)
    )
    errors = np.cumsum(old - new, dtype=np.float64)
    best = 1 + int(np.argmin(errors))
    spliced = np.concatenate([old[:best], new[best:]])
    margin = _PLACE_MARGIN * float(spliced.mean())
    possible = offset + first + 1 + np.flatnonzero(errors <= errors.min() + margin)
    # A pause would run from the end of an old copy to the start of a new one, with nothing in it.
    ends = np.arange((round(before.delay) - first) % period - period, part.size, period)
    gaps = ends, ends + round(after.delay - before.delay) % period
    silent = np.concatenate([[0.0], np.cumsum(np.abs(part) ** 2, dtype=np.float64)])
    as_old, as_new = (np.concatenate([[0.0], np.cumsum(e, dtype=np.float64)]) for e in (old, new))
    pauses: list[tuple[float, int, int]] = []
    for extra in (0, period):  # the pause may be longer than the reference
        start, stop = np.clip(gaps[0], 0, part.size), np.clip(gaps[1] + extra, 0, part.size)
        error = as_old[start] + silent[stop] - silent[start] + as_new[-1] - as_new[stop]
        pauses += zip(error.tolist(), gaps[0].tolist(), (gaps[1] + extra).tolist(), strict=True)
    least, end, resumed = min(pauses)
    copies = (offset + first + end - period, offset + first + resumed)
    return DelayJump(
        int(possible[0]),
        int(possible[-1]),
        round(before.delay - after.delay) % period,
        copies if least <= spliced.sum(dtype=np.float64) + margin else (),
    )


def describe_jumps(jumps: list[DelayJump], period: int, first_sample: int) -> str:
    """The warning for these jumps, in a capture that starts at `first_sample` of its recording."""
    places = []
    for jump in jumps[:_MAX_LISTED]:
        earliest, latest = first_sample + jump.earliest, first_sample + jump.latest
        place = f"near sample {(earliest + latest) // 2}"
        wide = latest - earliest > 100
        places.append(f"{jump.skipped} {place}{f' ({earliest} to {latest})' if wide else ''}")
    more = f", and in {len(jumps) - len(places)} more places" if len(jumps) > len(places) else ""
    unless = ", unless the sender paused" if any(jump.copies for jump in jumps) else ""
    return (
        f"Samples were lost{unless}: {', '.join(places)}{more}, counted modulo the reference's "
        f"{period}. One delay does not fit both sides, so the figure is too low. Measure a part "
        f"with no loss, as with --samples {first_sample}:{first_sample + jumps[0].earliest}."
    )
