"""Recordings as labs have them: other forms, faults that mislead, and lengths past the memory."""

import json
import re
import tracemalloc

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import signal

from nodes.errors import InputError
from testbed.files.sigmf import write_recording
from testbed.recordings import detection, measure_files
from testbed.recordings.constellation import constellation
from testbed.recordings.measure import NoSignal, fit_capture, measure
from testbed.recordings.measure_files import MeasureOptions
from tests.testbed.files.recording_forms import FORMS, RATE_HZ, rails, save_sigmf
from tests.testbed.recordings.test_measure import PACKET, noise, ratio_db, tone

SYMBOLS = np.random.default_rng(5).permutation(np.resize([1, 1j, -1, -1j], 256))
PERIOD = signal.resample(SYMBOLS, 1024)


@pytest.fixture(autouse=True)
def quick_search(monkeypatch):
    """These signals are strong, so the search need not spend its time on looking for weak ones."""
    monkeypatch.setattr(detection, "_LAG_WORK", 2**16)
    monkeypatch.setattr(detection, "SHORTLIST_WORK", 2**16)


@pytest.fixture
def measured(tmp_path):
    write_recording(tmp_path / "ref", PERIOD, RATE_HZ, 915e6, "")

    def run(name, reference="ref", progress=None, **options):
        return measure_files.measure_files(
            tmp_path / name, tmp_path / reference, MeasureOptions(**options), progress=progress
        )

    return run


def looped(snr_db=10, count=8192, seed=0):
    wanted = np.resize(np.roll(PERIOD, 100), count) * tone(400, count)
    return 0.2 * (wanted + noise(count, seed) * 10 ** (-snr_db / 20))


@pytest.mark.parametrize("name", FORMS)
def test_a_rooftop_link_measures_the_same_in_every_form(shared, tmp_path, measured, name):
    folder = shared / "data/powder"
    for part, source in (("rx", "bes-to-smt"), ("tx", "reference")):
        samples = np.fromfile(folder / f"{source}.sigmf-data", "<c8")
        (tmp_path / part).mkdir()
        FORMS[name](tmp_path / part / name, samples * np.float32(0.9 / np.abs(samples).max()))
    found = measured(f"rx/{name}", f"tx/{name}", sample_rate_hz=RATE_HZ)
    expected = json.loads((folder / "expected.json").read_text())["bes-to-smt"]
    assert found.sinr_db == pytest.approx(expected["sinr_db"], abs=0.05)
    assert not any("clipped" in warning or "lost" in warning for warning in found.warnings)


def test_the_flag_describes_only_the_files_that_need_it(tmp_path, measured):
    for name in ("rx.bin", "rx.cs16", "misnamed.cfile"):
        rails(looped(), "<i2").tofile(tmp_path / name)
    for name in ("tx.bin", "tx.cfile"):
        rails(PERIOD, "<f4").tofile(tmp_path / name)
    for files, options in (
        (("rx.bin", "tx.cfile"), {"datatype": "cs16"}),
        (("rx.cs16", "tx.bin"), {"datatype": "cf32"}),
        (("misnamed.cfile", "ref"), {"datatype": "ci16_le"}),
        (("rx.bin", "tx.bin"), {"datatype": "sc16", "reference_datatype": "cf32"}),
    ):
        found = measured(*files, sample_rate_hz=RATE_HZ, **options)
        assert (found.sinr_db, found.cfo_hz) == pytest.approx((10, 400), abs=0.3)
    with pytest.raises(InputError, match="--sample-rate-hz"):
        measured("rx.cs16", "tx.cfile")
    assert "reference's 250000 S/s is assumed" in measured("rx.cs16").assumptions[-1]


def test_rates_that_disagree_are_both_named(tmp_path, measured):
    data = rails(looped(), "<f4").tobytes()
    save_sigmf(tmp_path / "rx.sigmf-meta", data, [{"sample_rate": 2e6}], sample_rate=None)
    with pytest.raises(InputError, match=r"2000000 S/s, but .*ref.* 250000"):
        measured("rx")
    with pytest.raises(InputError, match="2000000 S/s, but --sample-rate-hz has 250000"):
        measured("rx", sample_rate_hz=RATE_HZ)
    rails(PERIOD, "<f4").tofile(tmp_path / "tx_1Msps.cf32")
    with pytest.raises(InputError, match=r"2000000 S/s, but .*1Msps.cf32 has 1000000"):
        measured("rx", "tx_1Msps.cf32", sample_rate_hz=2e6)


