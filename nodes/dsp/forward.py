"""What a relay does to a window between receiving and sending it."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from nodes.dsp.resample import fast_size, frequencies, phasor
from nodes.dsp.waveform import ramp
from nodes.messages import Gate
from nodes.radio import Samples

# The width of the band filter's edge, in cycles per sample.
_EDGE = 0.05
_TAIL = 32


@lru_cache(maxsize=8)
def _response(size: int, passband: float, delay: float) -> Samples:
    """Flat over the signal, since a matched filter here would colour what the destination fits."""
    frequency = frequencies(size)
    edge = np.clip((passband + _EDGE - np.abs(frequency)) / _EDGE, 0, 1)
    flat = np.sin(np.float32(np.pi / 2) * edge) ** 2
    response: Samples = flat * phasor(np.float32(-2 * np.pi * delay) * frequency)
    return response


def forward(
    samples: Samples, gates: Sequence[Gate], gain: complex, passband: float, delay: float
) -> Samples:
    """Keep the gates, or else everything; then band-limit, and delay by a fraction of a sample."""
    if gates:
        kept = np.zeros_like(samples)
        for gate in gates:
            span = slice(gate.offset, gate.offset + gate.count)
            kept[span] = ramp(samples[span] * np.float32(gate.gain))
    else:
        kept = samples * np.complex64(gain)
    size = fast_size(samples.size + _TAIL)
    filtered = np.fft.ifft(np.fft.fft(kept, size) * _response(size, passband, delay))
    return ramp(filtered[: samples.size].astype(np.complex64, copy=False))
