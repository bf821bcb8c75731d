"""Each impairment, seen in the samples, against the value that its profile states."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from nodes.radio import RadioFault, RadioSettings
from sim_backend.air import TooLate
from sim_backend.air_server import AirProcess
from sim_backend.channels import Room
from sim_backend.profiles import PROFILES, Profile
from sim_backend.radio import SimRadio
from sim_backend.virtual_time import VirtualAir

ROLES = {"s": "source", "r": "relay", "d": "destination"}
CARRIER_HZ = 915e6
# At a receive gain of 0 dB, this link delivers what was sent, 90 dB above the noise.
UNITY = 10**4.5


def make_air(profile, seed=1, room=None):
    air = VirtualAir({n: (r, profile) for n, r in ROLES.items()}, seed, room)
    air.set_links({("s", "r"): UNITY, ("r", "d"): UNITY}, 0, 0.0)
    for station in air.stations.values():
        station.hardware.tune(CARRIER_HZ, 1e6)
        station.hardware.tx_gain_db = 0.0
    return air


def hop(air, samples, sender="s", listener="r", count=None):
    a, b = air.stations[sender], air.stations[listener]
    starts = air.now(a)[0] + 10_000, air.now(b)[0] + 10_000
    air.transmit(a, starts[0], samples.astype(np.complex64))
    air.request(b, starts[1], count or samples.size)
    return air.deliver().samples


def tone(frequency, count=8192, size=0.3):
    return size * np.exp(2j * np.pi * frequency * np.arange(count))


def frequency_of(samples):
    return np.polyfit(np.arange(samples.size), np.unwrap(np.angle(samples.astype(complex))), 1)[
        0
    ] / (2 * np.pi)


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


def test_doppler_turns_a_link_by_no_more_than_it_is_given():
    shifts_hz = [
        1e6 * frequency_of(hop(make_air(Profile(), seed, Room(doppler_hz=50)), tone(0))[300:-300])
        for seed in range(12)
    ]
    assert 40 < np.abs(shifts_hz).max() <= 50.01


def test_a_relay_cannot_send_into_the_past_or_listen_while_it_sends():
    air = make_air(Profile())
    relay = air.stations["r"]
    start = air.now(relay)[0] + 1000
    air.request(relay, start, 5000)
    air.deliver()
    with pytest.raises(TooLate):
        air.transmit(relay, start + 4000, np.ones(100, np.complex64))
    air.transmit(relay, start + 20_000, np.ones(5000, np.complex64))
    with pytest.raises(TooLate):
        air.request(relay, start + 22_000, 100)


def open_radio(air, name):
    settings = RadioSettings(
        role=ROLES[name], carrier_hz=CARRIER_HZ, sample_rate_hz=1e6, rx_gain_db=0
    )
    return SimRadio(air.path, name, settings)


def test_a_receive_waits_for_a_sender_that_has_begun():
    with AirProcess(ROLES, Profile(), 1) as air, ThreadPoolExecutor(1) as pool:
        air.set_links({("s", "r"): UNITY})
        source, relay = open_radio(air, "s"), open_radio(air, "r")
        start = source.now() + 10_000
        source.begin()
        relay.begin()
        capture = pool.submit(relay.receive, start, 1000)
        with pytest.raises(TimeoutError):
            capture.result(0.2)
        source.transmit(start, tone(0.1, 1000).astype(np.complex64))
        source.finish()
        assert np.allclose(capture.result(30), tone(0.1, 1000), atol=1e-3)


def test_one_radio_cannot_be_opened_twice():
    with AirProcess(ROLES, Profile(), 1) as air:
        first = open_radio(air, "s")
        with pytest.raises(RadioFault, match="in use"):
            open_radio(air, "s")
        first.close()
        open_radio(air, "s").close()


def test_a_receive_is_answered_while_a_radio_upstream_rests_beyond_its_window():
    air = make_air(Profile())
    relay, destination = air.stations["r"], air.stations["d"]
    start = air.now(relay)[0] + 10_000
    air.begin(relay)
    air.request(destination, start, 1000)
    assert not air.deliver()
    air.rest(relay, start + 999)
    assert not air.deliver()
    air.rest(relay, start + 1001)
    assert air.deliver()
    with pytest.raises(TooLate):
        air.transmit(relay, start + 500, np.ones(100, np.complex64))


def test_a_job_ends_with_its_last_burst_and_old_bursts_go_without_an_idle_moment():
    air = make_air(Profile())
    source = air.stations["s"]
    first = air.now(source)[0] + 1000
    for start in range(first, first + 500_000, 1000):
        air.begin(source)
        assert start == first or air.now(source)[0] == start - 900
        air.transmit(source, start, np.ones(100, np.complex64))
        air.finish(source)
    assert len(source.bursts) < 50
