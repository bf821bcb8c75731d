import numpy as np
import pytest
from scipy.stats import norm

from testbed.analysis.ber_theory import ideal_symbols, theoretical_ber

LEVELS_DB = np.array([-5.0, 3, 10, 18, 24])
SINR = 10 ** (LEVELS_DB / 10)


def closed_form(order, weights, scale):
    """Square QAM's BER is a weighted sum of Q at odd multiples of half the levels' distance."""
    half = np.sqrt(3 * SINR / (order - 1))
    return sum(weight * norm.sf(odd * half) for odd, weight in weights.items()) / scale


@pytest.mark.parametrize(
    ("modulation", "points", "expected"),
    [
        ("bpsk", 2, norm.sf(np.sqrt(2 * SINR))),
        ("qpsk", 4, norm.sf(np.sqrt(SINR))),
        ("16qam", 16, closed_form(16, {1: 3, 3: 2, 5: -1}, 4)),
        ("64qam", 64, closed_form(64, {1: 7, 3: 6, 5: -1, 9: 1, 13: -1}, 12)),
    ],
)
def test_each_modulation_has_its_textbook_error_ratio(modulation, points, expected):
    assert theoretical_ber(modulation, LEVELS_DB) == pytest.approx(expected, rel=1e-9, abs=0)
    symbols = ideal_symbols(modulation)
    assert (len(set(symbols)), np.mean(abs(symbols) ** 2)) == (points, pytest.approx(1))
