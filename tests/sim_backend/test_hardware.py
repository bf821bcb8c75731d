"""Each fault of a radio, seen in the samples, against the value that its profile states."""

import numpy as np
import pytest
from scipy import stats

from sim_backend.draws import generator, white_noise
from sim_backend.hardware import Hardware
from sim_backend.profiles import PROFILES, Profile
from sim_backend.resampling import resample
from tests.sim_backend.bare_air import (
    CARRIER_HZ,
    UNITY,
    frequency_of,
    hop,
    listen,
    make_air,
    power_db,
    tone,
)


def test_ideal_radios_deliver_the_samples_with_thermal_noise():
    error = hop(make_air(Profile()), tone(0.1)) - tone(0.1)
    assert 10 * np.log10(np.mean(np.abs(error) ** 2) / 2) == pytest.approx(-90, abs=0.2)


def test_one_reference_error_moves_the_carrier_and_the_sample_clock():
    air = make_air(Profile(reference_ppm=20))
    error = air.stations["s"].hardware.error - air.stations["r"].hardware.error
    low, high = (frequency_of(hop(air, tone(f))[300:-300]) for f in (-0.25, 0.25))
    assert abs(error) > 1e-6
    assert (low + high) / 2 * 1e6 == pytest.approx(error * CARRIER_HZ, rel=1e-3)
    assert (high - low) / 0.5 - 1 == pytest.approx(error, rel=0.02)


def test_a_shared_reference_leaves_no_offset():
    air = make_air(Profile(reference_ppm=20, wander_deg=6, shared_reference=True))
    assert abs(frequency_of(hop(air, tone(0))[300:-300])) < 1e-8


@pytest.mark.parametrize(("name", "degrees"), [("tcxo", 2), ("crystal", 6)])
def test_wander_changes_by_the_stated_amount_in_20_ms(name, degrees):
    radio = make_air(PROFILES[name]).stations["r"].hardware
    times_s = np.arange(1000) * 0.02
    assert np.degrees(np.diff(radio.phase(times_s, "rx")).std()) == pytest.approx(degrees, rel=0.08)


@pytest.mark.parametrize("separate", [False, True])
def test_the_two_directions_wander_apart_only_when_asked(separate):
    radio = make_air(Profile(wander_deg=6, separate_wander=separate)).stations["r"].hardware
    times_s = np.arange(100) * 0.02
    assert (np.ptp(radio.phase(times_s, "tx") - radio.phase(times_s, "rx")) > 0.1) == separate


def test_dc_image_and_leakage_are_at_their_levels():
    radio = make_air(Profile(dc_offset_dbfs=-25, iq_image_db=-30, tx_leakage_dbfs=-40))
    radio = radio.stations["r"].hardware
    sent = tone(1024 / 8192, size=1).astype(np.complex64)
    for samples, dc_db in ((radio.emit(sent), -40), (radio.sample(UNITY * sent), -25)):
        lines_db = 20 * np.log10(np.abs(np.fft.fft(samples))[[0, -1024]] / 8192)
        assert lines_db == pytest.approx([dc_db, -30], abs=0.05)


def test_converters_have_their_steps_and_clip_at_full_scale():
    rails = hop(make_air(Profile(converter_bits=8)), tone(0.013, size=3)).view(np.float32) * 128
    assert np.array_equal(rails, np.rint(rails))
    assert (rails.min(), rails.max()) == (-128, 127)


def test_a_relay_adds_its_pipeline_delay():
    air = make_air(Profile(min_pipeline_delay_s=20e-6, max_pipeline_delay_s=20e-6))
    radio = air.stations["r"].hardware
    pulse = 0.5 * np.exp(-(((np.arange(400) - 100) / 10) ** 2))
    arrived = np.abs(hop(air, pulse)) ** 2
    source = air.stations["s"].hardware
    due_s = source.antenna_time(0, "tx") - radio.antenna_time(0, "rx")
    assert arrived @ np.arange(400) / arrived.sum() == pytest.approx(100 + due_s * 1e6, abs=0.01)
    assert radio.antenna_time(0, "tx") - radio.antenna_time(0, "rx") == pytest.approx(20e-6)


