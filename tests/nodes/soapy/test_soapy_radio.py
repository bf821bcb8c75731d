"""The SoapySDR radio, through the real library and binding, on the simulated air."""

import threading
import time

import numpy as np
import pytest

from nodes.radio import RadioFault, RadioSettings
from nodes.soapy.drivers import identify
from nodes.soapy.radio import open_radio
from tests.nodes.soapy.bursts import ROLES, assert_arrived, chain, chips, forward, job, refusal

pytestmark = pytest.mark.usefixtures("module")

DRIVERS = ("uhd", "bladerf", "lime")


@pytest.mark.parametrize("rate_hz", [1e6, 1.92e6])
@pytest.mark.parametrize("driver", [*DRIVERS, "limesuiteng", "other"])
def test_bursts_are_sample_exact_and_keep_their_phase_from_job_to_job(bench, driver, rate_hz):
    radios = chain(bench, driver, sample_rate_hz=rate_hz)
    for count in (1, 500, 4097, 15_001):
        sent = chips(count, seed=count)
        assert_arrived(forward(*radios, sent), sent)


@pytest.mark.parametrize("driver", DRIVERS)
def test_ticks_are_the_devices_own_count_after_hours_of_running(tcxo_bench, driver):
    count = tcxo_bench.open("sim", "relay").now()
    assert count > 3600e6
    tcxo_bench.release()
    assert tcxo_bench.open(driver, "relay").now() == count


def test_different_drivers_work_together(bench):
    radios = [bench.open(driver, role) for driver, role in zip(DRIVERS, ROLES, strict=True)]
    assert_arrived(forward(*radios, chips(5000)), chips(5000))


@pytest.mark.parametrize("driver", DRIVERS)
def test_numpy_integers_and_unfit_buffers_are_converted(bench, driver):
    source, relay, _ = chain(bench, driver)
    strided = chips(2000).astype(np.complex128)[::2]
    start = np.int64(source.now() + 10_000)
    with job(source):
        source.transmit(start, strided)
    with job(relay):
        assert_arrived(relay.receive(start, np.int32(1000)), strided)


def test_full_scale_does_not_wrap_round_in_a_12_bit_converter(bench):
    sent = np.full(100, 1 - 1j, np.complex64)
    assert_arrived(forward(*chain(bench, "bladerf"), sent), sent)
    assert (sent == 1 - 1j).all()


@pytest.mark.parametrize(
    ("fault", "kind", "driver"),
    [
        (fault, kind, driver)
        for fault, kind in {
            "late-transmit": "late",
            "late-receive": "late",
            "underflow": "underflow",
            "overflow": "overflow",
            "gap": "overflow",
            "wild-timestamp": "overflow",
            "stall": "timeout",
        }.items()
        for driver in DRIVERS
    ]
    + [("hidden-loss", "overflow", "lime")],
)
def test_a_fault_is_named_and_the_next_job_is_clean(bench, fault, kind, driver):
    radios = chain(bench, driver, f"fault={fault},at=2")
    assert_arrived(forward(*radios, chips(9000, 1)), chips(9000, 1))
    with pytest.raises(RadioFault) as caught:
        forward(*radios, chips(9000, 2))
    # A Lime times every packet, so it cannot tell running dry from being late.
    assert caught.value.kind == ("late" if (fault, driver) == ("underflow", "lime") else kind)
    assert_arrived(forward(*radios, chips(9000, 3)), chips(9000, 3))


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_burst_that_only_the_device_finds_late_is_late(bench, driver):
    source = bench.open(driver, "source")
    bench.air.plant("source", "late")
    start = source.now() + 10_000
    with pytest.raises(RadioFault) as caught, job(source):
        source.transmit(start, chips(9000))
    assert caught.value.kind == "late"


@pytest.mark.parametrize(
    ("driver", "fault"), [*((driver, "leftovers") for driver in DRIVERS), ("uhd", "slow-start")]
)
def test_samples_from_outside_the_window_are_dropped(bench, driver, fault):
    radios = chain(bench, driver, f"fault={fault},every=1")
    for seed in range(3):
        assert_arrived(forward(*radios, chips(3000, seed)), chips(3000, seed))


