"""Moving channels and echoes, against theory and against measured rooms."""

import numpy as np
import pytest
from scipy.special import j0

from sim_backend.channels import LinkChannel, LinkGain, PackedTable, Room
from testbed.files.impulse_responses import read_impulse_responses
from tests.sim_backend.bare_air import UNITY, frequency_of, hop, make_air, power_db, tone


def channel(room, draw=0, link=None):
    return LinkChannel(("s", "r"), link or LinkGain(1.0, 0.0, 1.0), room, 1, draw, draw)


def test_doppler_turns_a_link_by_no_more_than_it_is_given():
    shifts_hz = [
        1e6 * frequency_of(hop(make_air(None, seed, Room(doppler_hz=50)), tone(0))[300:-300])
        for seed in range(12)
    ]
    assert 40 < np.abs(shifts_hz).max() <= 50.01


def test_fading_starts_from_the_drawn_gain_and_has_clarkes_correlation():
    times_s = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.5, 7200])
    first = np.random.default_rng(1).normal(0, 2**0.5, (2000, 2))
    gains = np.array(
        [
            channel(Room(fading_hz=2), draw, LinkGain(*rails, 4.0)).envelope(times_s)
            for draw, rails in enumerate(first)
        ]
    )
    assert gains[:, 0] == pytest.approx(first @ [1, 1j])
    assert np.mean(np.abs(gains) ** 2, axis=0) == pytest.approx(4, rel=0.07)
    for origin in (0, 2):
        correlation = gains[:, origin].conj() @ gains / 2000 / 4
        expected = j0(2 * np.pi * 2 * (times_s - times_s[origin]))
        assert correlation == pytest.approx(expected, abs=0.07)
    # Rayleigh fading is 10 dB down for 9.5% of the time.
    assert np.mean(np.abs(gains[:, -1]) ** 2 < 0.4) == pytest.approx(0.095, abs=0.02)


def test_a_link_that_starts_in_a_fade_returns_to_its_mean_power():
    faded = [channel(Room(fading_hz=1), draw, LinkGain(0.01, 0.0, 4.0)) for draw in range(10)]
    gains = [each.envelope(np.arange(0, 3600, 3.7)) for each in faded]
    assert power_db(gains) == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize("wait", [10_000, 3_600_000_000])
def test_a_burst_meets_the_gain_that_the_air_reports(wait):
    air = make_air(room=Room(fading_hz=10, doppler_hz=7))
    heard = hop(air, tone(0, size=1), wait)
    for n in (100, 4000, 8000):
        gain = air.gains_met(((wait + n) / 1e6, 0))["s", "r"] / UNITY
        assert heard[n] == pytest.approx(gain, abs=2e-3)


def test_a_recorded_series_is_followed_between_its_rows_and_turns_back_at_its_end():
    rows = np.exp(2j * np.pi * np.arange(101) / 10)[:, None] * [0, 1]
    room = Room(series=PackedTable.of(rows, 0.01))
    played = channel(room, link=LinkGain(0, 0, 1, in_series=(20, 1)))
    times_s = np.linspace(0, 0.7, 333)
    assert played.envelope(times_s) == pytest.approx(np.exp(2j * np.pi * 10 * times_s), abs=0.01)
    assert played.envelope(0.8 + times_s) == pytest.approx(played.envelope(0.8 - times_s))


def flat_fit_errors_db(room, rate_hz, band, draws):
    """What one gain and one delay leave of each link's response over this share of the rate."""
    frequencies = np.linspace(-band / 2, band / 2, 41)
    paths = np.exp(2j * np.pi * np.arange(14, 22, 0.002)[:, None] * frequencies)
    errors = []
    for draw in range(draws):
        taps = channel(room, draw).echo_filter(rate_hz)
        response = np.exp(-2j * np.pi * frequencies[:, None] * np.arange(taps.size)) @ taps
        fitted = np.abs(paths @ response).max() ** 2 / frequencies.size
        errors.append(1 - fitted / np.sum(np.abs(response) ** 2))
    return 10 * np.log10(errors)


def test_echoes_have_their_delay_spread_and_leave_the_links_power():
    room, rate_hz = Room(delay_spread_s=300e-9), 50e6
    taps = np.array([channel(room, draw).echo_filter(rate_hz) for draw in range(100)])
    profile = np.sum(np.abs(taps) ** 2, axis=0) / np.sum(np.abs(taps) ** 2)
    delays_s = np.arange(profile.size) / rate_hz
    spread_s = np.sqrt(profile @ delays_s**2 - (profile @ delays_s) ** 2)
    assert spread_s == pytest.approx(300e-9, rel=0.1)
    inside = np.fft.fft(taps, 4096)[:, np.abs(np.fft.fftfreq(4096)) < 0.25]
    assert np.mean(np.abs(inside) ** 2, axis=1) == pytest.approx(1, abs=0.02)


def test_a_burst_arrives_with_its_echo():
    responses = PackedTable.of(np.array([[0, 2j, 0, 0, 0, 1j]]), 1e-6)
    heard = hop(make_air(room=Room(impulse_responses=responses)), np.array([0.5]), count=8)
    assert heard == pytest.approx(np.array([2, 0, 0, 0, 1, 0, 0, 0]) / 2 / 5**0.5, abs=5e-3)


@pytest.mark.parametrize(("width_hz", "error_db"), [(1e6, -41), (5e6, -26), (20e6, -14)])
def test_a_furnished_flat_is_as_far_from_flat_as_was_measured(shared, width_hz, error_db):
    file = shared / "data/uwb/impulse-responses.npz"
    measured = Room(impulse_responses=PackedTable.of(*read_impulse_responses(file)))
    # The data set's own figure for the delay spread, played by the exponential profile.
    modelled = Room(delay_spread_s=float(np.median(np.load(file)["rms_delay_spread_s"])))
    for room in (measured, modelled):
        errors_db = flat_fit_errors_db(room, 2 * width_hz, 0.5, 400)
        assert np.median(errors_db) == pytest.approx(error_db, abs=3)
