"""Every form of recording gives the samples that were saved in it."""

import gzip
import io
import json
import tarfile
import wave
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.errors import InputError
from testbed.files.raw_iq import format_in_name
from testbed.files.recordings import open_recording, read_recording
from testbed.files.samples import sample_type
from testbed.files.sigmf import write_recording
from tests.testbed.files.recording_forms import FORMS, RATE_HZ, save_sigmf
from tests.testbed.files.test_channel_forms import matlab_73

SAMPLES = (np.arange(200) / 220 * np.exp(1j * np.arange(200))).astype(np.complex64)


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_its_samples_whole_and_in_parts(tmp_path, name):
    FORMS[name](tmp_path / name, SAMPLES)
    recording = read_recording(tmp_path / name)
    step = 2**-7 if "8" in name else 2**-15
    np.testing.assert_allclose(recording.samples, SAMPLES, atol=step)
    np.testing.assert_array_equal(recording.read(17, 40), recording.samples[17:40], strict=True)
    assert recording.is_complex
    assert recording.sample_rate_hz in (None, RATE_HZ)


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "gqrx_20240101_120000_915000000_2400000_fc.raw": ("cf32_le", 2.4e6, 915e6),
        "g001_433.92M_250k.cu8": ("cu8", 250e3, 433.92e6),
        "RTL-SDR-20240101_120000-433_92MHz-2_4MSps-1MHz.complex16s": ("ci8", 2.4e6, 433.92e6),
        "HackRF_20240101_120000Z_915000kHz_IQ.wav": (None, None, 915e6),
        "rx_2.4GHz_20Msps.sc16": ("ci16_le", 20e6, 2.4e9),
        "rx_20240101_500ksps_fc32.dat": ("cf32_le", 500e3, None),
        "RX.CS16_BE": ("ci16_be", None, None),
        "rx.ci16_le": ("ci16_le", None, None),
        "rx_2_4Msps.cs8": ("ci8", None, None),
        "2_4Msps.cs8": ("ci8", None, None),
        "433_92MHz.cu8": ("cu8", None, None),
        "rx_2412_5MHz.cs16": ("ci16_le", None, None),
        "915MHz_250000sps.cs16": ("ci16_le", 250e3, 915e6),
        "qpsk_4sps.cf32": ("cf32_le", None, None),
        "915MHz_16sps_2Msps.cf32": ("cf32_le", 2e6, 915e6),
        "bw20MHz.cf32": ("cf32_le", None, None),
        "2.4GHz_BW_20MHz.cf32": ("cf32_le", None, 2.4e9),
        "rx_2p4Msps_1MHz_915MHz.cs8": ("ci8", None, None),
        "cs16_to_cf32.bin": (None, None, None),
        "from_cs16.cf32": ("cf32_le", None, None),
        "complex_signal.dat": (None, None, None),
        "usrp_samples.dat": (None, None, None),
    }.items(),
)
def test_a_name_gives_only_what_it_leaves_no_doubt_of(tmp_path, name, expected):
    datatype, rate_hz, carrier_hz = format_in_name(tmp_path / name)
    assert (datatype and datatype.name, rate_hz, carrier_hz) == expected


def test_what_a_name_gives_is_said_and_an_unknown_type_is_asked_for(tmp_path):
    for name in ("rx_1Msps.cfile", "rx.iq"):
        SAMPLES.tofile(tmp_path / name)
    (note,) = open_recording(tmp_path / "rx_1Msps.cfile").assumptions
    assert "cf32_le and the rate 1000000 S/s" in note
    with pytest.raises(InputError, match="--datatype"):
        open_recording(tmp_path / "rx.iq")
    stated = sample_type("cf32")
    np.testing.assert_array_equal(open_recording(tmp_path / "rx.iq", stated).samples, SAMPLES)


@pytest.mark.parametrize("name", ["link.cfile", "link.npy", "link.wav"])
def test_a_file_beside_a_pair_of_the_same_stem_is_itself(tmp_path, name):
    write_recording(tmp_path / "link", -SAMPLES, RATE_HZ, 0, "")
    FORMS[next(n for n in FORMS if n.endswith(name[4:]))](tmp_path / name, SAMPLES)
    np.testing.assert_allclose(read_recording(tmp_path / name).samples, SAMPLES, atol=0.01)


def test_data_that_its_metadata_does_not_describe_is_refused(tmp_path):
    save_sigmf(tmp_path / "r.sigmf-meta", SAMPLES.tobytes(), dataset="other.bin")
    (tmp_path / "other.bin").write_bytes(SAMPLES.tobytes())
    with pytest.raises(InputError, match=r"describes 'other\.bin', not this file"):
        open_recording(tmp_path / "r.sigmf-data")
    assert open_recording(tmp_path / "other.bin", sample_type("cf32")).count == 200


