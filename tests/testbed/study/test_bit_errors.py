import numpy as np
import pytest

from testbed.study.bit_errors import qpsk_ber


def test_without_interference_it_is_the_textbook_rate():
    # Eb/N0 of 9.6 dB, and so Es/N0 of 12.6 dB, gives one error in 100 000.
    rate = qpsk_ber(np.array([[10 ** (12.6 / 20) * 1j], [0]]), np.ones(2))
    assert rate == pytest.approx([1e-5, 0.5], rel=0.02)


@pytest.mark.parametrize("interferers", [1, 2, 9])
def test_it_matches_counted_errors(interferers):
    random, count = np.random.default_rng(interferers), 300_000
    amplitudes = np.exp(2j * np.pi * random.random(interferers + 1))
    amplitudes[1:] *= 0.7 / np.sqrt(interferers)
    bits = random.choice([-1, 1], (2, interferers + 1, count))
    noise = [1, 1j] @ random.normal(0, np.sqrt(0.05 / 2), (2, count))
    heard = (amplitudes @ (bits[0] + 1j * bits[1]) / np.sqrt(2) + noise) / amplitudes[0]
    counted = np.mean(np.sign([heard.real, heard.imag]) != bits[:, 0])
    rate = qpsk_ber(amplitudes[None], np.array([0.05]))[0]
    assert rate == pytest.approx(counted, rel=0.02 if interferers <= 5 else 0.15)
