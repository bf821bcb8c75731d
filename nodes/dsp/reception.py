"""The destination's measurement of one data burst.

Every source's payload is known, so all are fitted jointly. Signal and interference are the
fitted waveforms' powers. Noise is what remains, per symbol, after the matched filter.
"""

from collections.abc import Sequence

import numpy as np

from nodes.dsp.fit import Fit, Path, fit, refine
from nodes.dsp.levels import band_power, clipped_fraction, power
from nodes.dsp.resample import interpolate, tone
from nodes.dsp.search import search
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL, matched_filter, payload, symbols
from nodes.messages import Expected, Measured, pair
from nodes.radio import Samples

# Below this SNR over the whole burst, the foreseen delay and frequency beat measured ones.
_REFINE_SNR = 100.0
# A peak away from the foreseen place is believed from this score on.
_MOVED_SCORE = 50.0
_SEARCH_CYCLES = 2.0
_SEGMENTS = 8
# A gain is unsteady when its segments scatter by more than this share of its power,
# and by more than noise does in one burst of 10^7.
_UNSTEADY_SHARE = 0.1
_UNSTEADY_SCORE = 30.0
_CONSTELLATION = 64


def measure_burst(capture: Samples, sources: Sequence[Expected], track_frequency: bool) -> Measured:
    """Measure the first source, whose payload lies in the capture with a margin on each side."""
    count = sources[0].symbols
    paths = [Path(payload(s.pattern, s.symbols), s.delay, s.frequency, s.stretch) for s in sources]
    found = _follow_slip(capture, fit(capture, paths), track_frequency)
    snr = np.abs(found.gains) ** 2 * count / (power(found.rest) + 1e-30)
    strong = np.flatnonzero(snr > _REFINE_SNR).tolist()
    # Noise alone asks for steps of about 1/count for each path, which would only fit the noise.
    settled = 3 * len(strong) / count
    found = refine(capture, found, strong, frequency=track_frequency, settled=settled)

    wanted = found.paths[0]
    turn = tone(-wanted.frequency, capture.size)
    noise = float(band_power(found.rest * turn))
    powers = np.abs(found.gains) ** 2 * np.mean(np.abs(found.waveforms) ** 2, axis=1)

    without_dc = found.rest + found.gains.astype(np.complex64) @ found.waveforms
    received = _demodulate(without_dc * turn, wanted, count) / (complex(found.gains[0]) or 1)
    sent = symbols(sources[0].pattern, count)
    wrong = np.signbit(received.view(np.float32)) != np.signbit(sent.view(np.float32))
    return Measured(
        clipped=clipped_fraction(capture),
        powers=tuple(powers.tolist()),
        noise=noise,
        steady=tuple(_is_steady(found, k, noise / count) for k in range(len(sources))),
        evm=float(np.sqrt(np.mean(np.abs(received - sent) ** 2))),
        bit_errors=int(np.count_nonzero(wrong)),
        constellation=tuple(pair(symbol) for symbol in received[:_CONSTELLATION].tolist()),
    )


def _follow_slip(capture: Samples, found: Fit, track_frequency: bool) -> Fit:
    """Look round the foreseen place. A fit on a sidelobe would give a plausible, wrong SINR."""
    wanted = found.paths[0]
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
    options = (found, fit(capture, shifted), fit(capture, [shifted[0], *found.paths[1:]]))
    return min(options, key=lambda option: float(np.vdot(option.rest, option.rest).real))


def _demodulate(samples: Samples, path: Path, count: int) -> Samples:
    """The matched filter's output at each symbol's instant."""
    spectrum = (np.fft.fft(samples) * matched_filter(samples.size)).astype(np.complex64)
    size = count * SAMPLES_PER_SYMBOL
    first = path.delay + path.stretch * (size - 1) / 2
    return interpolate(spectrum, first, size, -path.stretch)[::SAMPLES_PER_SYMBOL].copy()


def _is_steady(found: Fit, k: int, variance: float) -> bool:
    """Whether one gain describes the whole burst. It does not if the burst was cut short."""
    size = found.rest.size // _SEGMENTS * _SEGMENTS
    errors = (found.rest * found.waveforms[k].conj())[:size].reshape(_SEGMENTS, -1).mean(axis=1)
    scatter = float(np.mean(np.abs(errors) ** 2))
    return bool(
        scatter < _UNSTEADY_SCORE * variance
        or scatter < _UNSTEADY_SHARE * abs(complex(found.gains[k])) ** 2
    )
