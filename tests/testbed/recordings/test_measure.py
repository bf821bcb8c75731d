"""Signals here are made with scipy's resampler and known noise, not with the code under test."""

import json

import numpy as np
import pytest
from scipy import signal

from nodes.errors import InputError
from testbed.files.recordings import read_recording
from testbed.files.sigmf import write_recording
from testbed.recordings.measure import NoSignal, measure
from testbed.recordings.measure_files import measure_files

RATE_HZ = 250e3
PREAMBLE = np.tile([1, -1], 32)


def packet(seed, symbols=448):
    """Silence, a preamble that is two tones, and QPSK, at four samples a symbol. It has no mean."""
    data = np.random.default_rng(seed).permutation(np.resize([1, 1j, -1, -1j], symbols))
    silence = np.zeros(symbols // 8)
    return signal.resample_poly(np.concatenate([silence, PREAMBLE, data, np.zeros(16)]), 4, 1)


PACKET = packet(0)
SHORT = signal.resample(np.random.default_rng(1).permutation(np.resize([1, 1j, -1, -1j], 64)), 128)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j] / np.sqrt(2)


def tone(hz, count):
    return np.exp(2j * np.pi * hz / RATE_HZ * np.arange(count))


def sent(reference, count, delay, cfo_hz, looped, stretch=0.0):
    period = reference if looped else np.pad(reference, (0, 1000))
    fine = signal.resample(period, period.size * 64)
    time = (np.arange(count) - delay) * (1 + stretch)
    samples = np.interp(time * 64, np.arange(fine.size), fine, period=fine.size)
    if not looped:
        samples[(time < -400) | (time > reference.size + 400)] = 0
    return samples * tone(cfo_hz, count)


def ratio_db(wanted, rest):
    return 10 * np.log10(np.mean(np.abs(wanted) ** 2) / np.var(rest))


@pytest.mark.parametrize(
    ("reference", "count", "delay", "cfo_hz", "looped", "snr_db", "stretch"),
    [
        (PACKET, 8192, 1234.4, 69e3, True, -15, 0),
        (PACKET, 8192, 0.0, -69e3, True, 30, 0),
        (PACKET, 1200, 900.3, 500, True, 10, 0),
        (PACKET, 2400, 30.5, -1800, False, -10, 0),
        (PACKET, 6000, -700.25, 40, False, 20, 0),
        (PACKET, 6000, 4500.7, 40, False, 20, 0),
        (PACKET, 150_000, 112_345.6, 18e3, False, -10, 0),
        (PACKET, 150_000, 345.6, 18e3, True, 30, 20e-6),
        (SHORT, 9000, 40.5, 5e3, True, -12, 0),
        (SHORT, 9000, 4000.5, 5e3, False, 10, 0),
    ],
    ids=[
        "weak",
        "strong",
        "shorter than a period",
        "once, closely cut",
        "start missed",
        "end missed",
        "far into a long recording",
        "clocks drift apart",
        "short period, too weak alone",
        "short burst",
    ],
)
def test_a_planted_signal_is_measured(reference, count, delay, cfo_hz, looped, snr_db, stretch):
    wanted = sent(reference, count, delay, cfo_hz, looped, stretch)
    rest = noise(count) * np.std(reference) * 10 ** (-snr_db / 20) + 0.5j
    found = measure((wanted + rest) * 1e-4, reference, RATE_HZ)
    assert found.looped == looped
    # What a fit that is told the true delay and frequency makes of the same noise.
    gain = 1 + np.vdot(wanted, rest - rest.mean()) / np.vdot(wanted, wanted)
    assert found.sinr_db == pytest.approx(ratio_db(gain * wanted, rest), abs=0.1)
    assert found.delay_samples == pytest.approx(delay, abs=0.02 if snr_db > 15 else 0.25)
    seen = count if looped else min(count, reference.size)
    assert found.cfo_hz == pytest.approx(cfo_hz, abs=0.1 * RATE_HZ / seen)
    assert found.warnings == ()


