"""The SINR of a known waveform in a capture: its fitted power over the power of all the rest.

The known waveform is the reference. It was either sent once, as a burst, or looped: repeated with
no gap. The rest is the residual, the capture minus the fitted reference.
"""

import math
from dataclasses import dataclass

import numpy as np

from nodes.dsp.fit import fit
from nodes.dsp.search import Peak
from nodes.errors import InputError, RunError
from nodes.radio import Samples
from testbed.files.samples import SampleType
from testbed.recordings import checks, detection
from testbed.recordings.fitting import (
    SpanFit,
    around,
    decibels,
    energy,
    fit_looped,
    fit_once,
    may_be_looped,
    power_ratio,
    separate,
    without_own_mean,
)
from testbed.recordings.lost_samples import describe_jumps, find_jumps

MIN_SAMPLES = 32

# A short period is too weak to find alone, so it is also sought in a train of about this length.
_TRAIN_SAMPLES = 8192
_TRAIN_SEARCH_SAMPLES = 2**16


class NoSignal(RunError):
    """The recording does not hold the reference, as far as can be told."""


@dataclass(frozen=True)
class RecordingSinr:
    """What `measure` reports. The fields are the keys of its JSON."""

    sinr_db: float  # per sample, over `span_samples`
    ci95_db: tuple[float, float]  # the ends of its 95% confidence interval
    delay_samples: float  # where the reference starts; modulo its length when looped
    cfo_hz: float
    looped: bool
    burst_sinr_db: float | None  # over the reference's own samples, when it was sent once
    dc_free_sinr_db: float  # with the reference's own mean left out, like the recording's
    warnings: tuple[str, ...]
    span_samples: tuple[int, int]  # the first sample that counts, and the one after the last
    sample_rate_hz: float
    carrier_hz: float | None = None
    assumptions: tuple[str, ...] = ()  # about the files' formats


@dataclass(frozen=True)
class FittedCapture:
    """A result together with the samples and the fit that it came from, for drawing them."""

    result: RecordingSinr
    first_sample: int  # the place of `capture` in its recording
    capture: Samples  # without its mean, and scaled by `scale`
    scale: float
    fitted: SpanFit
    burst: slice  # the part of `capture` that holds the waveform


def measure(capture: Samples, reference: Samples, sample_rate_hz: float) -> RecordingSinr:
    """Find `reference` in `capture`, both complex vectors at the same rate, and give its SINR.

    One delay, frequency offset and complex gain are fitted. Raises NoSignal if it is not there.

        measure(np.tile(reference, 4) + noise, reference, 1e6).sinr_db
    """
    return fit_capture(capture, reference, sample_rate_hz).result


def fit_capture(
    samples: Samples,
    reference: Samples,
    sample_rate_hz: float,
    first_sample: int = 0,
    stored: SampleType | None = None,
) -> FittedCapture:
    """Do the work of `measure` on a part of a recording, which starts at `first_sample`.

    `stored` is the file's sample type, whose limits show clipping.
    """
    reference, samples = checked_reference(reference), np.ascontiguousarray(samples, np.complex64)
    capture = normalised(samples, "recording")
    capture -= capture.mean(dtype=np.complex128)
    found, looped = _fit(capture, reference)
    blocked = without_own_mean(capture, found)
    signal, rest = separate(capture, blocked)
    dc_free_db, error = decibels(power_ratio(signal, rest)), _amplitude_error(signal, rest)
    # Keep the delay and frequency of the DC-free fit, but refit the gain of the waveform as sent.
    path = blocked.path._replace(reference=found.path.reference)
    found = SpanFit(found.first, fit(capture[found.span], [path], constant=False))
    # The delay changes as the sample clocks drift apart. Take it where the burst or capture starts.
    near = 0 if looped else round(found.path.delay) + found.first
    delay = found.path_in(slice(near, near + 1)).delay + near
    burst = slice(0, capture.size)
    if not looped:
        burst = around(round(delay), round(delay) + reference.size, 0, capture.size)
    warnings = [checks.wrong_sign(samples, stored), checks.clipping(samples, burst, stored)]
    frequency = found.path.frequency
    jumps = find_jumps(
        capture, reference, burst, frequency, power_ratio(signal[burst], rest[burst])
    )
    # Next to a burst, a jump that a pause explains is the start of another copy.
    losses = [jump for jump in jumps if looped or not jump.copies]
    if losses:
        warnings.append(describe_jumps(losses, reference.size, first_sample))
    else:
        warnings.append(checks.unsteady_gain(signal, rest))
    if not looped and not losses:
        starts = [checks.find_other_copy(rest, reference, burst, frequency)]
        starts += [start for jump in jumps for start in jump.copies]
        others = [s for s in starts if s is not None and abs(s - delay) > reference.size / 2]
        warnings += [checks.other_copy(first_sample + start) for start in others[:1]]
    signal, rest = separate(capture, found, keep_mean=True)
    sinr = power_ratio(signal, rest)
    warnings.append(checks.reference_mean(decibels(sinr), dc_free_db))
    delay += first_sample
    result = RecordingSinr(
        sinr_db=decibels(sinr),
        ci95_db=(decibels(sinr * max(1 - error, 0) ** 2), decibels(sinr * (1 + error) ** 2)),
        delay_samples=(delay + 0.5) % reference.size - 0.5 if looped else delay,
        cfo_hz=frequency * sample_rate_hz,
        looped=looped,
        burst_sinr_db=None if looped else decibels(power_ratio(signal[burst], rest[burst])),
        dc_free_sinr_db=dc_free_db,
        warnings=tuple(filter(None, warnings)),
        span_samples=(first_sample, first_sample + capture.size),
        sample_rate_hz=sample_rate_hz,
    )
    return FittedCapture(result, first_sample, capture, 1 / _peak(samples), found, burst)


