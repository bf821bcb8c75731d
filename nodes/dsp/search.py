"""Finds a known waveform in a capture, to a whole sample and a fraction of a frequency bin."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nodes.dsp.resample import fast_size, fft
from nodes.radio import Samples

# Samples in one call of the FFT, which is several times faster on many rows at once.
_BATCH = 1 << 16


class Peak(NamedTuple):
    delay: int  # where the template starts in the capture
    frequency: float  # cycles per sample
    # The correlation's energy over its variance, were the capture white noise of the power that
    # it has there. In noise alone, one delay and frequency scores over x with probability exp(−x).
    score: float


def search(capture: Samples, template: Samples, centre: float = 0.0, span: float = 0.0) -> Peak:
    """The best match among all delays at which the whole template fits, and `centre` ± `span`.

    Frequencies are tried in steps of at most half a cycle over the template, which loses under
    1 dB between steps. Dividing by the local power keeps a strong neighbour from winning.
    """
    delays = capture.size - template.size + 1
    size = fast_size(max(capture.size, 2 * template.size))
    spectrum = fft(capture, size)
    match = fft(template, size).conj()
    energy = np.concatenate([[0.0], np.cumsum(np.abs(capture) ** 2, dtype=np.float64)])
    local = (energy[template.size :] - energy[:delays]) / template.size
    # The floor is for stretches of exact zeros, where rounding in the FFT would win.
    local = np.maximum(local, 1e-6 * local.max() + 1e-30)
    scale = (1 / (local * float(np.vdot(template, template).real) + 1e-30)).astype(np.float32)
    step = size // (2 * template.size)
    reach = int(np.ceil(span * size / step))
    shifts = round(centre * size) + step * np.arange(-reach, reach + 1)
    # Row i is the spectrum moved down by i bins, without a copy.
    moved = sliding_window_view(np.concatenate([spectrum, spectrum]), size)
    best = Peak(0, centre, 0.0)
    rows = max(1, _BATCH // size)
    for first in range(0, shifts.size, rows):
        batch = shifts[first : first + rows]
        scores = np.abs(np.fft.ifft(moved[batch % size] * match)[:, :delays]) ** 2 * scale
        row, delay = divmod(int(np.argmax(scores)), delays)
        if scores[row, delay] > best.score:
            best = Peak(delay, float(batch[row] / size), float(scores[row, delay]))
    return best