def test_a_burst_also_has_the_sinr_of_its_own_samples():
    wanted, rest = sent(PACKET, 30_000, 9000, 100, False), noise(30_000) * 0.1
    found = measure(wanted + rest, PACKET, RATE_HZ)
    assert found.burst_sinr_db == pytest.approx(ratio_db(PACKET, rest), abs=0.2)


def test_a_recording_of_the_reference_itself_has_a_finite_figure():
    found = measure(SHORT, SHORT, RATE_HZ)
    assert 100 < found.sinr_db < 140
    assert abs(found.delay_samples) < 1e-3


def test_a_chirp_with_no_offset_gets_its_true_delay():
    chirp = np.exp(-1j * np.pi * 25 * np.arange(139) * np.arange(1, 140) / 139)
    found = measure(sent(chirp, 5000, 20, 0, True) + 0.3 * noise(5000), chirp, RATE_HZ)
    assert found.delay_samples == pytest.approx(20, abs=0.05)


def test_a_far_stronger_spur_does_not_hide_the_signal():
    wanted, rest = sent(PACKET, 8192, 500.5, 3e3, True), noise(8192) + 30 * tone(81e3, 8192)
    found = measure(wanted + rest, PACKET, RATE_HZ)
    assert found.sinr_db == pytest.approx(ratio_db(wanted, rest), abs=0.5)


ABSENT = {
    "white noise": noise(8192),
    "coloured noise": signal.lfilter(*signal.butter(6, 0.05), noise(8192)),
    "impulses": noise(8192) * np.random.default_rng(2).standard_cauchy(8192),
    "a spur": tone(1234, 8192) + 1e-3 * noise(8192),
    "DC": np.ones(8192),
    "silence": np.zeros(8192),
    "the same preamble with other data": np.resize(packet(1), 8192) + 0.01 * noise(8192),
    "a stranger's preamble alone": np.pad(packet(1)[:500], (7692, 0)) + 1e-3 * noise(8192),
}


@pytest.mark.parametrize("reference", [PACKET, SHORT], ids=["packet", "short"])
@pytest.mark.parametrize("capture", ABSENT.values(), ids=ABSENT)
def test_anything_else_is_no_signal(capture, reference):
    with pytest.raises(NoSignal):
        measure(capture, reference, RATE_HZ)


def test_a_wandering_phase_is_warned_of():
    wander = np.exp(1j * np.cumsum(np.random.default_rng(3).normal(size=40_000)) * 0.004)
    capture = sent(PACKET, 40_000, 10, 100, True) * wander + 0.03 * noise(40_000)
    (warning,) = measure(capture, PACKET, RATE_HZ).warnings
    assert "phase or level changes" in warning


def test_a_second_copy_is_warned_of():
    copies = sum(sent(PACKET, 30_000, delay, 100, False) for delay in (1000, 20_000))
    (warning,) = measure(copies + 0.1 * noise(30_000), PACKET, RATE_HZ).warnings
    assert "also starts at sample" in warning


@pytest.mark.parametrize("cfo_hz", [0, 30e3])
def test_a_references_own_mean_counts_as_error_once_dc_is_removed(cfo_hz):
    count = 3 * PACKET.size
    reference, rest = PACKET + 0.1, 0.01 * noise(count)
    capture = sent(reference, count, 100, 0, True) + rest
    found = measure((capture - capture.mean()) * tone(cfo_hz, count), reference, RATE_HZ)
    power = np.mean(np.abs(PACKET) ** 2)
    assert found.sinr_db == pytest.approx(10 * np.log10(power / (0.1**2 + 0.01**2)), abs=0.2)
    assert found.dc_free_sinr_db == pytest.approx(ratio_db(PACKET, rest), abs=0.2)
    assert "mean of its own" in found.warnings[0]


@pytest.mark.parametrize("reference", [np.zeros(99), np.ones(99), tone(9e3, 999), PACKET[300:310]])
def test_a_reference_that_cannot_be_found_is_bad_input(reference):
    with pytest.raises(InputError, match="The reference"):
        measure(noise(999), reference, RATE_HZ)


