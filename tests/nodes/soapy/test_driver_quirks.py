"""Behaviour found in each driver's source, which the imitations copy and relaybeam must handle."""

from types import SimpleNamespace

import numpy as np
import pytest

from nodes.limits import Limits
from nodes.radio import RadioFault, RadioSettings
from nodes.soapy.drivers import hackrf_stages
from nodes.soapy.gains import turn_all_down
from nodes.soapy.radio import open_radio
from tests.nodes.soapy.bursts import DELAY, assert_arrived, chain, chips, forward, job, refusal

pytestmark = pytest.mark.usefixtures("module")

TIMED = ("uhd", "x300", "bladerf", "lime", "limesuiteng", "other")


@pytest.mark.parametrize("role", ["source", "relay", "destination"])
def test_a_bladerf_2_takes_its_receive_gain_once_its_stream_exists(bench, role):
    assert bench.open("bladerf", role, rx_gain_db=21).info.settings.rx_gain_db == 21


def test_a_bladerf_2_is_not_left_muted_by_its_lowest_gain(bench):
    source = bench.open("bladerf", "source", tx_gain_db=4)
    start = source.now() + 10_000
    with job(source):
        source.transmit(start, chips(10))
    # A muted board reads back the gain that was asked for, so the air is asked.
    assert bench.status("source").tx_gain_db == 4


def test_a_bladerfs_first_window_follows_the_stamps_from_before_its_clock_was_set(bench):
    # The count runs for 0.3 s before it is set, so samples stamped up to then are buffered.
    relay = bench.open("bladerf", "relay", "fault=slow-activation,at=0,for_s=0.3")
    with job(relay):
        assert len(relay.receive(relay.now() + 10_000, 100)) == 100


@pytest.mark.parametrize("driver", ["lime", "limesuiteng"])
def test_a_lime_is_calibrated_at_its_working_gain_and_then_turned_down(bench, driver):
    radios = chain(bench, driver)
    assert (radios[1].info.cautions, bench.status("relay").tx_gain_db) == ((), -60)
    # Uncalibrated, the imitation adds leakage and an image of twice the tolerance.
    assert_arrived(forward(*radios, chips(2000)), chips(2000))


def test_a_lime_whose_calibration_fails_says_so(bench):
    (caution,) = bench.open("lime", "source", tx_gain_db=-30).info.cautions
    assert "calibration failed" in caution


def test_a_lime_mini_may_choose_its_own_antennas(bench):
    got = bench.open("lime-mini", "relay", rx_antenna="Auto", tx_antenna="Auto").info.settings
    assert (got.rx_antenna, got.tx_antenna) == ("LNAW", "BAND2")


def test_the_default_gain_is_a_bladerf_x40s_lowest_and_the_operators_limit_still_holds(bench):
    source = bench.open("bladerf1", "source")
    assert (source.info.settings.tx_gain_db, source.info.cautions) == (17, ())
    with pytest.raises(RadioFault, match="17 dB is over this agent's limit"):
        Limits((902e6, 928e6), 10).check(source.info.settings)
    assert "from 17 to 73 dB" in refusal(bench, "bladerf1", "relay", tx_gain_db=5)
    assert "1 MHz apart" in bench.open("bladerf1", "relay").info.cautions[0]


@pytest.mark.parametrize(
    ("driver", "name", "warned"),
    [("uhd", "external", False), ("bladerf", "ref_in", True), ("lime", "external", True)],
)
def test_an_external_reference_is_selected_and_an_unreadable_lock_is_named(
    bench, driver, name, warned
):
    info = bench.open(driver, "relay", clock_source="external").info
    assert info.settings.clock_source == name
    assert any("cannot tell whether" in caution for caution in info.cautions) == warned


@pytest.mark.parametrize("driver", ["bladerf", "lime"])
def test_a_module_too_old_to_select_a_reference_names_the_version(bench, driver):
    old = "fault=no-clock-sources"
    assert "0.4.2 or LimeSuite 23.10" in refusal(
        bench, driver, "relay", old, clock_source="external"
    )
    assert bench.open(driver, "relay", old, clock_source="internal").info.driver == driver


def test_an_n320_that_cannot_reach_the_rate_gives_advice_that_works(bench):
    reason = refusal(bench, "n320", "relay")
    # 245.76 MHz divided by 250 and by 240.
    assert "983040 and 1024000 S/s" in reason
    assert "master_clock_rate=250e6" in reason
    bench.open("n320", "relay", "master_clock_rate=250e6")
    bench.open("n320", "source", sample_rate_hz=1024000)


def test_an_x310_reaches_every_carrier_of_the_70_cm_band_and_reports_the_true_one(bench):
    step_hz = 50e6 / 4095
    for carrier_hz in np.linspace(430e6, 440e6, 24).tolist():
        info = bench.open("x300", "relay", carrier_hz=carrier_hz).info
        assert info.settings.carrier_hz == pytest.approx(
            round(carrier_hz / step_hz) * step_hz, abs=0.01
        )
        assert not info.cautions
        bench.release()
    # Lower down, the same step is a large share of the search for pilots.
    assert "max_offset_ppm" in bench.open("x300", "relay", carrier_hz=145e6).info.cautions[0]


