"""Calibration, sounding and data in a room whose radios go wrong without saying so."""

import contextlib

import numpy as np
import pytest

from testbed.control.bench import BurstFailed
from testbed.control.hidden_faults import ClockSlipped
from testbed.control.sinr import fallen_silent
from testbed.control.sounding import plan_frames
from testbed.runs.records import Estimate
from tests.room import NOISE, Room, chirp, gaussian

F = np.array([[9 + 2j, 4 - 6j], [-3 + 8j, 7 + 3j], [6 - 7j, -2 + 8j]])
G = np.array([3 - 2j, 1 + 4j, -3 - 2j])
RELAYS = ("relay1", "relay2", "relay3")


def ready(F=F, g=G, **settings):
    room = Room(F, g, **settings)
    room.calibrate()
    room.sound()
    return room


def never(samples):
    return 0 * samples


def late(samples):
    return np.r_[0, samples]


def cut(samples):
    return samples[: samples.size * 6 // 10]


def losing(at, count=75):
    return lambda samples: np.r_[samples[:at], samples[at + count :], samples[:count]]


def filled(first, count=300):
    return lambda x: x * ((np.arange(x.size) < first) | (np.arange(x.size) >= first + count))


def on_call(number, fault):
    """The fault strikes only that burst or window, counted from 0."""
    calls = iter(range(1000))
    return lambda samples: fault(samples) if next(calls) == number else samples


def failure_of(step):
    with pytest.raises(BurstFailed) as raised:
        step()
    return raised.value.failure.kind, raised.value.failure.node


def assert_measures_the_best(room, within_db=0.4):
    room.sound()
    reception = room.measure()
    assert reception.sinr_db == pytest.approx(room.best_sinr_db(), abs=within_db)
    return reception


@pytest.fixture(scope="module")
def still_room():
    return ready()


@pytest.fixture
def room(still_room):
    still_room.sound()
    yield still_room
    for radio in still_room.radios.values():
        radio.sending = radio.receiving = None


@pytest.mark.parametrize("step", ["sound", "measure"])
@pytest.mark.parametrize(
    ("node", "side", "fault", "kind"),
    [
        *((relay, "sending", never, "missing") for relay in RELAYS),
        *((relay, "sending", late, "samples-lost") for relay in RELAYS),
        ("source1", "sending", never, "missing"),
        ("source2", "sending", never, "missing"),
        ("relay2", "receiving", losing(0), "samples-lost"),
        ("relay3", "receiving", losing(2040, 9), "samples-lost"),
        ("destination", "receiving", losing(2040), "samples-lost"),
        ("destination", "receiving", filled(1000), "samples-lost"),
    ],
)
def test_a_hidden_fault_is_named_and_the_next_try_is_good(room, step, node, side, fault, kind):
    setattr(room.radios[node], side, on_call(0, fault))
    assert failure_of(getattr(room, step)) == (kind, node)
    assert_measures_the_best(room)


@pytest.mark.parametrize("step", ["sound", "measure"])
@pytest.mark.parametrize("node", ["source1", "relay2"])
def test_a_burst_cut_short_gives_no_number(room, step, node):
    room.radios[node].sending = cut
    assert failure_of(getattr(room, step))[0] in ("missing", "samples-lost")


@pytest.mark.parametrize("source", ["source1", "source2"])
@pytest.mark.parametrize("count", [800, 2800])
def test_a_gap_in_the_data_gives_no_number_however_little_is_left(room, source, count):
    room.radios[source].sending = filled(700, count)
    assert failure_of(lambda: room.measure(np.array([0.05, 0, 0])))[0] == "missing"


@pytest.mark.parametrize(
    ("node", "at", "count"),
    [("relay2", 0, 128), ("relay2", 0, 256), ("destination", 0, 256), ("destination", 2040, 1024)],
)
def test_a_loss_of_whole_pilot_periods_is_found_in_a_faint_burst(node, at, count):
    room = ready(F / 3, G / 6)
    room.radios[node].receiving = losing(at, count)
    assert failure_of(room.measure)[0] in ("samples-lost", "missing")


@pytest.mark.parametrize("count", [256, 512])
def test_pilots_in_each_others_slots_give_no_paths(count):
    room = ready(g=G * [1, 0.3, 3])
    room.radios["destination"].receiving = losing(0, count)
    assert failure_of(room.sound)[0] in ("samples-lost", "missing")


def test_a_slot_that_a_relay_did_not_hear_leaves_its_received_power_right():
    room = ready()
    room.radios["relay1"].receiving = lambda x: np.r_[gaussian(room.random, 250), x[250:]]
    with contextlib.suppress(BurstFailed):
        room.sound()
    heard = room.calibration.memory.paths["source1", "relay1"].heard
    assert heard == pytest.approx(abs(F[0, 0]) ** 2, rel=0.15)


def test_amplifiers_that_warm_up_are_no_lost_samples():
    room = ready()
    for radio in room.radios.values():
        radio.sending = lambda x: x * (1 - 0.8 * np.exp(-np.arange(x.size) / 400))
    room.sound()
    assert room.measure().sinr_db > 0


def test_a_source_that_is_a_sample_late_does_no_harm(room):
    room.radios["source1"].sending = late
    assert_measures_the_best(room)


def test_a_relay_without_a_gain_cannot_spoil_the_data(room):
    anchor = max(RELAYS, key=lambda relay: room.calibration.path_snr("source2", relay))
    idle = next(relay for relay in RELAYS if relay != anchor)
    gains = room.best_gains() * [relay != idle for relay in RELAYS]
    before = room.measure(gains).sinr_db
    room.radios[idle].sending = never
    assert room.measure(gains).sinr_db == pytest.approx(before, abs=0.4)


@pytest.mark.parametrize("released", [False, True])
def test_relays_that_cancel_are_an_outage_whatever_the_estimate_promised(released):
    room = ready(np.full((2, 1), 3.0), np.full(2, 3.0), released=released)
    gains = np.exp(-1j * np.angle(room.sounding.paths[:, 0])) / 12
    assert room.measure(gains).sinr_db > 2
    room.radios["relay2"].sending = np.negative
    gains[1] *= abs(room.sounding.paths[0, 0] / room.sounding.paths[1, 0])
    assert failure_of(lambda: room.measure(gains)) == ("weak", None)


def test_bad_gains_measure_as_badly_as_the_model_says(room):
    gains = 0.05 * gaussian(np.random.default_rng(2), 3)
    signal, interference = np.abs(gains @ room.sounding.paths) ** 2
    model_db = 10 * np.log10(signal / (interference + 1 + np.sum(np.abs(gains * G) ** 2)))
    assert model_db < room.best_sinr_db() - 8
    assert room.measure(gains).sinr_db == pytest.approx(model_db, abs=1)


def test_poor_pilots_never_make_a_good_burst_missing():
    room = ready(F / 3, G / 3, pilot_symbols=16, sounding_power_db=-15)
    for _ in range(15):
        room.sound()
        assert room.measure().sinr_db < room.best_sinr_db() + 0.5


def test_noise_in_short_faint_slots_is_no_moved_pilot():
    room = ready(F / 3, G / 3, pilot_symbols=16, sounding_power_db=-25)
    for _ in range(150):
        room.sound()


def test_links_that_fade_are_no_fault():
    random, room = np.random.default_rng(4), ready()
    room.set_channels(F, G * [1, 0.15, 1])
    room.calibrate()
    for _ in range(15):
        for step in (room.sound, room.measure):
            # What 27 ms do at about 3 Hz.
            first_hop = 0.94 * room.F + 3 * gaussian(random, 3, 2)
            room.set_channels(first_hop, 0.94 * room.g + 1.3 * gaussian(random, 3))
            try:
                step()
            except BurstFailed as error:
                assert error.failure.kind == "clipped"


@pytest.mark.parametrize("node", ["relay1", "destination"])
def test_an_outside_burst_in_the_data_is_left_out_and_recorded(room, node):
    room.radios[node].receiving = lambda x: x + chirp(x.size, 1000, 2000, 200)
    reception = room.measure()
    assert reception.sinr_db == pytest.approx(room.best_sinr_db(), abs=0.5)
    assert reception.evidence.hit_share == pytest.approx(0.55, abs=0.1)


def test_too_long_an_outside_burst_is_a_reason_to_send_again(room):
    room.radios["destination"].receiving = lambda x: x + chirp(x.size, 0, 3200, 200)
    assert failure_of(room.measure) == failure_of(room.sound) == ("interference", None)


def test_the_weaker_part_of_an_outside_burst_does_not_pass_for_noise(room):
    room.radios["destination"].receiving = lambda x: (
        x + chirp(x.size, 0, 2000, 300) + chirp(x.size, 2000, 2160, 10)
    )
    assert failure_of(room.measure) == ("interference", None)


def test_what_an_outside_burst_clips_is_not_blamed_on_the_gain(room):
    room.radios["destination"].receiving = lambda x: x + chirp(x.size, 0, 500, 1e4)
    assert failure_of(room.measure) == failure_of(room.sound) == ("interference", None)


def test_a_gain_that_is_too_high_is(room):
    room.radios["destination"].receiving = lambda x: 12 * x
    assert failure_of(room.measure) == failure_of(room.sound) == ("clipped", "destination")


def test_a_pilot_slot_that_was_hit_is_left_out(room):
    before = np.abs(room.sounding.paths)
    room.radios["destination"].receiving = lambda x: x + chirp(x.size, 0, 500, 200)
    sounding = room.sound()
    assert sounding.evidence.hit_slots == 2
    assert np.abs(sounding.paths) == pytest.approx(before, rel=0.1)


def test_an_outside_burst_behind_a_weak_second_hop_is_not_taken_for_a_source():
    room = ready(g=G * [1, 0.07, 1])
    room.sound()
    room.radios["relay2"].receiving = lambda x: x + chirp(x.size, 0, x.size, 100)
    assert room.sound().heard == pytest.approx(np.abs(F) ** 2, rel=0.15)
    room.radios["relay2"].receiving = lambda x: 1.5 * x
    assert room.sound().heard[1] == pytest.approx(np.abs(1.5 * F[1]) ** 2, rel=0.15)


# Each radio's first burst or window is a probe of the level, and its second is the survey.
@pytest.mark.parametrize(
    ("node", "side", "number", "fault"),
    [
        ("relay1", "sending", 1, late),
        ("relay2", "sending", 1, never),
        ("source1", "sending", 0, never),
        ("source1", "sending", 1, never),
        ("source2", "sending", 1, never),
        ("relay2", "receiving", 1, losing(100)),
        ("relay2", "receiving", 1, losing(11_000)),
        ("relay3", "receiving", 1, lambda x: x + chirp(x.size, 1000, 2000, 200)),
        ("destination", "receiving", 1, losing(10_500)),
        ("destination", "receiving", 1, filled(0, 6144)),
        ("relay1", "receiving", 1, filled(2000, 2040)),
    ],
)
def test_calibration_outvotes_a_fault(node, side, number, fault):
    room = Room(F, G)
    right = room.calibrate().nodes
    setattr(room.radios[node], side, on_call(number, fault))
    nodes = room.calibrate().nodes
    for relay in RELAYS:
        assert nodes[relay].delay_samples == pytest.approx(right[relay].delay_samples, abs=0.1)
    assert_measures_the_best(room)


@pytest.mark.parametrize("node", ["relay1", "destination"])
@pytest.mark.parametrize("count", [300, 9000, 12_000, 14_000, 100_000])
def test_a_filled_gap_of_any_length_leaves_the_noise_floor_right(node, count):
    room = Room(F, G)
    room.calibrate()
    room.radios[node].receiving = on_call(1, filled(0, count))
    found = room.calibrate().nodes[node]
    assert found.noise_dbfs - found.rx_gain_db == pytest.approx(10 * np.log10(NOISE), abs=0.4)


def test_short_frames_hold_one_source_each_and_give_the_same_paths():
    room = ready()
    whole = np.abs(room.sounding.paths)
    assert len(plan_frames(room.bench, room.calibration, 0)) == 1
    for _ in range(5):
        room.bench.margins.forwarded_pilots(late=True)
    frames = plan_frames(room.bench, room.calibration, 0)
    assert [[*frame.transmission.sends] for frame in frames] == [["source1"], ["source2"]]
    assert np.abs(room.sound().paths) == pytest.approx(whole, rel=0.07)


def test_one_survey_is_enough_when_it_repeats_the_last_delays():
    room = Room(F, G)
    assert [room.calibrate().nodes["destination"].evidence.surveys for _ in range(2)] == [2, 1]


def test_idle_carriers_are_named_and_cost_nothing():
    room = Room(4 * F, 4 * G)
    for name in ("source2", "relay1"):
        room.radios[name].idle_carrier = 0.02
    nodes = room.calibrate().nodes
    for listener, sender in (("relay3", "source2"), ("destination", "relay1")):
        (carrier,) = nodes[listener].evidence.carriers
        due = abs(0.02 * room.links[sender, listener]) ** 2
        assert (carrier.sender, carrier.power) == (sender, pytest.approx(due, rel=0.15))
    assert "relay1" in assert_measures_the_best(room, 0.5).evidence.carriers


@pytest.mark.parametrize("image", [0.01, 0.2])
def test_images_that_beat_are_no_outside_burst(image):
    room = Room(30 * F, 30 * G, ppm=1)
    for radio in room.radios.values():
        radio.sending = radio.receiving = lambda x: x + image * x.conj()
    assert room.calibrate().nodes["destination"].evidence.surveys == 2
    for _ in range(4):
        assert room.sound().evidence.hit_slots == 0
        assert room.measure().evidence.distortions.image.share > 0.6


def test_a_converter_too_coarse_to_show_the_noise_has_no_gaps():
    room = Room(30 * F, 30 * G)
    for radio in room.radios.values():
        radio.receiving = lambda x: 12 * np.round(x / 12)
    room.calibrate()
    room.sound()
    assert room.measure().sinr_db > 25


def test_a_links_evidence_names_the_radio_that_compresses():
    room = Room(3 * F, 3 * G)
    room.radios["relay2"].sending = lambda x: x / (1 + np.abs(x / 0.3) ** 4) ** 0.25
    nodes = room.calibrate().nodes
    terms = [nodes[r].evidence.links["destination"].distortions.compression for r in RELAYS]
    assert [term.sigma > 5 for term in terms] == [False, True, False]


def test_a_frequency_that_drifts_after_calibration_is_followed():
    room = ready(ppm=0.5)
    before = np.abs(room.sounding.paths)
    for _ in range(6):
        room.time += 1000
        room.radios["source1"].error += 100 / 915e6
        room.radios["source1"].origin -= room.time * 100 / 915e6
        assert np.abs(room.sound().paths) == pytest.approx(before, rel=0.07)
    assert_measures_the_best(room)


def test_gains_leave_headroom_once_links_have_faded():
    room = Room(F, G)
    still = room.calibrate().nodes["relay1"].rx_gain_db
    room.radios["relay2"].receiving = on_call(0, lambda x: 0.7 * x)
    room.calibrate()
    assert room.calibrate().nodes["relay1"].rx_gain_db == pytest.approx(still - 7, abs=1)


def test_a_destination_without_timestamps_is_found_and_its_slips_are_no_outage():
    room = Room(F, G, timed=False)
    destination = room.radios["destination"]
    destination.lag, destination.error = 20_000, 80e-6
    room.calibrate()
    assert_measures_the_best(room)
    for lost in (40, 5000):
        destination.origin -= lost
        destination.lag -= lost
        assert failure_of(room.measure) == ("samples-lost", "destination")
        room.calibrate()
        assert_measures_the_best(room)


@pytest.mark.parametrize("modulation", ["bpsk", "64qam"])
def test_the_modulation_reaches_both_ends(modulation):
    room = ready(4 * F, 4 * G, modulation=modulation)
    reception = assert_measures_the_best(room)
    assert reception.bits == 2048 * {"bpsk": 1, "64qam": 6}[modulation]
    assert reception.bit_errors < reception.bits / 100


def test_a_users_waveform_reaches_both_ends():
    room = ready(waveform=chirp(1000, 0, 1000, 9.0).astype(np.complex64).tobytes())
    assert assert_measures_the_best(room).bits == 0


def test_without_markers_a_silent_relay_is_told_from_one_that_faded_or_turned():
    room = ready(released=True)

    def after(factor):
        room.set_channels(F, G * [1, factor, 1])
        sounding = room.sound()
        return Estimate(F=sounding.paths, g=np.ones(3), path_variance=sounding.variance)

    first, gains = after(1), np.ones(3)
    assert fallen_silent(room.bench, first, after(-0.2), gains) is None
    assert fallen_silent(room.bench, first, after(0), gains).node == "relay2"
    assert fallen_silent(room.bench, first, after(0), gains * [1, 0, 1]) is None


@pytest.mark.parametrize("lost", [5, 75, 200])
def test_a_slip_of_a_destination_without_timestamps_is_followed_without_calibrating(lost):
    room = ready(timed=False)
    destination = room.radios["destination"]
    destination.origin -= lost
    with pytest.raises(ClockSlipped) as raised:
        room.sound()
    assert raised.value.samples == lost
    room.calibration.memory.slipped += lost
    assert_measures_the_best(room)