def test_one_of_several_variables_is_named_after_a_colon(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"tx": -SAMPLES, "run": {"rx": SAMPLES}, "Fs": 2e6})
    with pytest.raises(InputError, match=r"'run.rx' \(1x200 complex\).*'a.mat:tx'"):
        open_recording(tmp_path / "a.mat")
    recording = read_recording(tmp_path / "a.mat:run.rx")
    np.testing.assert_array_equal(recording.samples, SAMPLES)
    assert recording.sample_rate_hz == 2e6


def test_a_matlab_73_vector_is_read(tmp_path):
    (tmp_path / "a.mat").write_bytes(matlab_73({"rx": SAMPLES[None]}))
    np.testing.assert_array_equal(read_recording(tmp_path / "a.mat").samples, SAMPLES)


def stamped(*times):
    return [{"sample_start": 100 * i, "datetime": f"2024-01-01T{t}"} for i, t in enumerate(times)]


@pytest.mark.parametrize(
    ("captures", "message"),
    [
        (stamped("00:00:00.000000Z", "00:00:00.000400Z"), None),
        (stamped("00:00:00.000Z", "00:00:00.001Z"), None),
        (stamped("00:00:00Z", "00:00:00Z"), None),
        (stamped("00:00:00Z", "01:00:00+01:00"), None),
        (stamped("00:00:00.000000Z", "00:00:00.000440Z"), "sample 100.* gap of .* 10 samples"),
        (stamped("00:00:00.000000000Z", "00:00:00.000404000Z"), "sample 100.* gap"),
        (stamped("00:00:00Z", "00:00:05Z"), "gap of 5 s"),
        ([{"frequency": 9e8}, {"sample_start": 9}, {"sample_start": 50, "frequency": 9e8}], None),
        ([{"frequency": 9e8}, {"sample_start": 9}, {"sample_start": 50, "frequency": 8e8}], "50"),
        ([{"sample_rate": 2e6}], "rates 250000 and 2000000"),
    ],
    ids=range(10),
)
def test_captures_are_refused_only_where_they_show_a_break(tmp_path, captures, message):
    path = tmp_path / "r.sigmf-meta"
    save_sigmf(path, SAMPLES.tobytes(), captures=captures)
    if message is None:
        assert read_recording(path).count == SAMPLES.size
    else:
        with pytest.raises(InputError, match=message):
            read_recording(path)


@pytest.mark.parametrize("kind", ["member", "extended header", "zip"])
def test_a_small_archive_that_claims_gigabytes_is_refused_from_its_headers(tmp_path, kind):
    path = tmp_path / "a.sigmf.gz"
    if kind == "zip":
        with zipfile.ZipFile(path := tmp_path / "a.sigmf.zip", "w") as archive:
            archive.writestr("r.sigmf-meta", json.dumps({"global": {"core:datatype": "cf32"}}))
            archive.writestr("r.sigmf-data", b"")
            archive.getinfo("r.sigmf-data").file_size = 2**30
    else:
        entry = tarfile.TarInfo("r.sigmf-data")
        entry.size, entry.type = 2**32, tarfile.REGTYPE if kind == "member" else tarfile.XHDTYPE
        path.write_bytes(gzip.compress(entry.tobuf(tarfile.USTAR_FORMAT) + bytes(2048)))
    with pytest.raises(InputError, match="unpacks to more than the limit of 512 MiB"):
        open_recording(path)


def four_channels():
    file = io.BytesIO()
    with wave.open(file, "wb") as sound:
        sound.setparams((4, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(800))
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.wav", four_channels(), "4 channels"),
        ("a.wav", four_channels()[:-100], "cut short"),
        ("a.cf32.gz", gzip.compress(bytes(80)), "Unpack it"),
        ("a.cf32", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.cfile", b"\t\7\2\0\4strt\5\0\0\0\xab\t\7\2\0\7rx_rate", "File Meta Sink"),
        ("a.mat", b"1 2 3", "not a MATLAB"),
    ],
    ids=range(6),
)
def test_other_files_are_refused_with_their_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_recording(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["a.cfile", "16.wav", "24.wav", "a.npy", "a.mat", "a.npz", "wrapped.sigmf-meta"]
)
def test_damaged_files_are_read_or_refused_cleanly(tmp_path, name):
    FORMS[name](tmp_path / name, SAMPLES[:40])
    whole = (tmp_path / name).read_bytes()

    @settings(max_examples=100)
    @given(st.integers(0, 260), st.sampled_from([0, 1, 1, 4, 10**6]), st.binary(max_size=4))
    def check(position, removed, added):
        (tmp_path / name).write_bytes(whole[:position] + added + whole[position + removed :])
        try:
            assert np.isfinite(read_recording(tmp_path / name).samples).all()
        except InputError as error:
            assert name.split(".")[0] in str(error)

    check()
