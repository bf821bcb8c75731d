import numpy as np
import pytest

from nodes.radio import RadioInfo, RadioSettings
from testbed.control.alignment import clock_rates
from testbed.control.checkup import phase_scatter_deg
from testbed.control.confidence import bursts_needed, interval_db, least_detected
from testbed.control.tracking import split_hops


def gaussian(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5


def test_the_hops_keep_the_paths_and_the_power_that_each_relay_heard():
    random = np.random.default_rng(1)
    F, g, powers = gaussian(random, 4, 3), gaussian(random, 4), np.array([1.0, 10, 10])
    F[3] = 0
    paths = g[:, None] * F
    found = split_hops(paths * np.sqrt(powers), np.zeros((4, 3)), np.abs(F) ** 2 @ powers, powers)
    assert np.allclose(found.g[:, None] * found.F, paths)
    assert np.allclose(np.abs(found.F), np.abs(F))
    assert np.allclose(np.angle(found.F[:3, 0]), 0)


def test_a_synthesisers_rounding_is_not_taken_for_a_fast_clock():
    def radio(carrier_hz, rate_hz):
        settings = RadioSettings(role="relay", carrier_hz=carrier_hz, sample_rate_hz=rate_hz)
        return RadioInfo(driver="", hardware="", settings=settings, rx_gain_range_db=(0, 0))

    radios = {
        "d": radio(1e9, 1e6),
        "rounded": radio(1e9 + 3000, 1e6),
        "fast": radio(1e9, 1e6 + 0.5),
    }
    rates = clock_rates({"d": 0, "rounded": 3000, "fast": 2000}, radios, "d")
    assert rates == pytest.approx({"d": 0, "rounded": 0, "fast": 2.5e-6}, abs=1e-12)


def fitted_powers(random, signal, variance, bursts, trials):
    gains = signal**0.5 + variance**0.5 * gaussian(random, trials, bursts)
    return np.mean(np.abs(gains) ** 2, axis=1) - variance


@pytest.mark.parametrize("bursts", [1, 4, 16])
def test_noise_alone_is_almost_never_detected(bursts):
    powers = fitted_powers(np.random.default_rng(bursts), 0, 1, bursts, 300_000)
    assert np.sum(powers > least_detected(1, bursts)) <= 5
    assert np.sum(powers > least_detected(1, bursts) / 2) > 100


@pytest.mark.parametrize("signal_db", [-27, -20, -10, 10])
def test_intervals_cover_95_in_100_however_weak_the_signal(signal_db):
    random, signal, symbols = np.random.default_rng(2), 10 ** (signal_db / 10), 2048
    bursts = bursts_needed(signal, 1 / symbols, 16)
    noise = random.gamma(2244 * bursts, 1 / (2244 * bursts), 4000)
    powers = fitted_powers(random, signal, 1 / symbols, bursts, 4000)
    ends = np.array(
        [
            interval_db(s, 0, n, symbols, bursts)
            for s, n in zip(powers, noise, strict=True)
            if s > least_detected(n / symbols, bursts)
        ]
    )
    assert len(ends) > 3960
    assert np.mean((ends[:, 0] < signal_db) & (signal_db < ends[:, 1])) == pytest.approx(
        0.95, abs=0.015
    )


def test_each_relays_phase_noise_is_told_from_the_others():
    random, degrees = np.random.default_rng(3), np.array([2, 2, 20, 6])
    turns = np.exp(1j * np.radians(degrees) * random.normal(size=(3000, 4)))
    each_source = np.exp(2j * np.pi * random.uniform(size=(3000, 1, 2)))
    paths = gaussian(random, 4, 2) * turns[:, :, None] * each_source
    assert phase_scatter_deg(paths) == pytest.approx(degrees, abs=1)
