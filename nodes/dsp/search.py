"""Finds a known waveform in a capture, to a whole sample and a fraction of a frequency bin."""

from typing import NamedTuple

import numpy as np

from nodes.dsp.resample import fast_size
from nodes.radio import Samples


class Peak(NamedTuple):
    delay: int  # where the template starts in the capture
    frequency: float  # cycles per sample
    # The correlation's energy over its variance, were the capture white noise of the power that
    # it has there. Without the waveform, each cell exceeds x with probability exp(−x).
    score: float


def search(capture: Samples, template: Samples, centre: float = 0.0, span: float = 0.0) -> Peak:
    """The best match among all delays at which the whole template fits, and `centre` ± `span`.

    Frequencies are tried in steps of at most half a cycle over the template, which loses under
    1 dB between steps. Dividing by the local power keeps a strong neighbour from winning.
    """
    delays = capture.size - template.size + 1
    size = fast_size(max(capture.size, 2 * template.size))
    spectrum = np.fft.fft(capture, size)
    match = np.fft.fft(template, size).conj()
    energy = np.concatenate([[0.0], np.cumsum(np.abs(capture) ** 2, dtype=np.float64)])
    local = (energy[template.size :] - energy[:delays]) / template.size
    # The floor is for stretches of exact zeros, where rounding in the FFT would win.
    local = np.maximum(local, 1e-6 * local.max() + 1e-30)
    scale = (1 / (local * float(np.vdot(template, template).real))).astype(np.float32)
    step = size // (2 * template.size)
    reach = int(np.ceil(span * size / step))
    best = Peak(0, centre, 0.0)
    for shift in round(centre * size) + step * np.arange(-reach, reach + 1):
        scores = np.abs(np.fft.ifft(np.roll(spectrum, -shift) * match)[:delays]) ** 2 * scale
        delay = int(np.argmax(scores))
        if scores[delay] > best.score:
            best = Peak(delay, float(shift / size), float(scores[delay]))
    return best
