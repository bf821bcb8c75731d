"""The bit error ratio that Gray-coded BPSK, QPSK and square QAM have in Gaussian noise."""

import numpy as np
from scipy.special import ndtr

from testbed.runs.records import Complex, Real

# The number of levels on each of I and Q, and how many of those two are used.
_SHAPES = {"bpsk": (2, 1), "qpsk": (2, 2), "16qam": (4, 2), "64qam": (8, 2)}


def ideal_symbols(modulation: str) -> Complex:
    """The constellation's points, with a mean power of 1."""
    levels = _levels(modulation)
    across = levels if _SHAPES[modulation][1] == 2 else np.zeros(1)
    symbols: Complex = np.add.outer(levels, 1j * across).ravel()
    return symbols


def theoretical_ber(modulation: str, sinr_db: Real) -> Real:
    """The exact BER at each SINR per symbol, with interference taken as Gaussian.

    I and Q are decided apart. The chance of each wrong level is weighted by the number of bits in
    which its Gray code differs. For QPSK this is Q(√SINR), and 10 dB gives 7.8e-4.
    """
    levels = _levels(modulation)
    edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
    codes = np.arange(len(levels)) ^ (np.arange(len(levels)) >> 1)
    wrong_bits = np.bitwise_count(codes[:, None] ^ codes)
    sigma = np.sqrt(10 ** (-np.asarray(sinr_db) / 10) / 2)[..., None, None]
    # From tail probabilities on the far side of each edge, which stay exact at a high SINR.
    beyond = ndtr(-np.abs(edges - levels[:, None]) / sigma)
    errors = np.sum(np.abs(np.diff(beyond)) * wrong_bits, axis=(-2, -1))
    ratio: Real = errors / (len(levels) * np.log2(len(levels)))
    return ratio


def _levels(modulation: str) -> Real:
    count, rails = _SHAPES[modulation]
    levels = np.arange(1.0 - count, count, 2)
    scaled: Real = levels / np.sqrt(rails * np.mean(levels**2))
    return scaled
