"""Finds other radios' pilots, whose time is known only coarsely, and measures each."""

import numpy as np

from nodes.dsp.fit import Path, fit, refine
from nodes.dsp.levels import band_power
from nodes.dsp.resample import frequencies, tone
from nodes.dsp.search import search
from nodes.dsp.waveform import pilot
from nodes.messages import Heard, Sought, pair
from nodes.radio import Samples

# A pilot counts as heard from this SNR over its whole length. Noise reaches it in one cell of
# 10^11, and the widest search has about a million.
_HEARD = 26.0


def find_pilot(capture: Samples, sought: Sought) -> Heard | None:
    """The capture must be free of DC, so that what is constant is the sender's carrier."""
    reference = pilot(sought.pattern, sought.symbols)
    length = reference.samples.size
    stretch = capture[sought.offset : sought.offset + sought.count]
    peak = search(stretch, reference.samples, sought.frequency, sought.span)
    if peak.score < _HEARD / 2:
        return None
    period = stretch[peak.delay : peak.delay + length]
    # Every frequency is tried at that delay, in case the search only reached a sidelobe.
    spectrum = np.abs(np.fft.fft(period * reference.samples.conj(), 4 * length))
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
    return Heard(
        delay=sought.offset + peak.delay + path.delay,
        frequency=path.frequency,
        power=abs(gain) ** 2 - variance,
        snr=min(snr, 1e12),
        leakage=pair(complex(np.mean(turned - found.part(0))) / gain),
    )
