"""Finds the stretches of a capture that somebody else's burst has hit.

Noise and distortion last through a capture, and an outside burst does not. So a stretch counts as
hit when it holds far more unexplained power than the capture's quietest stretches. Unexplained
power is what remains once the known waveforms are fitted and taken off. Power that never lets up
cannot be told from noise, and counts as noise.
"""

import numpy as np
from numpy.typing import NDArray

from nodes.dsp.fit import Mask

# A mean over n symbols of noise scatters by 1/√n. A hit lies this many deviations above the level.
_HIT_DEVIATIONS = 10.0
# The level is the mean of the blocks that lie at most this many deviations above the quietest ones.
_QUIET_DEVIATIONS = 5.0
_QUIETEST_SHARE = 0.15
# A weak burst shows in the mean of this many blocks.
_RUN = 4


def hit_blocks(
    powers: NDArray[np.floating], symbols: int, allowed: NDArray[np.floating] | float = 0.0
) -> Mask:
    """Which blocks were hit, from the unexplained power of each over its `symbols` symbols.

    `allowed` is the power that each block may hold for another reason. A hit block's neighbours
    count as hit too, since the burst's edges lie in them.
    """
    deviation = symbols**-0.5
    quietest = np.sort(powers)[: max(2, round(_QUIETEST_SHARE * powers.size))].mean()
    level = powers[powers <= quietest * (1 + _QUIET_DEVIATIONS * deviation)].mean()
    excess = powers - level - allowed
    limit = _HIT_DEVIATIONS * deviation * level
    hit = excess > limit
    if powers.size >= 2 * _RUN:
        # Capped, so that one strong block does not take its whole run with it.
        sums = np.convolve(np.minimum(excess, limit), np.ones(_RUN), "valid")
        in_run = np.convolve(sums > limit * _RUN**0.5, np.ones(_RUN)) > 0
        # Within a run that is hit, a block needs only a small excess of its own.
        hit |= in_run & (excess > limit / _RUN)
    return np.convolve(hit, np.ones(3))[1:-1] > 0


def clean_samples(hit: Mask, block: int, count: int) -> Mask | None:
    """A mask of `count` samples without the hit blocks of `block` samples. None if none was hit."""
    if not hit.any():
        return None
    return ~hit[np.minimum(np.arange(count) // block, hit.size - 1)]