def test_clocks_start_anywhere_and_are_read_within_a_millisecond():
    radio = make_air(PROFILES["tcxo"]).stations["r"].hardware
    errors_s = [radio.time_of(radio.read_clock(t)) - t for t in np.arange(200) / 10]
    assert 0.9e-3 < np.abs(errors_s).max() <= 1.001e-3
    assert radio.read_clock(0) > 10**7


def test_noise_is_white_and_gaussian():
    noise = white_noise(generator(1, "test"), 100_001)
    assert stats.kstest(noise.view(np.float32), "norm").pvalue > 0.01
    assert stats.kstest(np.abs(np.fft.fft(noise)) ** 2 / 2 / noise.size, "expon").pvalue > 0.01


@pytest.mark.parametrize("stretch", [0, 3e-6, -5e-5, 2e-4])
@pytest.mark.parametrize("frequency", [0.05, -0.34, 0.42])
def test_resampling_gives_a_tone_between_its_samples(frequency, stretch):
    got = resample(tone(frequency, 20_000, 1).astype(np.complex64), 40.37, 600, stretch).T.ravel()
    positions = 40.37 + np.arange(got.size) * (1 + stretch)
    error_db = power_db(got - np.exp(2j * np.pi * frequency * positions))
    assert error_db < (-60 if abs(frequency) < 0.35 else -55)


@pytest.mark.parametrize(("carrier_hz", "degrees"), [(2360e6, 12.5), (1860e6, 18), (1890e6, 14)])
def test_hobby_phase_noise_is_near_that_of_each_measured_radio(carrier_hz, degrees):
    radio = make_air(PROFILES["hobby"], carrier_hz=carrier_hz).stations["r"].hardware
    # Second differences take the drift out, and double the variance.
    got = np.degrees(np.diff(radio.phase(np.arange(1000) * 0.02, "rx"), 2).std()) / 2**0.5
    assert got == pytest.approx(7 * carrier_hz / 915e6, rel=0.1)
    assert 1 / 1.6 < got / degrees < 1.6


