"""The destination's measurement of one data burst.

Every source's payload is known, so all are fitted jointly. Signal and interference are the
fitted waveforms' powers. Noise is what remains, per symbol, after the matched filter. It includes
every distortion of the link. Only leaked carriers and the bursts of outside transmitters (see
outside.py) are left out of it. SNRs and scores here are linear, and search.py defines the score.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nodes.dsp.distortion import FitError
from nodes.dsp.fit import Fit, Mask, Path, fit, refine
from nodes.dsp.levels import band_power, clipped_fraction, power, power_spectrum
from nodes.dsp.modulation import BITS, bit_errors, symbols
from nodes.dsp.outside import clean_samples
from nodes.dsp.resample import fft, interpolate, tone
from nodes.dsp.search import search
from nodes.dsp.tones import TONE_SNR, fit_tones, tones
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL, matched_filter, reference_of
from nodes.messages import Expected, Measured, pair
from nodes.messages.signals import Term
from nodes.radio import Samples

# Below this SNR over the whole burst, the predicted delay and frequency beat measured ones.
_REFINE_SNR = 100.0
# A peak away from the predicted place is believed from this score on.
_MOVED_SCORE = 50.0
_SEARCH_CYCLES = 2.0  # the frequency search reaches ± this many cycles over one payload period
# A copy of the payload counts from this many samples off its place, which no echo reaches, and from
# this many times the mean power of the correlation. Noise reaches that in one burst of 10^9.
_FAR_SAMPLES = 32
_COPY_SCORE = 30.0
_CONSTELLATION = 64  # how many received symbols are reported
# With less of the burst left than this, nothing is left out: the controller sends it again.
_LEAST_KEPT = 0.1
# The symbols this close to a stretch that is left out have lost part of their pulse.
_PULSE_SYMBOLS = 4


class _Decisions(NamedTuple):
    """What demodulating the wanted source gave."""

    evm: float
    bit_errors: int
    bits: int
    constellation: list[complex]


def measure_burst(
    capture: Samples,
    sources: Sequence[Expected],
    track_frequency: bool,
    carriers: Sequence[float] = (),
) -> Measured:
    """Measure the first source, whose payload lies in the capture with a margin on each side.

    `carriers` are the frequencies, in cycles per sample, at which a transmitter may leak a tone or
    mirror the signal.
    """
    paths = [Path(reference_of(s), s.delay, s.frequency, s.stretch) for s in sources]
    found, leaked = _fit_burst(capture, paths, track_frequency, carriers, None)
    error = FitError(found, [*carriers, 0.0])
    hit, hit_power = error.hit_blocks()
    # Judged before anything is left out, or the missing part would be left out as a hit.
    dropouts = tuple(error.dropout(k) for k in range(len(sources)))
    # A user's waveform may resemble itself at another delay.
    displaced = 0 if sources[0].waveform else _displaced_copy(found)
    keep = clean_samples(hit, error.block_samples, capture.size)
    kept = 1.0 if keep is None else float(keep.mean())
    if keep is not None and kept >= _LEAST_KEPT:
        found, leaked = _fit_burst(capture, paths, track_frequency, carriers, keep)

    turn = tone(-found.paths[0].frequency, capture.size)
    noise = float(band_power(found.rest * turn)) / found.kept
    powers = np.abs(found.gains) ** 2
    distortions, images = None, list[Term]()
    # Distortion is weaker than the signals that cause it, so it cannot matter under the noise.
    if keep is None and powers.sum() > noise / 2:
        distortions, images = error.distortions()
    decided = _decide(found, turn, sources[0], noise)
    return Measured(
        clipped=clipped_fraction(capture),
        powers=tuple(powers.tolist()),
        noise=noise,
        steady=tuple(not each for each in dropouts),
        evm=min(decided.evm, 1e18),
        bit_errors=decided.bit_errors,
        constellation=tuple(pair(symbol) for symbol in decided.constellation),
        bits=decided.bits,
        hit_share=1 - kept,
        hit_power=hit_power,
        tones=tuple(leaked),
        distortions=distortions,
        images=tuple(term.share for term in images),
        spectrum=tuple(power_spectrum(capture - capture.mean()).tolist()),
        dropouts=dropouts,
        displaced=displaced,
    )


def _fit_burst(
    capture: Samples,
    paths: Sequence[Path],
    track_frequency: bool,
    carriers: Sequence[float],
    keep: Mask | None,
) -> tuple[Fit, list[float]]:
    """Fit every source after removing leaked carriers. Also return each carrier's power."""
    found = _follow_slip(capture, fit(capture, paths, keep=keep), track_frequency)
    found = _refine_strong(capture, found, track_frequency)
    if not carriers:
        return found, []
    count = capture.size * found.kept
    leaked = np.abs(tones(carriers, capture.size).conj() @ found.rest / count) ** 2
    # A relay's noise fills only the middle of the band, so there it is denser than the mean.
    present = leaked * count > TONE_SNR * 1.5 * power(found.rest) / found.kept
    if not present.any():
        return found, [0.0] * len(carriers)
    cleaned = capture - fit_tones(found.rest, np.array(carriers)[present].tolist(), keep)
    found = _refine_strong(cleaned, fit(cleaned, found.paths, keep=keep), track_frequency)
    return found, (leaked * present).tolist()


