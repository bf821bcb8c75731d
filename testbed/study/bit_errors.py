"""The bit error rate of Gray-coded QPSK at the destination, from the model alone.

A few QPSK interferers are far from Gaussian, so Q(√SINR) would be wrong wherever they dominate.
Here only the noise is Gaussian, and the error rate is averaged over the interferers' symbols.
The sources share their symbol timing, and the receiver knows the wanted source's phase.
"""

import functools
import itertools

import numpy as np
from scipy.special import ndtr

from testbed.beamforming.model import Complex, Real

_SYMBOLS = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)
_MAX_PATTERNS = 1024


def qpsk_ber(amplitudes: Complex, noise: Real) -> Real:
    """Return the error rates (N,) of N networks, from what arrives at their destinations.

    That is each of K sources' amplitude (N, K), the wanted one first, and the noise power (N,).
    """
    wanted = amplitudes[:, :1]
    interference = amplitudes[:, 1:] * np.exp(-1j * np.angle(wanted))
    # By symmetry, one bit of one wanted symbol stands for them all.
    margin = np.abs(wanted) / np.sqrt(2) + (interference @ _patterns(interference.shape[1])).real
    rate: Real = ndtr(-margin / np.sqrt(noise / 2)[:, None]).mean(axis=1)
    return rate


@functools.cache
def _patterns(interferers: int) -> Complex:
    """Return the interferers' possible symbols as columns, or a fixed sample if they are many."""
    if len(_SYMBOLS) ** interferers <= _MAX_PATTERNS:
        return np.array(list(itertools.product(_SYMBOLS, repeat=interferers)), dtype=complex).T
    half = np.random.default_rng(0).choice(_SYMBOLS, (interferers, _MAX_PATTERNS // 2))
    return np.hstack([half, -half])