def test_tcxo_phase_noise_is_that_of_a_measured_usrp_within_a_factor_of_two(shared):
    def in_20_ms(phase):
        """From means over 100 ms, less what 5.5° of additive noise leaves in them."""
        means = np.degrees(phase[: phase.size // 100 * 100]).reshape(-1, 100).mean(axis=1)
        return np.sqrt((np.diff(means, 2).var() - 6 * 5.5**2 / 100) / 5)

    measured = np.load(shared / "data/usrp-phase.npz")
    radio = make_air(PROFILES["tcxo"], carrier_hz=1575.42e6).stations["r"].hardware
    noise = np.random.default_rng(1).normal(0, np.radians(5.5), measured["t_s"].size)
    simulated = in_20_ms(radio.phase(measured["t_s"] - measured["t_s"][0], "rx") + noise)
    assert simulated == pytest.approx(2 * 1575.42 / 915, rel=0.2)
    assert 0.5 < simulated / in_20_ms(measured["phase_rad"]) < 2


def test_drift_has_its_rate_stays_bounded_and_moves_the_sample_clock_too():
    radio = make_air(Profile(drift_hz_per_s=8), carrier_hz=2 * CARRIER_HZ).stations["r"].hardware
    times_s = np.arange(0, 7200, 0.5)
    cycles = radio.phase(times_s, "rx") / (2 * np.pi)
    assert np.diff(cycles, 2).std() / 0.5**2 == pytest.approx(16, rel=0.02)
    assert np.abs(np.diff(cycles)).max() / 0.5 < 300
    ticks = 1e6 * (1 + times_s[:200] + cycles[:200] / radio.carrier_hz)
    assert [radio.time_of(tick) for tick in ticks] == pytest.approx(times_s[:200], abs=1e-9)


def test_a_drifting_carrier_stays_a_clean_tone():
    heard = hop(make_air(Profile(drift_hz_per_s=50)), tone(0, 2000))[100:-100]
    assert abs(frequency_of(heard)) > 1e-4
    assert np.abs(np.diff(np.angle(heard[1:] / heard[:-1]))).max() < 2e-3


def emitted(samples, **faults):
    return Hardware("s", Profile(**faults), 1).emit(np.asarray(samples, np.complex64))


def test_compression_follows_rapp_and_turns_the_phase():
    sent = np.array([0.001, 0.5, 50])
    gains = emitted(sent, compression_dbfs=20 * np.log10(0.5), compression_phase_deg=-19) / sent
    assert np.abs(gains) == pytest.approx([1, 2**-0.25, 0.01], rel=1e-3)
    assert np.angle(gains, deg=True) == pytest.approx([0, -19, -38], abs=0.01)


def test_a_burst_settles_with_its_time_constant_and_may_ring():
    burst = emitted(np.ones(8000), settling_deg=30, settling_db=-2)[[0, 500, -1]]
    assert np.angle(burst, deg=True) == pytest.approx([30, 30 / np.e, 0], abs=0.01)
    assert 20 * np.log10(np.abs(burst)) == pytest.approx([-2, -2 / np.e, 0], abs=0.01)
    ringing = emitted(np.ones(8000), settling_deg=30, settling_ring_hz=1000)
    assert np.angle(ringing[500], deg=True) == pytest.approx(-30 / np.e, abs=0.01)


def test_an_idle_carrier_goes_on_between_bursts_until_the_transmitter_is_off():
    air = make_air(Profile(idle_carrier_dbfs=-40, idle_carrier_offset_hz=20e3))
    for heard in (listen(air, 8192), hop(air, tone(0.1)) - tone(0.1)):
        assert power_db(heard) == pytest.approx(-40, abs=0.05)
        assert frequency_of(heard) == pytest.approx(0.02, rel=1e-4)
    air.stations["s"].hardware.tx_gain_db = -60
    assert power_db(listen(air, 8192)) < -86


@pytest.mark.parametrize(("kind", "width"), [("chirp", 0.2), ("noise", 0.2), ("tone", 0)])
def test_outside_bursts_have_their_share_level_and_width(kind, width):
    air = make_air(Profile(outside_rate=0.2, outside_kind=kind, outside_bandwidth_hz=200e3))
    slots = listen(air, 1_000_000).reshape(-1, 2000) / 10 ** (-90 / 20) / 2**0.5
    hit = slots[np.mean(np.abs(slots) ** 2, axis=1) > 2]
    assert len(hit) / len(slots) == pytest.approx(0.2, abs=0.05)
    assert power_db(hit) == pytest.approx(20, abs=0.2)
    strong = np.abs(np.fft.fft(hit)) ** 2 / 2000 > 30
    assert strong.mean() == pytest.approx(width, abs=0.04)


def test_lost_samples_bring_the_rest_of_a_window_forward():
    ramp = np.arange(30_000) / 30_000
    air = make_air(Profile(lost_samples_rate=0.2))
    heard = np.array([hop(air, ramp, count=20_400).real for _ in range(30)])
    skipped = np.diff(np.rint((heard - ramp[:20_400]) * 30_000 / 75), prepend=0)
    assert set(np.unique(skipped)) == {0, 1}
    assert not (np.nonzero(skipped)[1] % 2040).any()
    assert skipped.sum() / 300 == pytest.approx(0.2, abs=0.06)


def test_bursts_are_dropped_or_leave_late_at_their_rates():
    air = make_air(Profile(dropped_burst_rate=0.2, late_burst_rate=0.5, late_burst_samples=3))
    heard = np.abs([hop(air, np.array([0.5]), count=8) for _ in range(400)])
    assert np.mean(heard > 0.4, axis=0) == pytest.approx([0.4, 0, 0, 0.4, 0, 0, 0, 0], abs=0.06)
