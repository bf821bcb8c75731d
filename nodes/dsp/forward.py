"""What a relay does to a window of samples between receiving and sending it.

A gate is a stretch of the window, such as a pilot, that goes on with a real gain of its own.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from nodes.dsp.levels import power
from nodes.dsp.resample import fast_size, fft, frequencies, phasor
from nodes.dsp.waveform import ramp
from nodes.messages import Gate
from nodes.radio import Samples

# The width of the band filter's edge, in cycles per sample.
_EDGE = 0.05
_TAIL = 32  # the least zero padding, in samples, for filtering by FFT


@lru_cache(maxsize=8)
def _response(size: int, passband: float, delay: float) -> Samples:
    """The frequency response of the band filter and the fractional delay, in `size` FFT bins.

    It is flat over the signal, since a matched filter here would colour what the destination fits.
    """
    frequency = frequencies(size)
    edge = np.clip((passband + _EDGE - np.abs(frequency)) / _EDGE, 0, 1)
    flat = np.sin(np.float32(np.pi / 2) * edge) ** 2
    response: Samples = flat * phasor(np.float32(-2 * np.pi * delay) * frequency)
    return response


def gate_powers(samples: Samples, gates: Sequence[Gate]) -> tuple[float, ...]:
    """Return the mean power per sample within each gate."""
    return tuple(power(samples[gate.offset : gate.offset + gate.count]) for gate in gates)


def held_gates(gates: Sequence[Gate], powers: Sequence[float]) -> list[Gate]:
    """Return the gates with each gain lowered, if need be, to keep its output under its ceiling.

    A link can come out of a fade after the controller has chosen the gain.
    """
    return [
        gate
        if gate.ceiling is None or gate.gain**2 * received <= gate.ceiling**2
        else Gate(gate.offset, gate.count, gate.ceiling / received**0.5, gate.ceiling)
        for gate, received in zip(gates, powers, strict=True)
    ]


def forward(
    samples: Samples, gates: Sequence[Gate], weighted: int, passband: float, delay: float
) -> tuple[Samples, Samples]:
    """Return the two parts of a relay's burst, which are as long as the window.

    The first holds the `gates`, each with its gain. The second holds the first `weighted` samples,
    which have yet to get the beamforming gain. Both are band-limited to ±`passband` cycles per
    sample, and delayed by `delay`, a fraction of a sample.
    """
    size = fast_size(samples.size + _TAIL)
    parts = np.zeros((2, size), np.complex64)
    for gate in gates:
        span = slice(gate.offset, gate.offset + gate.count)
        parts[0, span] = ramp(samples[span] * np.float32(gate.gain))
    if weighted:
        parts[1, :weighted] = ramp(samples[:weighted].copy())
    used = slice(0 if gates else 1, 2 if weighted else 1)
    parts[used] = np.fft.ifft(fft(parts[used]) * _response(size, passband, delay))
    return ramp(parts[0, : samples.size]), ramp(parts[1, : samples.size])