def test_a_gap_is_refused_and_either_side_of_it_can_be_measured(tmp_path, measured):
    data = rails(np.delete(looped(), slice(4000, 4250)), "<f4").tobytes()
    stamps = [(0, "00.000000"), (4000, "00.017000")]
    captures = [{"sample_start": n, "datetime": f"2024-01-01T00:00:{t}Z"} for n, t in stamps]
    save_sigmf(tmp_path / "rx.sigmf-meta", data, captures, sample_rate=None)
    with pytest.raises(InputError, match=r"sample 4000.* gap .* 250 samples.*--samples 0:4000"):
        measured("rx")
    assert measured("rx", stop_sample=4000).sinr_db == pytest.approx(10, abs=0.3)
    after = measured("rx", first_sample=4000)
    assert (after.sinr_db, after.delay_samples) == pytest.approx((10, 874), abs=0.3)


@pytest.mark.parametrize(
    ("name", "bits", "shift"),
    [("a.cs16", 12, 0), ("a.cs16", 12, 4), ("a.cs16", 14, 0), ("a.cfile", 12, 0), ("a.cs8", 8, 0)],
)
def test_clipping_is_noticed_at_any_converters_range(tmp_path, measured, name, bits, shift):
    for gain, clipped in ((2, False), (4.5, True)):
        codes = np.round(looped(30).view(float) * gain * 2 ** (bits - 1))
        codes = np.clip(codes, -(2 ** (bits - 1)), 2 ** (bits - 1) - 1) * 2**shift
        codes.astype({"a.cs16": "<i2", "a.cs8": "i1"}.get(name, "<f4")).tofile(tmp_path / name)
        assert ["clipped" in warning for warning in measured(name).warnings] == [True] * clipped


def test_a_noiseless_square_wave_is_not_clipped():
    square = np.repeat(SYMBOLS * (1 + 1j), 4)
    assert measure(np.tile(square, 4), square, RATE_HZ).warnings == ()


def test_unsigned_samples_that_are_read_as_signed_are_warned_of(tmp_path, measured):
    rails(looped(), "u1").tofile(tmp_path / "rx.cs8")
    assert "its type is cu8" in measured("rx.cs8").warnings[0]


@pytest.mark.parametrize(
    ("snr_db", "losses"),
    [(10, {6000: 75}), (0, {2500: 188}), (20, {4000: 1}), (10, {1500: 900, 5000: 30})],
)
def test_lost_samples_are_counted_and_placed(snr_db, losses):
    capture = looped(snr_db, 9500)
    for sample, count in losses.items():
        capture = np.delete(capture, slice(sample, sample + count))
    (warning,) = measure(capture, PERIOD, RATE_HZ).warnings
    found = [(int(at), int(n)) for n, at in re.findall(r"(\d+) near sample (\d+)", warning)]
    assert warning.startswith("Samples were lost:")
    assert [n for _, n in found] == list(losses.values())
    assert [at for at, _ in found] == pytest.approx(list(losses), abs=20)


def test_samples_lost_inside_a_single_burst_are_noticed():
    capture = np.delete(np.pad(PACKET, 3000), slice(4200, 4260))
    (warning,) = measure(capture + 0.1 * noise(capture.size), PACKET, RATE_HZ).warnings
    assert re.match(r"Samples were lost: 60 near sample (419|420)\d", warning)


@pytest.mark.parametrize("other", ["an equal echo", "a pause", "a phase step"])
def test_other_faults_are_not_called_lost_samples(other):
    capture = {
        "an equal echo": looped(20) + np.roll(looped(20, seed=1), 40),
        "a pause": np.r_[np.zeros(900), PERIOD, np.zeros(700), PERIOD, np.zeros(3000)],
        "a phase step": looped(20) * np.where(np.arange(8192) < 6000, 1, 1j),
    }[other]
    warnings = measure(capture + 0.01 * noise(capture.size), PERIOD, RATE_HZ).warnings
    assert not any("lost" in warning for warning in warnings)