@pytest.mark.parametrize("driver", DRIVERS)
def test_an_unplugged_device_is_gone_and_opens_again_when_it_returns(bench, driver):
    extra = "fault=unplug,at=2,for_s=0"
    source, relay, destination = chain(bench, driver, extra)
    forward(source, relay, destination, chips(1000))
    with pytest.raises(RadioFault) as caught:
        forward(source, relay, destination, chips(1000))
    assert caught.value.kind == "gone"
    with pytest.raises(RadioFault, match="cable"):
        relay.now()
    relay.close()
    relay = bench.open(driver, "relay", extra)
    assert_arrived(forward(source, relay, destination, chips(1000)), chips(1000))


@pytest.mark.parametrize("driver", DRIVERS)
def test_an_unplugged_source_does_not_claim_to_have_sent(bench, driver):
    extra = "fault=unplug,for_s=600"
    source = bench.open(driver, "source", extra)
    start = source.now() + 10_000
    with pytest.raises(RadioFault) as caught, job(source):
        source.transmit(start, chips(1000))
    assert caught.value.kind == "gone"
    source.close()
    assert "no device matches" in refusal(bench, driver, "source", extra)


@pytest.mark.parametrize("driver", DRIVERS)
def test_opening_sends_nothing_and_keeps_the_gain_down_until_the_first_burst(bench, driver):
    before = bench.status("relay").bursts
    radios = chain(bench, driver, tx_gain_db=4)
    status = bench.status("relay")
    assert (status.bursts, status.tx_gain_db, status.radiating) == (before, -60, False)
    forward(*radios, chips(100))
    assert bench.status("relay").tx_gain_db == 4


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_radio_that_holds_its_last_sample_is_silent_after_a_burst(bench, driver):
    forward(*chain(bench, driver, "fault=held-sample"), chips(1000))
    assert not bench.status("relay").radiating


@pytest.mark.parametrize("driver", DRIVERS)
def test_closing_silences_a_carrier_that_outlives_the_device(bench, driver):
    radios = chain(bench, driver, "fault=stuck-carrier")
    forward(*radios, chips(1000))
    radios[1].close()
    assert not bench.status("relay").radiating
    # The carrier is there: it shows as soon as anything turns the gain up.
    bench.open("sim", "relay")
    assert bench.status("relay").radiating
    bench.release()
    bench.open(driver, "relay").close()  # a sound device powers down, for the tests that follow


def test_other_threads_run_while_a_stream_is_slow_to_start(bench):
    radio = bench.open("uhd", "destination", "fault=slow-activation,for_s=0.5")
    start = radio.now() + 10_000
    with job(radio):
        receiving = threading.Thread(target=radio.receive, args=(start, 100))
        receiving.start()
        beats = 0
        while receiving.is_alive() and beats < 10_000:
            time.sleep(0.001)
            beats += 1
    # A binding that kept the interpreter's lock would allow one or two.
    assert beats > 5


@pytest.mark.parametrize("driver", DRIVERS)
def test_info_holds_what_was_read_back(bench, driver):
    radio = bench.open(driver, "relay", rx_gain_db=200, tx_gain_db=-5.9999)
    assert radio.info.driver == driver
    assert (radio.info.settings.rx_gain_db, radio.info.settings.tx_gain_db) == (76, -6)
    assert radio.info.settings.clock_source == "internal"
    assert radio.info.versions.keys() == {"library", "abi", "module"}
    assert radio.set_rx_gain(20.4) == 20


def test_antennas_and_sources_are_set_and_the_lock_is_awaited(bench):
    asked = {"rx_antenna": "TX/RX", "clock_source": "external", "time_source": "gpsdo"}
    got = bench.open("uhd", "relay", **asked).info.settings
    assert {key: getattr(got, key) for key in asked} == asked


def test_a_reference_named_among_the_arguments_is_used_though_the_driver_ignores_it(bench):
    got = bench.open("uhd", "relay", "clock_source=external,time_source=gpsdo").info.settings
    assert (got.clock_source, got.time_source) == ("external", "gpsdo")


