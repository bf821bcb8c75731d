"""The SINR of a known waveform in a recording: its fitted power over the power of all the rest."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nodes.dsp.fit import fit
from nodes.dsp.resample import tone
from nodes.dsp.search import Peak, search
from nodes.errors import InputError, RunError
from nodes.radio import Samples
from testbed.files.sigmf import Recording, read_recording
from testbed.recordings import acquire
from testbed.recordings.track import (
    Track,
    around,
    energy,
    fit_looped,
    fit_once,
    may_be_looped,
    without_own_mean,
)

MIN_SAMPLES = 32
MAX_REFERENCE_SAMPLES = 2**20

# A short period is too weak to find alone, so it is also sought in a train of about this length.
_TRAIN_SAMPLES = 8192
_TRAIN_SEARCH_SAMPLES = 2**16
_MAX_CLIPPED = 1e-3
_MAX_UNSTEADY_DB = 1.0
_MAX_OWN_MEAN_DB = 0.5
# Single precision resolves no more than this.
_MAX_SINR = 1e13


class NoSignal(RunError):
    """The recording does not hold the reference, as far as can be told."""


@dataclass(frozen=True)
class Measured:
    sinr_db: float  # per sample, over the whole recording
    ci95_db: tuple[float, float]
    delay_samples: float  # where the reference starts; modulo its length when looped
    cfo_hz: float
    looped: bool
    burst_sinr_db: float | None  # over the reference's own samples, when it was sent once
    dc_free_sinr_db: float  # with the reference's own mean left out, like the recording's
    warnings: tuple[str, ...]


def measure_files(recording: Path | str, reference: Path | str) -> Measured:
    """Measure one SigMF recording against another."""
    heard, known = read_recording(recording), read_recording(reference, MAX_REFERENCE_SAMPLES)
    if not heard.is_complex:
        raise InputError(
            f"{heard.path}: its samples are real, so half of the signal lies in an image. "
            "Convert it to complex baseband."
        )
    try:
        return measure(heard.samples, known.samples, _rate_hz(heard, known), heard.clipped)
    except NoSignal as error:
        raise NoSignal(f"{heard.path}: {error}") from None


def measure(
    capture: Samples, reference: Samples, sample_rate_hz: float, clipped: float = 0.0
) -> Measured:
    """Fit one delay, frequency offset and gain. `clipped` is the share of samples at full scale."""
    capture, reference = _normalised(capture, "recording"), _normalised(reference, "reference")
    if np.var(acquire.without_tone(reference, reference)) <= 0.01 * np.mean(np.abs(reference) ** 2):
        raise InputError(
            "The reference is silent or a plain tone, which has no delay and looks like any spur. "
            "Give a modulated waveform."
        )
    capture -= capture.mean(dtype=np.complex128)
    track, looped = _fit(capture, reference)
    blocked = without_own_mean(capture, track)
    signal, rest = _separate(capture, blocked)
    dc_free_db, error = _db(_ratio(signal, rest)), _amplitude_error(signal, rest)
    # The timing is that of the better fit, and the waveform that which was sent.
    path = blocked.path._replace(reference=track.path.reference)
    track = Track(track.first, fit(capture[track.span], [path], constant=False))
    # Where the waveform stands at its own first sample, as the two clocks drift apart.
    near = 0 if looped else round(track.path.delay) + track.first
    delay = track.path_in(slice(near, near + 1)).delay + near
    burst = around(round(delay), round(delay) + reference.size, 0, capture.size)
    warnings = [
        _clipping(clipped),
        _unsteadiness(signal, rest),
        None if looped else _repetition(rest, reference, burst, track.path.frequency),
    ]
    signal, rest = _separate_as_sent(capture, track)
    sinr = _ratio(signal, rest)
    warnings.append(_own_mean(_db(sinr), dc_free_db))
    return Measured(
        sinr_db=_db(sinr),
        ci95_db=(_db(sinr * max(1 - error, 0) ** 2), _db(sinr * (1 + error) ** 2)),
        delay_samples=(delay + 0.5) % reference.size - 0.5 if looped else delay,
        cfo_hz=track.path.frequency * sample_rate_hz,
        looped=looped,
        burst_sinr_db=None if looped else _db(_ratio(signal[burst], rest[burst])),
        dc_free_sinr_db=dc_free_db,
        warnings=tuple(filter(None, warnings)),
    )


def _rate_hz(heard: Recording, known: Recording) -> float:
    rate = heard.sample_rate_hz or known.sample_rate_hz
    if rate is None:
        raise InputError(f"{heard.path}: it gives no sample rate. Add core:sample_rate to it.")
    # Radios read their rate back with an error in the last digits.
    if not math.isclose(rate, known.sample_rate_hz or rate, rel_tol=1e-5):
        raise InputError(
            f"{heard.path} has {rate:.10g} S/s, but {known.path} has {known.sample_rate_hz:.10g}. "
            "Resample the reference to the recording's rate."
        )
    return rate


def _normalised(samples: Samples, what: str) -> Samples:
    """A copy with its peak near 1, since single precision must hold fourth powers of it."""
    samples = np.array(samples, dtype=np.complex64)
    if samples.ndim != 1 or samples.size < MIN_SAMPLES or not np.isfinite(samples).all():
        raise InputError(
            f"The {what} has {samples.size} samples. Give one row of at least {MIN_SAMPLES} "
            "finite ones."
        )
    rails = samples.view(np.float32)
    rails /= np.abs(rails).max() or 1
    return samples


def _fit(capture: Samples, reference: Samples) -> tuple[Track, bool]:
    """The better of the two fits, and whether it is the looped one."""
    flat = acquire.flatten(capture)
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
    rests = [energy(_separate(capture, track)[1]) for track in (single, loop)]
    if abs(rests[0] - rests[1]) < 3 * min(rests) / capture.size + 1e-8 * energy(capture):
        # The recording ends before the two differ. If it missed the start, a loop is likelier.
        looped = single.path.delay + single.first < -0.5
    else:
        looped = rests[1] < rests[0]
    return (loop if looped else single), looped


def _find(capture: Samples, flat: Samples, reference: Samples, periods: int) -> Track | None:
    template = np.tile(reference, periods)
    peak = acquire.locate(flat, template)
    track = fit_once(capture, template, peak)
    cells = (capture.size + template.size) * min(capture.size, template.size)
    # The flattened samples show a weak signal best, and the fitted ones a short, strong one.
    if acquire.is_present(flat, template, peak, reference.size, cells):
        return track
    inside, _ = acquire.overlap(track.fit.rest.size, template, round(track.path.delay))
    fitted = track.path._replace(frequency=0.0).waveform(track.fit.rest.size)[inside]
    peak = Peak(track.first + inside.start, track.path.frequency, 0.0)
    if fitted.size and acquire.is_present(capture, fitted, peak, reference.size, cells):
        return track
    return None


def _separate(capture: Samples, track: Track) -> tuple[Samples, Samples]:
    """The fitted signal and the rest over the whole recording, each without its mean."""
    signal = np.zeros_like(capture)
    signal[track.span] = track.fit.part(0)
    signal -= signal.mean(dtype=np.complex128)
    return signal, capture - signal


def _separate_as_sent(capture: Samples, track: Track) -> tuple[Samples, Samples]:
    """The same with the reference's mean kept, which is how `sinr_db` is defined."""
    signal = np.zeros_like(capture)
    signal[track.span] = track.fit.part(0)
    return signal, capture - signal


