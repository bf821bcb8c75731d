"""One capture at a time, with faults whose sizes are known from how they were made."""

import numpy as np
import pytest
from scipy.special import erfc

from nodes.dsp.modulation import BITS, symbols
from nodes.dsp.reception import measure_burst
from nodes.dsp.sounding import estimate_slots
from nodes.dsp.survey import find_pilot, measure_silence
from nodes.dsp.waveform import check_waveform, payload, reference_of
from nodes.errors import InputError
from nodes.messages import Block, Expected, Sought
from tests.room import chirp, gaussian

SIZE = 4096 + 64
N = np.arange(SIZE)
WANTED, OTHER = Expected("wanted", 2048, 32, 0.011, 0), Expected("other", 2048, 32, -0.007, 0)
CAUSES = ("image", "echo", "compression", "settling", "phase_noise")


def turn(frequency, count=SIZE):
    return np.exp(2j * np.pi * frequency * np.arange(count))


def sent(source=WANTED, count=SIZE):
    period = np.roll(reference_of(source).samples, round(source.delay))
    return np.resize(period, count) * turn(source.frequency, count)


def captured(signal, seed=0):
    """With noise of power 1 per symbol, all scaled by 0.001."""
    noise = 2**0.5 * gaussian(np.random.default_rng(seed), signal.size)
    return (0.001 * (signal + noise)).astype(np.complex64)


def measured(signal, seed=0, sources=(WANTED,), carriers=()):
    return measure_burst(captured(signal, seed), sources, True, carriers)


def sinr_db(found):
    return 10 * np.log10(found.powers[0] / (found.noise + sum(found.powers[1:])))