def long_noise(count):
    return np.random.default_rng(7).standard_normal(2 * count, np.float32).view(np.complex64)


@pytest.mark.parametrize("start", [0, 2**20 - 500, 1_200_000 - 1024], ids=["first", "edge", "last"])
def test_a_burst_in_a_long_recording_has_the_figures_of_a_whole_fit(tmp_path, measured, start):
    wanted, rest = np.zeros(1_200_000, np.complex64), long_noise(1_200_000) + 3
    wanted[start : start + 1024] = 5 * PERIOD * tone(-61e3, 1024)
    (wanted + rest).tofile(tmp_path / "rx.cfile")
    steps = []
    found = measured("rx.cfile", progress=lambda done, total: steps.append(done / total))
    assert found.sinr_db == pytest.approx(ratio_db(wanted, rest), abs=0.2)
    assert found.burst_sinr_db == pytest.approx(10 * np.log10(25 / 2), abs=0.4)
    assert found.delay_samples == pytest.approx(start, abs=0.1)
    assert (found.span_samples, found.warnings) == ((0, 1_200_000), ())
    assert len(steps) == 5
    assert steps[-1] == 1


def test_a_long_recording_tells_of_a_second_burst_or_of_none(tmp_path, measured):
    capture = long_noise(1_200_000)
    capture.tofile(tmp_path / "rx.cfile")
    with pytest.raises(NoSignal):
        measured("rx.cfile")
    capture[5000:6024] += PERIOD
    capture[900_000:901_024] += 4 * PERIOD
    capture.tofile(tmp_path / "rx.cfile")
    found = measured("rx.cfile")
    assert round(found.delay_samples) == 900_000
    assert "also starts at sample 5000" in found.warnings[0]


def test_a_loop_that_is_too_long_for_one_fit_names_its_part(tmp_path, measured, monkeypatch):
    monkeypatch.setattr(measure_files, "_MAX_FITTED_SAMPLES", 2**20)
    rails(looped(count=1_100_000), "<i2").tofile(tmp_path / "rx.cs16")
    found = measured("rx.cs16")
    assert (found.sinr_db, found.delay_samples) == pytest.approx((10, 100), abs=0.05)
    assert "samples {} to {} alone".format(*found.span_samples) in found.warnings[0]


def test_the_memory_does_not_hold_a_long_recording(tmp_path, measured):
    with (tmp_path / "rx.cfile").open("wb") as file:
        file.seek(8 * 2**25)  # 256 MiB of silence, which takes no room on disk
        file.write(np.pad(PERIOD, 3000).astype("<c8").tobytes())
    tracemalloc.start()
    try:
        assert measured("rx.cfile").delay_samples == pytest.approx(2**25 + 3000, abs=0.01)
        assert tracemalloc.get_traced_memory()[1] < 64 * 2**20
    finally:
        tracemalloc.stop()


def test_the_constellation_has_the_symbols_that_were_sent():
    found = fit_capture(looped(25), PERIOD, RATE_HZ)
    points = constellation(found.capture, found.fitted, found.burst)
    assert points.samples_per_symbol == pytest.approx(4, abs=0.001)
    assert np.median(np.abs(points.received**4 - 1)) < 0.4


def test_a_waveform_without_symbols_is_drawn_as_samples():
    waveform = signal.resample(noise(512), 1024)
    found = fit_capture(np.tile(waveform, 4) + 0.1 * noise(4096, 1), waveform, RATE_HZ)
    assert constellation(found.capture, found.fitted, found.burst).samples_per_symbol is None


def test_the_command_takes_raw_files_says_what_it_assumed_and_draws(cli, tmp_path):
    rails(looped(), "u1").tofile(tmp_path / "$x^.bin")
    rails(PERIOD, "<f4").tofile(tmp_path / "tx.cfile")
    flags = "--datatype cu8 --sample-rate-hz 250e3 --samples 1000: --plot found.png --json"
    done = cli("measure", "$x^.bin", "--reference", "tx.cfile", *flags.split())
    found = json.loads(done.stdout)
    assert found["sinr_db"] == pytest.approx(10, abs=0.3)
    assert found["span_samples"] == [1000, 8192]
    assert found["assumptions"][0] in done.stderr
    assert imread(tmp_path / "found.png").std() > 0.05