def test_a_bladerf_is_not_given_a_burst_that_cannot_reach_it_in_time(bench):
    source = bench.open("bladerf", "source")
    before = bench.status("source").bursts
    with pytest.raises(RadioFault) as caught, job(source):
        source.transmit(source.now() + 100, chips(1000))
    assert (caught.value.kind, bench.status("source").bursts) == ("late", before)


def test_a_stall_inside_a_bladerfs_driver_lets_out_one_buffer_and_is_reported(bench):
    source, relay = (
        bench.open("bladerf", "source", "fault=late-transmit"),
        bench.open("uhd", "relay"),
    )
    start = source.now() + 10_000
    with pytest.raises(RadioFault) as caught, job(source):
        source.transmit(start, chips(12_000))
    with job(relay):
        heard = relay.receive(start, 70_000)
    assert (caught.value.kind, np.sum(np.abs(heard) > 0.1)) == ("late", 2048)


# A bladeRF sends what is overdue, as the test above shows.
@pytest.mark.parametrize("driver", [driver for driver in TIMED if driver != "bladerf"])
def test_no_part_of_a_late_burst_radiates(bench, driver):
    # A driver that is not in the table spends its first job on a trial.
    source = bench.open(driver, "source", f"fault=late-transmit,at={1 + (driver == 'other')}")
    before, start = bench.status("source").bursts, source.now() + 10_000
    with pytest.raises(RadioFault) as caught, job(source):
        source.transmit(start, chips(12_000))
    assert (caught.value.kind, bench.status("source").bursts) == ("late", before)


def test_a_late_receive_on_an_x310_is_reported_within_milliseconds(bench):
    radio = bench.open("x300", "destination", "fault=late-receive")
    with job(radio):
        start = radio.now() + 10_000
        with pytest.raises(RadioFault) as caught:
            radio.receive(start, 1000)
        assert caught.value.kind == "late"
        assert radio.now() - start < 10_000


@pytest.mark.parametrize(("driver", "step_db"), [("lime", 0.6), ("bladerf", 1.0)])
def test_a_transmit_gain_that_rounds_up_is_taken_one_step_lower(bench, driver, step_db):
    for asked_db in np.arange(1, 4, 0.2).tolist():
        source = bench.open(driver, "source", tx_gain_db=asked_db)
        got_db = source.info.settings.tx_gain_db
        assert asked_db - step_db <= got_db <= asked_db + 0.01
        start = source.now() + 10_000
        with job(source):
            source.transmit(start, chips(10))
        assert bench.status("source").tx_gain_db == got_db
        bench.release()


def test_a_gap_that_limesuiteng_hides_inside_a_windows_last_read_fails_the_window(bench):
    radios = chain(bench, "limesuiteng", "fault=gap,at=2")
    assert_arrived(forward(*radios, chips(3000, 1)), chips(3000, 1))
    with pytest.raises(RadioFault, match="show a gap") as caught:
        forward(*radios, chips(3000, 2))
    assert caught.value.kind == "overflow"
    assert_arrived(forward(*radios, chips(3000, 3)), chips(3000, 3))


def test_limesuiteng_works_on_after_a_fault_that_its_status_never_forgets(bench):
    radios = chain(bench, "limesuiteng", "fault=late-transmit,at=2")
    assert_arrived(forward(*radios, chips(9000, 1)), chips(9000, 1))
    with pytest.raises(RadioFault, match="after its time"):
        forward(*radios, chips(9000, 2))
    # The relay's host stalled, and virtual time must catch up with it.
    with job(radios[2]):
        radios[2].receive(radios[1].now(), 100)
    assert_arrived(forward(*radios, chips(9000, 3)), chips(9000, 3))


@pytest.mark.parametrize("driver", ["uhd", "lime", "limesuiteng"])
def test_the_receivers_dc_offset_holds_from_window_to_window(bench, driver):
    radio = bench.open(driver, "destination")
    with job(radio):
        start = radio.now() + 10_000
        offsets = [radio.receive(start + 7000 * i, 2000).mean() for i in range(4)]
    # The noise leaves 0.00003 on each rail. The imitation's tracking loop moves it by 0.03.
    assert np.abs(np.diff(offsets)).max() < 0.001


@pytest.mark.parametrize("driver", ["limesuiteng", "pluto"])
def test_a_destinations_unused_transmitter_is_turned_down(bench, driver):
    bench.open(driver, "destination")
    assert bench.status("destination").tx_gain_db == -60


def test_every_transmit_channel_is_turned_down_whatever_becomes_of_another():
    def gain_range(_, channel):
        if channel == 0:
            raise RuntimeError("this slot has no transmitter")
        return SimpleNamespace(minimum=lambda: -12.0, maximum=lambda: 64.0)

    gains_db = {}
    turn_all_down(
        SimpleNamespace(
            getNumChannels=lambda _: 3,
            getGainRange=gain_range,
            setGain=lambda _, channel, gain_db: gains_db.update({channel: gain_db}),
        )
    )
    assert gains_db == {1: -12, 2: -12}