def textbook_ber(modulation, snr):
    """Exact for Gray-coded square QAM (Cho and Yoon, IEEE Trans. Commun. 50(7), 2002)."""
    if modulation == "bpsk":
        return erfc(snr**0.5) / 2
    width, total = BITS[modulation] // 2, 0.0
    side = 2**width
    for k in range(width):
        i = np.arange(side - side // 2 ** (k + 1))
        weights = (-1.0) ** (i * 2**k // side) * (2**k - np.floor(i * 2**k / side + 0.5))
        total += weights @ erfc((2 * i + 1) * np.sqrt(1.5 * snr / (side**2 - 1))) / side
    return total / width


@pytest.mark.parametrize(
    ("modulation", "snr_db"), [("bpsk", 1), ("qpsk", 5), ("16qam", 4), ("16qam", 13), ("64qam", 18)]
)
def test_ber_and_evm_are_those_of_theory(modulation, snr_db):
    snr, bursts = 10 ** (snr_db / 10), []
    for seed in range(15):
        source = Expected(f"burst{seed}", 2048, 32, 0.011, 0, modulation)
        bursts.append(measured(snr**0.5 * sent(source), seed, [source]))
    assert {each.bits for each in bursts} == {2048 * BITS[modulation]}
    ber = np.mean([each.bit_errors / each.bits for each in bursts])
    assert ber == pytest.approx(textbook_ber(modulation, snr), rel=0.07)
    assert np.mean([each.evm for each in bursts]) == pytest.approx(snr**-0.5, rel=0.02)


@pytest.mark.parametrize("modulation", BITS)
def test_a_constellation_has_all_its_points_and_unit_power(modulation):
    points = np.unique(symbols("any", 4000, modulation))
    assert points.size == 2 ** BITS[modulation]
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1, rel=1e-5)


def distorted(cause):
    x = sent()
    walk = np.cumsum(np.random.default_rng(5).normal(size=SIZE)) * 0.006
    return {
        "image": x + 0.1 * x.conj() * turn(2 * 0.004),
        "echo": x + 0.1j * np.roll(x, 3),
        "compression": x / (1 + np.abs(x / 0.7) ** 4) ** 0.25,
        "settling": x * np.exp(0.7j * np.exp(-N / 300) * np.cos(N / 250)),
        "phase_noise": x * np.exp(1j * walk),
    }[cause]


@pytest.mark.parametrize("cause", CAUSES)
def test_a_distortion_counts_against_the_sinr_and_is_told_from_the_others(cause):
    found = measured(20 * distorted(cause) + 5 * sent(OTHER), 1, [WANTED, OTHER], [-0.02, 0.004])
    added = 1 - 1e-6 / found.noise
    assert added > 0.5
    assert (found.hit_share, found.steady) == (0, (True, True))
    shares = {name: getattr(found.distortions, name).share for name in CAUSES}
    assert shares.pop(cause) == pytest.approx(added, rel=0.2)
    assert max(shares.values()) < 0.1


def test_an_image_is_placed_at_the_carrier_that_mirrors_it():
    found = measured(20 * distorted("image"), carriers=[-0.02, 0.004])
    assert found.distortions.image.power == pytest.approx(0.01, rel=0.15)
    assert found.images[1] > 20 * max(found.images[0], found.images[2])


def test_clean_bursts_show_no_distortion_no_tone_and_no_hit():
    for seed in range(25):
        found = measured(5 * sent() + 9 * sent(OTHER), seed, [WANTED, OTHER], [0.011, 0.02])
        assert max(getattr(found.distortions, name).sigma for name in CAUSES) < 5
        assert (found.hit_share, found.tones, found.steady) == (0, (0, 0), (True, True))


@pytest.mark.parametrize("snr", [0.1, 100, 1e4])
@pytest.mark.parametrize("start", [np.exp(0.52j), np.exp(-1.2j), 0.2])
def test_a_burst_that_settles_is_kept_whole(snr, start):
    found = measured(snr**0.5 * sent() * (1 + (start - 1) * np.exp(-N / 500)))
    assert (found.steady, found.hit_share) == ((True,), 0)


def test_a_drifting_frequency_is_followed():
    found = measured(10 * sent() * turn(150e-6) * np.exp(1j * np.pi * 1e-9 * N**2))
    assert sinr_db(found) == pytest.approx(20, abs=0.25)


@pytest.mark.parametrize("snr", [0.3, 100])
@pytest.mark.parametrize(
    ("first", "length", "power"), [(-900, 2000, 200), (1200, 2000, 8), (3000, 150, 2000)]
)
def test_an_outside_burst_is_left_out_of_the_data(snr, first, length, power):
    found = measured(snr**0.5 * sent() + chirp(SIZE, first, length, power))
    assert sinr_db(found) == pytest.approx(10 * np.log10(snr), abs=0.6)
    assert 0 < found.hit_share < (min(length, length + first) + 500) / SIZE
    assert found.bits == pytest.approx(4096 * (1 - found.hit_share), rel=0.03)
    assert found.evm == pytest.approx(snr**-0.5, rel=0.08)


def test_interference_that_never_lets_up_counts_as_noise():
    found = measured(10 * sent() + (2 * 9) ** 0.5 * gaussian(np.random.default_rng(7), SIZE))
    assert sinr_db(found) == pytest.approx(10, abs=0.3)


def test_only_a_tone_at_a_radios_carrier_is_kept_out_of_the_data():
    signal = 10 * sent() + 3 * turn(0.00401)
    found = measured(signal, carriers=[0.004, -0.02])
    assert sinr_db(found) == pytest.approx(20, abs=0.3)
    assert found.tones == pytest.approx((9e-6, 0), rel=0.1)
    assert sinr_db(measured(signal, carriers=[-0.02])) == pytest.approx(10, abs=0.3)


def test_the_spectrum_is_on_the_scale_of_the_noise_per_symbol():
    spectrum = np.array(measured(10 * sent()).spectrum) / 1e-6
    assert spectrum[:6].mean() == pytest.approx(1, rel=0.15)
    assert spectrum[26:39].mean() == pytest.approx(101, rel=0.15)


TONES = 3 * turn(0.0012, 6144) + 2 * turn(0.0015, 6144) + 10 * turn(-0.03, 6144)


@pytest.mark.parametrize(
    ("extra", "tones", "hit"),
    [
        (np.zeros(6144), False, False),
        (TONES, True, False),
        (chirp(6144, 500, 4000, 200), False, True),
        (TONES + chirp(6144, 3000, 2000, 200), True, True),
        (14 * turn(0.1, 6144) * (np.arange(6144) < 2000), False, True),
    ],
)
def test_the_noise_floor_leaves_out_carriers_and_outside_bursts(extra, tones, hit):
    found = measure_silence(captured(extra + 40))
    assert 10 * np.log10(found.noise / 1e-6) == pytest.approx(0, abs=0.35)
    assert (bool(found.tones), bool(found.hit_share)) == (tones, hit)
    assert found.dc == pytest.approx(0.04, rel=0.02)
    if tones:
        assert found.tones[0].frequency == pytest.approx(-0.03, abs=2e-5)
        assert found.tones[0].power == pytest.approx(100e-6, rel=0.05)


def heard_pilot(change):
    pilot = np.resize(np.roll(payload("pilot", 512).samples, 32), 1088)
    capture = captured(np.pad(change(30 * pilot, turn(0.02, 1088)), 500))
    return find_pilot(capture, Sought("pilot", 512, 0, 2088, 0.02, 0.001))


def test_a_pilot_tells_the_senders_image_from_the_listeners():
    sender = heard_pilot(lambda x, lo: (x + 0.05 * x.conj()) * lo)
    listener = heard_pilot(lambda x, lo: x * lo + 0.05 * (x * lo).conj())
    for found, other in (
        (sender.sender_image, sender.listener_image),
        (listener.listener_image, listener.sender_image),
    ):
        assert found.power == pytest.approx(0.0025, rel=0.15)
        assert other.sigma < 5


def test_a_pilot_with_lost_samples_or_an_outside_burst_is_marked():
    assert not heard_pilot(lambda x, lo: x * lo).disturbed
    assert heard_pilot(lambda x, lo: np.delete(x * lo, range(800, 875))).disturbed
    assert heard_pilot(lambda x, lo: x * lo + chirp(1088, 700, 2000, 200)).disturbed


def test_each_slot_is_timed_by_itself_and_freed_of_carriers():
    source, late = Expected("pilot", 128, 0, 0.02, 0), (0, 1, -75, 0)
    pilot = np.resize(reference_of(source).samples, 4 * 288)
    slots = [np.roll(np.resize(pilot, 1280), n)[288 * i :][:288] for i, n in enumerate(late)]
    signal = 10 * np.concatenate(slots) * turn(0.02, 1152) + 30 * turn(0.005, 1152)
    found = estimate_slots(captured(signal), Block(source, (16, 304, 592, 880)), [0.005, 0.0051])
    assert [match.late for match in found.matches] == pytest.approx(late, abs=0.06)
    assert found.matches[0].power == pytest.approx(100e-6, rel=0.05)
    assert found.matches[0].noise == pytest.approx(1e-6, rel=0.3)


def ofdm(count, used=36):
    """Symbols of 64 carriers, each after a cyclic prefix of 16 samples."""
    carriers = np.fft.ifftshift(np.pad(np.ones(used), (64 - used) // 2))
    bodies = np.fft.ifft(np.sign(gaussian(np.random.default_rng(3), count, 64).real) * carriers)
    return np.c_[bodies[:, -16:], bodies].ravel().astype(np.complex64)


@pytest.mark.parametrize("samples", [ofdm(50), ofdm(3), np.pad(ofdm(15), (0, 2400))])
def test_a_users_waveform_measures_at_its_power_over_the_same_noise(samples):
    check_waveform(samples, 2048, -18)
    source = Expected("any", 2048, 32, 0.011, 0, "qpsk", (1e4 * samples).tobytes())
    looped = np.resize(samples, 4096)
    assert abs(np.vdot(reference_of(source).samples, looped)) ** 2 > 0.99 * 4096 * np.sum(
        np.abs(looped) ** 2
    )
    found = measured(10 * sent(source), sources=[source])
    assert sinr_db(found) == pytest.approx(20, abs=0.25)
    assert found.evm == pytest.approx(0.1, rel=0.05)
    assert (found.bits, found.constellation, found.steady) == (0, (), (True,))


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (ofdm(60), "loop.data_symbols to 2400"),
        (ofdm(20, used=52), "Resample"),
        (np.ones(100, np.complex64), "constant"),
        (np.zeros(100, np.complex64), "constant"),
        (ofdm(1)[:8], "at least 16"),
        (ofdm(2) * np.float32("nan"), "finite"),
        (np.pad(ofdm(2), (0, 3900)), "source_level_dbfs"),
    ],
)
def test_a_waveform_that_cannot_be_sent_is_refused_with_the_fix(samples, words):
    with pytest.raises(InputError, match=words):
        check_waveform(samples, 2048, -12)
