"""The destination's estimate of each relay's path, from the slots in which it forwarded a pilot."""

import numpy as np

from nodes.dsp.levels import band_power
from nodes.dsp.resample import tone
from nodes.dsp.waveform import pilot
from nodes.messages import Block, Slots, pair
from nodes.radio import Samples

# The SNR over all slots from which their common timing is better measured than foreseen.
_RETIME_SNR = 1000.0


def estimate_slots(capture: Samples, block: Block) -> Slots:
    """Each slot's complex gain, and its variance. One frequency and one delay serve all slots."""
    source = block.source
    reference = pilot(source.pattern, source.symbols)
    length = reference.samples.size
    first, count = min(block.slots), max(block.slots) - min(block.slots) + length
    index = np.array(block.slots)[:, None] - first + np.arange(length)
    slots = (capture[first : first + count] * tone(-source.frequency, count))[index]
    delay = source.delay - first
    for attempt in range(3):
        expected = reference.delayed(delay, count, source.stretch)[index]
        gains = np.mean(slots * expected.conj(), axis=1)
        rest = slots - gains[:, None] * expected
        variances = band_power(rest) / source.symbols + 1e-30
        if attempt == 2 or np.sum(np.abs(gains) ** 2 / variances) < _RETIME_SNR:
            break
        slope = -gains[:, None] * reference.slope(delay, count)[index]
        pull = np.sum((slope.conj() * rest).real, axis=1) @ (1 / variances)
        later = float(pull / (np.sum(np.abs(slope) ** 2, axis=1) @ (1 / variances)))
        if abs(later) < 0.02:
            break
        delay += float(np.clip(later, -1, 1))
    return Slots(tuple(pair(gain) for gain in gains.tolist()), tuple(variances.tolist()))