@pytest.mark.slow
def test_the_interval_covers_the_true_sinr_in_coloured_interference():
    covered = 0
    for seed in range(200):
        wanted = sent(PACKET, 2400, 30.5, 1800, False)
        rest = 2 * signal.resample(noise(600, seed), 2400)
        low, high = measure(wanted + rest, PACKET, RATE_HZ).ci95_db
        covered += low < 10 * np.log10(np.mean(np.abs(wanted) ** 2) / 4) < high
    assert 180 <= covered <= 198


def links(shared):
    folder = shared / "data/powder"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        yield folder / name, folder / "reference", expected


def assert_agrees(found, expected, cfo_hz=0.0):
    assert found.sinr_db == pytest.approx(expected["sinr_db"], abs=0.05)
    assert found.delay_samples == pytest.approx(expected["delay_samples"], abs=0.02)
    assert found.cfo_hz == pytest.approx(expected["cfo_hz"] + cfo_hz, abs=0.5)
    assert found.looped


@pytest.mark.slow
def test_rooftop_links_agree_with_an_independent_fit(shared):
    for path, reference, expected in links(shared):
        assert_agrees(measure_files(path, reference), expected)


@pytest.mark.slow
def test_rooftop_links_agree_at_offsets_of_up_to_20_ppm(shared):
    offsets_hz = np.linspace(-69_100, 69_100, 21)
    for (path, reference, expected), cfo_hz in zip(links(shared), offsets_hz, strict=True):
        capture = read_recording(path).samples
        shifted = (capture - capture.mean()) * tone(cfo_hz, capture.size)
        found = measure(shifted, read_recording(reference).samples, RATE_HZ)
        assert_agrees(found, expected, cfo_hz)


@pytest.mark.slow
def test_rooftop_links_do_not_hold_another_waveform(shared):
    for path, reference, _ in links(shared):
        with pytest.raises(NoSignal):
            measure(read_recording(path).samples, read_recording(reference).samples[::-1], RATE_HZ)


@pytest.fixture
def save(tmp_path):
    write_recording(tmp_path / "ref", PACKET, RATE_HZ, 915e6, "")
    return lambda samples, rate_hz=RATE_HZ: write_recording(
        tmp_path / "rx", samples, rate_hz, 1, ""
    )


def test_the_command_measures_an_8_bit_recording_and_warns_of_clipping(cli, tmp_path, save):
    wanted, rest = sent(PACKET, 8192, 77.7, -9e3, True), noise(8192)
    rails = np.clip(np.round((wanted + rest).view(float) * 48 + 127.5), 0, 255)
    rails.astype(np.uint8).tofile(tmp_path / "rx.sigmf-data")
    whole = {"core:datatype": "cu8", "core:sample_rate": RATE_HZ}
    (tmp_path / "rx.sigmf-meta").write_text(json.dumps({"global": whole}))
    done = cli("measure", "rx.sigmf-meta", "--reference", "ref", "--json")
    found = json.loads(done.stdout)
    assert found["sinr_db"] == pytest.approx(ratio_db(wanted, rest), abs=0.3)
    assert found["delay_samples"] == pytest.approx(77.7, abs=0.1)
    assert found["cfo_hz"] == pytest.approx(-9e3, abs=2)
    assert "full scale" in done.stderr
    assert "SINR per sample" in cli("measure", "rx", "--reference", "ref").stdout


def test_the_command_says_no_signal_and_exits_1(cli, save):
    save(noise(8192))
    done = cli("measure", "rx", "--reference", "ref", "--json", status=1)
    assert json.loads(done.stdout)["sinr_db"] is None
    assert "no signal" in done.stderr


def test_different_sample_rates_are_bad_input(tmp_path, save):
    save(PACKET, 1e6)
    with pytest.raises(InputError, match=r"1000000 S/s, but .* 250000"):
        measure_files(tmp_path / "rx", tmp_path / "ref")
