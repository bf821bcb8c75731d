import numpy as np
import pytest

from nodes.dsp.forward import forward
from nodes.dsp.levels import band_power, clipped_fraction, converter_noise
from nodes.dsp.resample import fast_size, interpolate
from nodes.dsp.waveform import HALF_BAND, ROLL_OFF, burst, payload, symbols
from nodes.messages import Gate


def tones(positions):
    return sum(np.exp(2j * np.pi * k * positions / 256) for k in (-86, -3, 40, 86))


@pytest.mark.parametrize(("count", "stretch"), [(300, 0), (4096, 40e-6), (100_000, -200e-6)])
def test_interpolation_gives_the_signal_between_its_samples(count, stretch):
    spectrum = np.fft.fft(tones(np.arange(256))).astype(np.complex64)
    got = interpolate(spectrum, -17.3, count, stretch)
    assert np.abs(got - tones(-17.3 + np.arange(count) * (1 + stretch))).max() < 5e-3


def test_fast_sizes_are_large_enough_and_waste_little():
    assert all(n <= fast_size(n) <= 1.25 * n + 1 for n in range(1, 20_000, 7))


def test_the_payload_is_its_symbols_shaped_by_the_textbook_pulse():
    t, b = np.arange(-200, 201) / 2 + 1e-9, ROLL_OFF
    pulse = np.sin(np.pi * t * (1 - b)) + 4 * b * t * np.cos(np.pi * t * (1 + b))
    pulse /= np.pi * t * (1 - (4 * b * t) ** 2)
    spaced = np.zeros(1024, complex)
    spaced[::2] = symbols("a", 512)
    shaped = np.convolve(np.tile(spaced, 3), pulse, "same")[1024:2048]
    assert np.abs(payload("a", 512).samples - shaped).max() < 0.02


def test_symbols_are_the_same_on_every_host():
    # SHAKE128 of the empty string begins 0x7f (FIPS 202), and a set bit is a negative rail.
    assert np.allclose(symbols("", 4) * 2**0.5, [1 - 1j, -1 - 1j, -1 - 1j, -1 - 1j])


def test_a_burst_begins_and_ends_at_zero():
    samples = burst(payload("a", 64), 10, 500, 0.25)
    assert samples[0] == samples[-1] == 0
    assert np.allclose(samples[10:138], 0.25 * payload("a", 64).samples)


def test_white_noise_has_half_its_power_within_the_symbol_rate():
    noise = np.random.default_rng(1).normal(size=400_000).astype(np.float32).view(np.complex64)
    assert band_power(noise) == pytest.approx(1.0, rel=0.01)


def test_a_converters_noise_is_told_from_its_step():
    exact = 0.2 * payload("a", 4096).samples
    rounded = np.round(exact * 128) / 128
    assert converter_noise(rounded) == pytest.approx(band_power(rounded - exact), rel=0.05)


def test_a_sample_is_clipped_when_either_rail_is():
    assert clipped_fraction(np.array([1j, -1, 0.9 + 0.9j, 0], np.complex64)) == 0.5


def test_a_relay_delays_what_is_in_band_and_drops_the_rest():
    n = np.arange(2000)
    inside, outside = (np.exp(2j * np.pi * f * n) for f in (0.33, 0.45))
    _, out = forward((inside + outside).astype(np.complex64), (), 2000, HALF_BAND, 0.4)
    delayed = inside * np.exp(-2j * np.pi * 0.33 * 0.4)
    assert np.abs(out - delayed)[100:-100].max() < 4e-3


def test_a_relay_is_silent_between_its_gates():
    out, _ = forward(np.ones(1000, np.complex64), [Gate(100, 200, 2.0)], 0, HALF_BAND, 0)
    assert np.allclose(out[130:270], 2, atol=0.01)
    assert np.abs(out[330:]).max() < 0.01
