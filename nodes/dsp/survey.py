"""A radio's part in the calibration: it measures its noise floor, and finds other radios' pilots.

The pilots' times are known only coarsely, so each is searched for in delay and frequency. SNRs are
linear. A block is "hit" when it holds a burst from outside the network (see outside.py).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nodes.dsp.distortion import FitError
from nodes.dsp.fit import Mask, Path, fit, refine
from nodes.dsp.levels import band_power, converter_noise, stuck_samples
from nodes.dsp.outside import clean_samples, hit_blocks
from nodes.dsp.resample import fft, frequencies, tone
from nodes.dsp.search import search
from nodes.dsp.tones import find_tones
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL, matched_filter, pilot
from nodes.messages import Heard, Sought, pair
from nodes.messages.signals import Term, Tone
from nodes.radio import Samples

# A pilot counts as heard from this SNR over its whole length. Noise reaches it in one cell of
# 10^11, and the widest search has about a million.
_HEARD = 26.0
# The SNR per symbol from which a pilot is examined for distortion.
_EXAMINED_SNR = 2.0
_BLOCK_SYMBOLS = 128
# A pilot's burst reaches this many samples beyond its period.
_PILOT_MARGIN = 48
# Noise shows if over the first share of the samples between the pilots lies outside runs of equal
# samples, and over the second share of those differ from the sample before.
_LEAST_MOVING = 0.2
_LEAST_CHANGING = 0.7
_FEW_FREQUENCIES = 16  # with more to try, a differential search comes first
# The full search is skipped if it has more samples, and more cells (pairs of delay and frequency),
# than these. It would take seconds.
_LONG_WINDOW = 50_000
_MOST_CELLS = 2.5e7


class Silence(NamedTuple):
    """What a radio receives while no radio of the network sends."""

    noise: float  # per symbol, without the tones and the stretches that were hit
    dc: complex
    tones: list[Tone]
    hit_share: float


def measure_silence(samples: Samples) -> Silence:
    """The noise floor and the DC offset, apart from idle carriers and outside bursts."""
    whole, rest = _silence_of(samples, None)
    keep = _not_hit(rest)
    if keep is None:
        return whole
    # A strong burst can pass for several tones, and beating tones for bursts. So try both orders.
    masks = [mask for mask in (keep, _not_hit(samples - samples.mean())) if mask is not None]
    found = [_silence_of(samples, mask)[0] for mask in masks if mask.any()]
    return min(found, key=lambda silence: silence.noise, default=whole._replace(hit_share=1.0))


def _silence_of(samples: Samples, keep: Mask | None) -> tuple[Silence, Samples]:
    """Measure the silence over the samples in `keep`. Also return them without DC and tones."""
    dc = samples.mean() if keep is None else samples[keep].mean()
    tones, rest = find_tones(samples - dc if keep is None else (samples - dc) * keep, keep)
    kept = 1.0 if keep is None else float(keep.mean())
    return Silence(float(band_power(rest)) / kept, complex(dc), tones, 1 - kept), rest


def _not_hit(samples: Samples) -> Mask | None:
    block = SAMPLES_PER_SYMBOL * _BLOCK_SYMBOLS
    if samples.size < 4 * block:
        return None
    in_band = np.abs(np.fft.ifft(fft(samples) * matched_filter(samples.size))) ** 2
    powers = in_band[: samples.size // block * block].reshape(-1, block).mean(axis=1)
    # Noise under one step of the converter comes as rare single steps, which are no burst.
    hit = hit_blocks(powers, _BLOCK_SYMBOLS, converter_noise(samples))
    return clean_samples(hit, block, samples.size)


def shows_noise(capture: Samples, pilots: Sequence[tuple[float, int]]) -> bool:
    """Whether noise moves the converter between these pilots, each a delay and a length.

    If it does, a run of equal samples is a driver's filling. If not, it may be true silence.
    """
    between = np.ones(capture.size, bool)
    for delay, length in pilots:
        between[max(0, round(delay) - _PILOT_MARGIN) : round(delay) + length + _PILOT_MARGIN] = (
            False
        )
    moving = between & ~stuck_samples(capture)
    changes = (capture[1:] != capture[:-1])[moving[1:]]
    return bool(changes.size > _LEAST_MOVING * between.sum() and changes.mean() > _LEAST_CHANGING)


def find_pilot(capture: Samples, sought: Sought) -> Heard | None:
    """Search a capture for one pilot, and measure it. Returns None if it is not there.

    The capture must be free of DC, so that what is constant is the sender's carrier.
    """
    template = pilot(sought.pattern, sought.symbols).samples
    stretch = capture[sought.offset : sought.offset + sought.count]
    frequencies_tried = 4 * sought.span * template.size
    if frequencies_tried > _FEW_FREQUENCIES:
        # The product of neighbouring symbols is the same at any frequency. It finds a pilot that
        # is not under the noise with one correlation, instead of one for each frequency.
        peak = search(_differential(stretch), _differential(template))
        heard = _measure_pilot(stretch, sought, peak.delay) if peak.score > _HEARD / 2 else None
        if heard and abs(heard.frequency - sought.frequency) < 1.1 * sought.span:
            return heard
        if stretch.size > _LONG_WINDOW and frequencies_tried * stretch.size > _MOST_CELLS:
            return None
    peak = search(stretch, template, sought.frequency, sought.span)
    return _measure_pilot(stretch, sought, peak.delay) if peak.score > _HEARD / 2 else None


def _differential(samples: Samples) -> Samples:
    products = samples[SAMPLES_PER_SYMBOL:] * samples[:-SAMPLES_PER_SYMBOL].conj()
    centred: Samples = products - products.mean()
    return centred


def _measure_pilot(stretch: Samples, sought: Sought, delay: int) -> Heard | None:
    """Fit the pilot whose period starts about `delay` samples into the stretch, if it does."""
    reference = pilot(sought.pattern, sought.symbols)
    length = reference.samples.size
    period = stretch[delay : delay + length]
    # Every frequency is tried at that delay, in case the search only reached a sidelobe.
    spectrum = np.abs(fft(period * reference.samples.conj(), 4 * length))
    frequency = float(frequencies(4 * length)[np.argmax(spectrum)])
    # Steps far inside the estimate's own scatter are not worth another fit.
    found = refine(period, fit(period, [Path(reference, 0.0, frequency)]), settled=0.3 / length)
    path = found.paths[0]
    # Fitted again on the sender's own frequency, the constant is its carrier.
    turned = period * tone(-path.frequency, length)
    found = fit(turned, [path._replace(frequency=0.0)])
    gain = complex(found.gains[0])
    variance = float(band_power(found.rest)) / sought.symbols + 1e-30
    snr = abs(gain) ** 2 / variance
    if snr < _HEARD or abs(path.frequency) > 0.5:
        return None
    # On the sender's frequency, the listener's own carrier lies at minus that frequency.
    error = FitError(found, [0.0, -path.frequency])
    disturbed = bool(error.hit_blocks()[0].any() or error.dropout(0))
    distortions, images = None, [Term(), Term()]
    if snr > _EXAMINED_SNR * sought.symbols and not disturbed:
        distortions, images = error.distortions()
    return Heard(
        delay=sought.offset + delay + path.delay,
        frequency=path.frequency,
        power=abs(gain) ** 2 - variance,
        snr=min(snr, 1e12),
        leakage=pair(complex(np.mean(turned - found.part(0))) / gain),
        disturbed=disturbed,
        distortions=distortions,
        sender_image=images[0],
        listener_image=images[1],
    )