@pytest.mark.parametrize(
    ("driver", "extra", "changes", "words"),
    [
        ("bladerf", "", {"sample_rate_hz": 250e3}, "520834 S/s, not the 250000 S/s"),
        ("uhd", "fault=clamped-rate", {}, "1041667 S/s, not the 1000000 S/s"),
        ("lime", "fault=clamped-carrier", {}, "823500000 Hz, not the 915000000 Hz"),
        ("uhd", "", {"carrier_hz": 7e9}, "6000000000 Hz, not the 7000000000 Hz"),
        ("uhd", "fault=split-carrier", {}, "phase would not hold"),
        ("uhd", "fault=high-gain", {}, "6 dB, above the 0 dB"),
        ("lime", "", {"tx_gain_db": -70}, "-60 dB, above the -70 dB"),
        ("bladerf", "fault=stuck-agc", {}, "automatic gain stays on"),
        ("bladerf", "fault=hidden-agc", {}, "Automatic gain may still be on"),
        ("uhd", "fault=ignored-clock", {"clock_source": "external"}, "stays at 'internal'"),
        ("uhd", "fault=unlocked", {"clock_source": "external"}, "did not lock"),
        ("bladerf", "", {"clock_source": "gpsdo"}, "Choose from: internal, ref_in"),
        ("lime", "", {"time_source": "external"}, "no time_source 'external'"),
        ("bladerf", "", {"rx_antenna": "RX2"}, "no rx_antenna 'RX2'"),
        ("lime", "", {"tx_antenna": "TX"}, "Choose from: BAND1, BAND2"),
        ("uhd", "", {"tx_channel": 1}, "needs transmit channel 1"),
        ("uhd", "fault=typo", {}, "'typo' is not one of: late-transmit"),
        ("uhd", "falt=gap", {}, "'falt' is not one of"),
        ("uhd", "at=soon", {}, "at must be a number"),
        ("uhd", "latency_s=0.02", {}, "latency_s needs sim.clock"),
        ("uhd", "node=nobody", {}, "the air has no radio nobody"),
        ("uhd", "air=/nowhere", {}, "no device matches"),
    ],
)
def test_what_does_not_hold_is_refused_and_the_device_released(
    bench, driver, extra, changes, words
):
    assert words in refusal(bench, driver, "relay", extra, **changes)
    assert bench.status("relay").tx_gain_db == -60
    assert bench.open("uhd", "relay").info.driver == "uhd"


@pytest.mark.parametrize("role", ROLES[:2])
@pytest.mark.parametrize(
    ("driver", "extra", "words"),
    [
        ("hackrf", "", "ignores transmit times"),
        ("pluto", "", "ignores transmit times"),
        ("rtlsdr", "", "cannot transmit"),
        ("other-untimed", "", "has no clock"),
        ("other", "fault=ignored-times", "Use a radio with timed bursts"),
    ],
)
def test_a_radio_without_timed_bursts_is_refused_as_a_transmitter(
    bench, driver, extra, words, role
):
    reason = refusal(bench, driver, role, extra)
    assert f"cannot be a {role}" in reason
    assert words in reason
    assert bench.status(role).tx_gain_db == -60


@pytest.mark.parametrize(
    ("args", "words"),
    [("", "name no driver"), ("serial=1", "name no driver"), ("driver=nosuch", "no module for")],
)
def test_arguments_must_name_an_installed_driver(args, words):
    with pytest.raises(RadioFault, match=words):
        open_radio(RadioSettings(role="relay", carrier_hz=915e6, sample_rate_hz=1e6, args=args))


def test_misuse_is_refused_and_nothing_is_sent(bench):
    source, relay, destination = chain(bench, "lime")
    before = bench.status("relay").bursts
    start = relay.now() + 10_000
    with pytest.raises(RadioFault, match="begin"):
        relay.transmit(start, chips(10))
    for radio, misuse, words in [
        (source, lambda: source.receive(start, 10), "does not receive"),
        (destination, lambda: destination.transmit(start, chips(10)), "does not transmit"),
        (relay, lambda: relay.transmit(start, chips(10) * np.nan), "finite"),
        (relay, lambda: relay.receive(start, 0), "at least one"),
        (relay, lambda: relay.transmit(start + 10**9, chips(10)), "limit is 60 s"),
    ]:
        with pytest.raises(RadioFault, match=words) as caught, job(radio):
            misuse()
        assert caught.value.kind == "refused"
    assert bench.status("relay").bursts == before


def test_a_driver_is_known_by_its_key_or_else_by_its_argument():
    assert identify("x300", "remote").name == "uhd"
    assert identify("FT601", "remote").name == "lime"
    assert identify("a-new-usrp", "uhd").name == "uhd"
    assert not identify("airspy", "airspy").trusted