def _ratio(signal: Samples, rest: Samples) -> float:
    return energy(signal) / (energy(rest) + energy(signal) / _MAX_SINR + 1e-300)


def _db(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1 / _MAX_SINR))


def _amplitude_error(signal: Samples, rest: Samples) -> float:
    """The 95% relative error of √SINR. The scatter between blocks holds for any colour of rest."""
    errors, energies = acquire.block_gains(rest, signal)
    gain_variance = energies @ np.abs(errors) ** 2 / (energies.sum() * max(errors.size - 1, 1))
    powers = np.array([energy(block) / block.size for block in np.array_split(rest, 32)])
    rest_variance = powers.var(ddof=1) / (powers.size * powers.mean() ** 2 + 1e-300)
    # Half of the gain's error only turns its phase.
    return 1.96 * math.sqrt(gain_variance / 2 + rest_variance / 4)


def _own_mean(sinr_db: float, dc_free_db: float) -> str | None:
    if dc_free_db - sinr_db < _MAX_OWN_MEAN_DB:
        return None
    return (
        "The reference has a mean of its own, which is missing once the recording's DC is removed, "
        f"and so counts as error. With it left out of both, the SINR is {dc_free_db:.2f} dB."
    )


def _clipping(clipped: float) -> str | None:
    if clipped <= _MAX_CLIPPED:
        return None
    return (
        f"{clipped:.1%} of the samples are at full scale, and clipping counts as noise. "
        "Record with less gain."
    )


def _unsteadiness(signal: Samples, rest: Samples) -> str | None:
    errors, energies = acquire.block_gains(rest, signal)
    # Noise differs from one block to the next. A gain that wanders or stops does not.
    scaled = errors * np.sqrt(energies)
    scatter, noise = np.mean(np.abs(scaled) ** 2), np.mean(np.abs(np.diff(scaled)) ** 2) / 2
    if errors.size < 32 or scatter < 2 * noise + 1e-8 * energies.mean():
        return None
    moved = min(float(scatter - noise) * errors.size, 0.999 * energy(rest))
    steady = (energy(signal) + moved) / (energy(rest) - moved + 1e-300)
    cost_db = _db(steady) - _db(_ratio(signal, rest))
    if cost_db < _MAX_UNSTEADY_DB:
        return None
    return (
        "The signal's phase or level changes during the recording, which lowers the figure by "
        f"about {cost_db:.1f} dB. Measure a shorter part."
    )


def _repetition(rest: Samples, reference: Samples, burst: slice, frequency: float) -> str | None:
    if rest.size < 2 * reference.size:
        return None
    elsewhere = rest.copy()
    elsewhere[burst] = 0
    peak = search(elsewhere, reference * tone(frequency, reference.size))
    peak = peak._replace(frequency=frequency)
    if not acquire.is_present(elsewhere, reference, peak, reference.size, rest.size):
        return None
    return (
        f"The reference also starts at sample {peak.delay}, but is not looped throughout. Other "
        "copies count as interference. Measure each one alone."
    )
