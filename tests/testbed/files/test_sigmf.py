import json
import shutil
import tarfile

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.errors import InputError
from testbed.files.recordings import read_recording
from testbed.files.sigmf import write_recording

SAMPLES = (np.arange(100) / 100 * np.exp(1j * np.arange(100))).astype(np.complex64)


def pair(folder, data=None, captures=None, annotations=(), **fields):
    whole = {"datatype": "cf32_le", "sample_rate": 1e6, "version": "1.2.0"} | fields
    lists = {"captures": captures or [{"sample_start": 0}], "annotations": annotations}
    metadata = {name: [core(entry) for entry in entries] for name, entries in lists.items()}
    (folder / "r.sigmf-meta").write_text(json.dumps({"global": core(whole), **metadata}))
    (folder / "r.sigmf-data").write_bytes(SAMPLES.tobytes() if data is None else data)
    return folder / "r.sigmf-meta"


def core(fields):
    return {f"core:{name}": value for name, value in fields.items()}


def test_the_library_validates_and_reads_what_is_written(tmp_path):
    write_recording(tmp_path / "a.b", SAMPLES.astype(complex), 1e6, 915e6, 'Büro "2"')
    opened = sigmf.sigmffile.fromfile(str(tmp_path / "a.b.sigmf-meta"))
    opened.validate()
    np.testing.assert_array_equal(opened.read_samples(), SAMPLES)
    assert opened.get_global_field("core:description") == 'Büro "2"'
    assert opened.get_global_field("core:sample_rate") == 1e6
    assert opened.get_captures()[0]["core:frequency"] == 915e6


@pytest.mark.parametrize("name", ["a.b", "a.b.sigmf-meta", "a.b.sigmf-data"])
def test_a_pair_goes_by_either_name_or_their_stem(tmp_path, name):
    write_recording(tmp_path / "a.b", SAMPLES, 2e6, 915e6, "")
    recording = read_recording(tmp_path / name)
    np.testing.assert_array_equal(recording.samples, SAMPLES)
    assert recording.sample_rate_hz == 2e6


@pytest.mark.parametrize(
    ("datatype", "dtype"),
    {
        "cf32_be": ">f4",
        "cf64_le": "<f8",
        "ci32_le": "<i4",
        "ci16_le": "<i2",
        "ci16_be": ">i2",
        "cu16_le": "<u2",
        "ci8": "i1",
        "cu8": "u1",
        "rf32_le": "<f4",
    }.items(),
)
def test_every_sample_type_reads_as_in_the_library(tmp_path, datatype, dtype):
    path = pair(tmp_path, np.arange(-100, 100).astype(dtype).tobytes(), datatype=datatype)
    expected = sigmf.sigmffile.fromfile(str(path)).read_samples()
    np.testing.assert_array_equal(read_recording(path).samples, expected)


def test_the_librarys_archive_is_read(tmp_path):
    sigmf.sigmffile.fromfile(str(pair(tmp_path))).archive(str(tmp_path / "a.sigmf"))
    np.testing.assert_array_equal(read_recording(tmp_path / "a.sigmf").samples, SAMPLES)


@pytest.mark.parametrize(("kind", "end"), [("gztar", "gz"), ("xztar", "xz"), ("zip", "zip")])
def test_compressed_archives_are_read(tmp_path, kind, end):
    (tmp_path / "r").mkdir()
    pair(tmp_path / "r")
    made = shutil.make_archive(str(tmp_path / "a"), kind, tmp_path, "r")
    path = shutil.move(made, tmp_path / f"a.sigmf.{end}")
    np.testing.assert_array_equal(read_recording(path).samples, SAMPLES)


def test_a_dataset_with_its_own_name_header_and_trailer_is_read(tmp_path):
    path = pair(tmp_path, b"x", [{"header_bytes": 3}], dataset="take.bin", trailing_bytes=2)
    (tmp_path / "take.bin").write_bytes(b"abc" + SAMPLES.tobytes() + b"yz")
    np.testing.assert_array_equal(read_recording(path).samples, SAMPLES)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": SAMPLES.tobytes()[:-3]}, "cut short"),
        ({"annotations": [{"sample_start": 90, "sample_count": 20}]}, "cut short"),
        ({"data": np.array([0, np.nan], "c8").tobytes()}, "sample 1 is not a finite number"),
        ({"sha512": "0" * 128}, "does not match core:sha512"),
        ({"datatype": "float"}, "not a SigMF type"),
        ({"num_channels": 2}, "2 channels"),
        ({"sample_rate": -1}, "core:sample_rate"),
        ({"captures": [{"frequency": 1e9}, {"sample_start": 9, "frequency": 2e9}]}, "9.*retuned"),
        ({"captures": [{"sample_start": 0}, {"sample_start": 9, "global_index": 20}]}, "9.*gap"),
    ],
)
def test_unusable_recordings_say_why(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_recording(pair(tmp_path, **changes)).read(0, 2)


def test_a_recording_past_the_limit_is_refused(tmp_path):
    with pytest.raises(InputError, match="100 samples, and the limit is 99"):
        read_recording(pair(tmp_path), max_samples=99)


@pytest.mark.parametrize("missing", ["r.sigmf-meta", "r.sigmf-data"])
def test_the_missing_half_of_a_pair_is_named(tmp_path, missing):
    pair(tmp_path)
    (tmp_path / missing).unlink()
    with pytest.raises(InputError, match=missing):
        read_recording(tmp_path / "r")


@pytest.mark.parametrize("name", ["r.sigmf-meta", "a.sigmf", "a.sigmf.gz", "a.sigmf.zip"])
def test_damaged_files_are_read_or_refused_cleanly(tmp_path, name):
    (tmp_path / "r").mkdir()
    pair(tmp_path / "r")
    pair(tmp_path)
    for archive, mode in (("a.sigmf", "w"), ("a.sigmf.gz", "w:gz")):
        with tarfile.open(tmp_path / archive, mode, format=tarfile.USTAR_FORMAT) as tar:
            tar.add(tmp_path / "r", "r")
    shutil.move(
        shutil.make_archive(f"{tmp_path}/z", "zip", tmp_path, "r"), tmp_path / "a.sigmf.zip"
    )
    whole = (tmp_path / name).read_bytes().rstrip(b"\0")

    @settings(max_examples=150)
    @given(st.integers(0, len(whole)), st.sampled_from([0, 1, 10**6]), st.binary(max_size=2))
    def check(position, removed, added):
        (tmp_path / name).write_bytes(whole[:position] + added + whole[position + removed :])
        try:
            assert np.isfinite(read_recording(tmp_path / name).samples).all()
        except InputError as error:
            assert name in str(error)

    check()


@pytest.mark.parametrize("name", ["r.xyz", "r"])
def test_a_file_is_never_swapped_for_a_pair_of_the_same_stem(tmp_path, name):
    pair(tmp_path)
    (tmp_path / name).write_bytes((2 * SAMPLES).tobytes())
    with pytest.raises(InputError):
        read_recording(tmp_path / name)