def checked_reference(samples: Samples) -> Samples:
    """The reference, normalised, if it is a waveform that can be found."""
    reference = normalised(samples, "reference")
    modulation = detection.without_tone(reference, reference)
    if np.var(modulation) <= 0.01 * np.mean(np.abs(reference) ** 2):
        raise InputError(
            "The reference is silent or a plain tone, which has no delay and looks like any spur. "
            "Give a modulated waveform."
        )
    return reference


def _peak(samples: Samples) -> float:
    return float(np.abs(samples.view(np.float32)).max()) or 1.0


def normalised(samples: Samples, what: str) -> Samples:
    """A copy scaled to a peak near 1, so that its fourth powers fit single precision."""
    samples = np.array(samples, dtype=np.complex64)
    if samples.ndim != 1 or samples.size < MIN_SAMPLES or not np.isfinite(samples).all():
        raise InputError(
            f"The {what} has {samples.size} samples. Give one row of at least {MIN_SAMPLES} "
            "finite ones."
        )
    rails = samples.view(np.float32)
    rails /= _peak(samples)
    return samples


def _fit(capture: Samples, reference: Samples) -> tuple[SpanFit, bool]:
    """Fit the reference as sent once and as looped. Return the better fit, and if it is looped."""
    flat = detection.flatten(capture)
    periods = min(_TRAIN_SAMPLES, capture.size) // reference.size
    start = slice(_TRAIN_SEARCH_SAMPLES)
    found = _find(capture[start], flat[start], reference, periods) if periods > 1 else None
    single = _find(capture, flat, reference, 1)
    del flat
    if found is None and single is not None:
        if not may_be_looped(capture, reference, single):
            return single, False
        found = single
    if found is None:
        raise NoSignal(
            "no signal found. The reference is not in the recording, or is too weak to tell from "
            "chance. Check that it is the waveform that was sent, and that I and Q are not swapped."
        )
    loop = fit_looped(capture, reference, found)
    if single is None:
        return loop, True
    rests = [energy(separate(capture, found)[1]) for found in (single, loop)]
    if abs(rests[0] - rests[1]) < 3 * min(rests) / capture.size + 1e-8 * energy(capture):
        # The recording ends before the two differ. If it missed the start, a loop is likelier.
        looped = single.path.delay + single.first < -0.5
    else:
        looped = rests[1] < rests[0]
    return (loop if looped else single), looped


def _find(capture: Samples, flat: Samples, reference: Samples, periods: int) -> SpanFit | None:
    """Search for `periods` copies of the reference in a row, and fit them if they are there.

    `flat` is the capture with its spectrum and envelope levelled, by `detection.flatten`.
    """
    template = np.tile(reference, periods)
    peak = detection.locate(flat, template)
    found = fit_once(capture, template, peak)
    cells = (capture.size + template.size) * min(capture.size, template.size)
    # The flattened samples show a weak signal best, and the fitted ones a short, strong one.
    if detection.is_present(flat, template, peak, reference.size, cells):
        return found
    inside, _ = detection.overlap(found.fit.rest.size, template, round(found.path.delay))
    fitted = found.path._replace(frequency=0.0).waveform(found.fit.rest.size)[inside]
    peak = Peak(found.first + inside.start, found.path.frequency, 0.0)
    if fitted.size and detection.is_present(capture, fitted, peak, reference.size, cells):
        return found
    return None


def _amplitude_error(signal: Samples, rest: Samples) -> float:
    """The relative error of √SINR, at 95% confidence.

    It is estimated from the scatter between blocks, so the rest need not be white.
    """
    errors, energies = detection.block_gains(rest, signal)
    gain_variance = energies @ np.abs(errors) ** 2 / (energies.sum() * max(errors.size - 1, 1))
    powers = np.array([energy(block) / block.size for block in np.array_split(rest, 32)])
    rest_variance = powers.var(ddof=1) / (powers.size * powers.mean() ** 2 + 1e-300)
    # Half of the gain's error only turns its phase.
    return 1.96 * math.sqrt(gain_variance / 2 + rest_variance / 4)