def test_a_hackrfs_level_follows_the_gain_that_it_reads_back(bench):
    relay, destination = bench.open("uhd", "relay"), bench.open("hackrf", "destination")
    for asked_db in range(18, 38):
        got_db = destination.set_rx_gain(asked_db)
        start, window = relay.now() + 10_000, destination.now() + 10_100
        with job(relay):
            relay.transmit(start, chips(1000))
        with job(destination):
            heard = destination.receive(window, 800)
        # The hop has a gain of 1 at 30 dB.
        true_db = 30 + 20 * np.log10(np.std(heard) / np.std(chips(1000)))
        assert abs(got_db - asked_db) <= 1
        assert true_db == pytest.approx(got_db, abs=0.5)


def test_a_hackrfs_stages_keep_to_their_steps_over_its_whole_range():
    for wanted_db in np.arange(0, 116.1, 0.5).tolist():
        stages = hackrf_stages(wanted_db)
        assert stages["LNA"] in range(0, 41, 8)
        assert stages["VGA"] in range(0, 63, 2)
        assert stages["AMP"] in (0, 14)
        assert abs(sum(stages.values()) - wanted_db) <= 1


def test_a_usrps_amplifier_is_on_before_a_bursts_first_sample(bench):
    assert_arrived(forward(*chain(bench, "uhd"), chips(40)), chips(40))


@pytest.mark.parametrize("driver", TIMED)
def test_pipelined_jobs_are_sample_exact_and_can_follow_each_other_closely(bench, driver):
    # The X310's synthesiser reaches this carrier exactly.
    source, relay, destination = chain(bench, driver, carrier_hz=900e6)
    first = source.now() + 10_000
    for number in range(3):
        bursts = {first: chips(9000, number), first + 30_000: chips(4000, 10 + number)}
        with job(source):
            for start, sent in bursts.items():
                source.transmit(start, sent)
        with job(relay):
            for start, sent in bursts.items():
                relay.transmit(start + DELAY, relay.receive(start, len(sent)))
        with job(destination):
            for start, sent in bursts.items():
                assert_arrived(destination.receive(start + DELAY, len(sent)), sent)
        first += 58_000


@pytest.mark.parametrize("driver", TIMED)
def test_a_rest_lets_virtual_time_pass_and_the_burst_at_its_end_is_on_time(bench, driver):
    source, relay, _ = chain(bench, driver, carrier_hz=900e6)
    start = source.now() + 10_000
    with job(source), job(relay):
        source.rest(start + DELAY)
        # Without the rest, this would wait until the air took the source for hung.
        relay.receive(start, 1000)
        source.transmit(start + DELAY, chips(1000))
        source.rest(start + 2 * DELAY)
        assert_arrived(relay.receive(start + DELAY, 1000), chips(1000))


def test_a_job_may_have_more_windows_than_a_usrps_queue_holds(bench):
    radio = bench.open("x300", "destination")
    with job(radio):
        start = radio.now() + 10_000
        windows = [radio.receive(start + 2000 * i, 100) for i in range(40)]
    assert len({window.tobytes() for window in windows}) == 40


def test_a_bladerf_names_the_padding_when_two_bursts_are_too_close(bench):
    source = bench.open("bladerf", "source")
    start = source.now() + 10_000
    with job(source):
        source.transmit(start, chips(100))
        source.transmit(start + 100 + 2400, chips(100))
        with pytest.raises(RadioFault, match="pads"):
            source.transmit(start + 100 + 2400 + 500, chips(100))


def test_a_bladerf_is_not_given_a_burst_so_early_that_its_transfers_time_out(bench):
    source = bench.open("bladerf", "source")
    before, start = bench.status("source").bursts, source.now() + 2_000_000
    with job(source):
        source.transmit(start, chips(20_000))
    assert bench.status("source").bursts == before + 1


@pytest.mark.parametrize(
    ("driver", "words"), [("uhd", "uhd-host"), ("lime", "limesuite-udev"), ("bladerf", "FPGA")]
)
def test_a_radio_that_is_not_found_names_what_it_needs_besides_its_driver(
    monkeypatch, driver, words
):
    # No real driver is asked: some would search the network.
    soapy = SimpleNamespace(
        KwargsFromString=lambda _: {"driver": driver},
        Device=SimpleNamespace(enumerate=lambda _: []),
    )
    monkeypatch.setattr("nodes.soapy.radio.load_binding", lambda: soapy)
    monkeypatch.setattr("nodes.soapy.radio.driver_versions", lambda *_: {})
    args = f"driver={driver}"
    with pytest.raises(RadioFault, match=f"no device matches.*{words}"):
        open_radio(RadioSettings(role="relay", carrier_hz=915e6, sample_rate_hz=1e6, args=args))