def _refine_strong(capture: Samples, found: Fit, track_frequency: bool) -> Fit:
    count = capture.size / SAMPLES_PER_SYMBOL
    snr = np.abs(found.gains) ** 2 * count * found.kept**2 / (power(found.rest) + 1e-30)
    strong = np.flatnonzero(snr > _REFINE_SNR).tolist()
    # Noise alone asks for steps of about 1/count for each path, which would only fit the noise.
    settled = 3 * len(strong) / count
    return refine(capture, found, strong, frequency=track_frequency, settled=settled)


def _follow_slip(capture: Samples, found: Fit, track_frequency: bool) -> Fit:
    """Search in delay and frequency for the wanted source, and fit again if it has moved.

    A fit on a sidelobe would give a plausible, wrong SINR.
    """
    wanted = found.paths[0]
    # The first sidelobe is 13 dB down, so a fit that explains half of the power is not on one.
    if abs(found.gains[0]) ** 2 * found.kept > power(found.rest):
        return found
    template = wanted.reference.samples
    span = _SEARCH_CYCLES / template.size if track_frequency else 0.0
    peak = search(found.rest + found.part(0), template, wanted.frequency, span)
    moved = abs(peak.delay - wanted.delay) > 1
    moved |= abs(peak.frequency - wanted.frequency) * template.size > 0.5
    if not moved or peak.score < _MOVED_SCORE:
        return found
    # A slip at the destination moves every source alike.
    later, higher = peak.delay - wanted.delay, peak.frequency - wanted.frequency
    shifted = [
        path._replace(delay=path.delay + later, frequency=path.frequency + higher)
        for path in found.paths
    ]
    moves = (shifted, [shifted[0], *found.paths[1:]])
    options = (found, *(fit(capture, paths, keep=found.keep) for paths in moves))
    return min(options, key=lambda option: power(option.rest))


def _displaced_copy(found: Fit) -> int:
    """How many samples off its place the fit's error holds a copy of the first payload, or 0.

    Samples that a radio lost move all that follows, by more than the short pilot at the end of the
    burst (its marker) can show.
    """
    period = found.paths[0].reference.samples.size
    spectra = fft(np.stack([found.waveforms[0, :period], found.rest[:period]]))
    scores = np.abs(np.fft.ifft(spectra[0] * spectra[1].conj()))[_FAR_SAMPLES:-_FAR_SAMPLES] ** 2
    early = int(np.argmax(scores)) + _FAR_SAMPLES
    return min(early, period - early) if scores.max() > _COPY_SCORE * scores.mean() else 0


def _decide(found: Fit, turn: Samples, source: Expected, noise: float) -> _Decisions:
    """Demodulate the wanted source, with the gain, timing and frequency of the fit."""
    gain = complex(found.gains[0]) or 1
    if source.waveform:
        rest = noise + float(np.sum(np.abs(found.gains[1:]) ** 2))
        return _Decisions(rest**0.5 / abs(gain), 0, 0, [])
    wanted = found.paths[0]
    samples = (found.rest + found.gains.astype(np.complex64) @ found.waveforms) * turn
    spectrum = (fft(samples) * matched_filter(samples.size)).astype(np.complex64)
    size = source.symbols * SAMPLES_PER_SYMBOL
    first = wanted.delay + wanted.stretch * (size - 1) / 2
    received = interpolate(spectrum, first, size, -wanted.stretch)[::SAMPLES_PER_SYMBOL]
    sent = symbols(source.pattern, source.symbols, source.modulation)
    # A burst is scaled to unit power, which its own QAM symbols have only on average.
    received = received * np.complex64(power(sent) ** 0.5 / gain)
    if found.keep is not None:
        at = round(wanted.delay) + SAMPLES_PER_SYMBOL * np.arange(source.symbols)
        reach = SAMPLES_PER_SYMBOL * _PULSE_SYMBOLS
        whole = found.keep.take(at - reach, mode="clip") & found.keep.take(at + reach, mode="clip")
        if whole.any():
            received, sent = received[whole], sent[whole]
    return _Decisions(
        evm=power(received - sent) ** 0.5,
        bit_errors=bit_errors(received, sent, source.modulation),
        bits=sent.size * BITS[source.modulation],
        constellation=received[:_CONSTELLATION].tolist(),
    )
