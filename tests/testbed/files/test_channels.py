import io
import pickle
import shutil
import subprocess
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.errors import InputError
from testbed.files.channels import read_channels
from testbed.files.text import MAX_TEXT_BYTES


def channels(rounds=2, relays=3, sources=4):
    random = np.random.default_rng(1)
    shape = (rounds, relays, sources + 1)
    links = np.round(random.normal(size=shape) + 1j * random.normal(size=shape), 4)
    return links[:, :, 1:], links[:, :, 0]


F, G = channels()


def table(F=F, g=G):
    rows = [["round", "from", "to", "re", "im"]]
    for (r, m, k), x in np.ndenumerate(F):
        rows.append([r, f"source{k + 1}", f"relay{m + 1}", x.real, x.imag])
    for (r, m), x in np.ndenumerate(g):
        rows.append([r, f"relay{m + 1}", "destination", x.real, x.imag])
    return [[str(cell) for cell in row] for row in rows]


def joined(rows, separator=","):
    return "".join(separator.join(row) + "\n" for row in rows)


CSV = joined(table())


def packed(kind, **arrays):
    file = io.BytesIO()
    if kind == "npz":
        np.savez(file, **arrays)
    else:
        scipy.io.savemat(file, arrays, do_compression=kind == "v7.mat")
    return file.getvalue()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("channels")

    def read(content, suffix="csv"):
        path = folder / f"trace.{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_channels(path)

    return read


def assert_same(found, F=F, g=G):
    for got, expected in zip(found, (F, g), strict=True):
        np.testing.assert_array_equal(got, expected.astype(np.complex128), strict=True)


@pytest.mark.parametrize("kind", ["npz", "mat", "v7.mat"])
def test_arrays_are_read_and_other_variables_ignored(read, kind):
    extra = np.array([{"a": 1}, "text"], dtype=object)
    assert_same(read(packed(kind, notes=extra, F=F, gains=np.ones(3), g=G), kind))


@pytest.mark.parametrize("kind", ["npz", "mat"])
@pytest.mark.parametrize("dtype", [np.int8, np.uint16, np.int64, np.float32, np.complex64])
def test_real_and_integer_arrays_become_complex(read, kind, dtype):
    F, g = np.arange(24).reshape(2, 3, 4).astype(dtype), np.arange(6).reshape(2, 3).astype(dtype)
    assert_same(read(packed(kind, F=F, g=g), kind), F, g)


@pytest.mark.parametrize(
    ("full", "F_shape", "g_shape"),
    [
        ((1, 3, 2), (3, 2), (3,)),
        ((1, 3, 2), (3, 2), (3, 1)),
        ((1, 3, 3), (3, 3), (1, 3)),
        ((1, 3, 2), (1, 3, 2), (3, 1)),
        ((4, 3, 1), (4, 3), (4, 3)),
        ((3, 3, 1), (3, 3), (3, 3)),
        ((4, 1, 2), (4, 1, 2), (1, 4)),
        ((4, 1, 1), (4, 1, 1), (4, 1)),
        ((1, 3, 1), (3,), (3,)),
        ((1, 3, 1), (1, 3), (1, 3)),
        ((1, 3, 1), (3, 1), (1, 3)),
        ((1, 3, 1), (3, 1), (3,)),
        ((1, 1, 3), (1, 3), (1, 1)),
        ((1, 1, 3), (3, 1), ()),
        ((1, 1, 1), (), ()),
    ],
)
def test_axes_of_length_one_may_be_dropped(read, full, F_shape, g_shape):
    F, g = channels(*full)
    assert_same(read(packed("npz", F=F.reshape(F_shape), g=g.reshape(g_shape)), "npz"), F, g)


@pytest.mark.parametrize(
    ("F_shape", "g_shape", "message"),
    [
        ((3, 1), (3, 1), "one round of 3 relays or 3 rounds of one relay"),
        ((2, 3), (3,), "swapped"),
        ((5, 2, 3), (5, 3), "swapped"),
        ((3, 2, 5), (3, 5), "swapped"),
        ((5, 3, 2), (3, 5), "swapped"),
        ((5, 3), (3, 5), "swapped"),
        ((5, 3, 2), (3,), "do not fit"),
        ((5, 3, 2), (4, 3), "do not fit"),
        ((2, 5, 3, 2), (5, 3), "do not fit"),
        ((0, 3, 2), (0, 3), "must not be empty"),
        ((129, 2), (129,), "129 relays; the limit is 128"),
        ((2, 17), (2,), "17 sources; the limit is 16"),
    ],
)
def test_shapes_that_are_ambiguous_or_do_not_fit_are_refused(read, F_shape, g_shape, message):
    with pytest.raises(InputError, match=message):
        read(packed("npz", F=np.ones(F_shape), g=np.ones(g_shape)), "npz")


@pytest.mark.parametrize("kind", ["npz", "mat"])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinite"), (1e99, "1e")])
def test_a_bad_value_is_named_by_its_link_and_round(read, kind, value, word):
    bad = F.copy()
    bad[1, 2, 0] = value
    with pytest.raises(InputError, match=f"F is {word}.* source1 to relay3 in round 1"):
        read(packed(kind, F=bad, g=G), kind)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(read, tmp_path):
    trap = Trap(tmp_path / "sprung")
    for content in (packed("npz", F=np.array([trap]), g=G), pickle.dumps(trap)):
        with pytest.raises(InputError, match="pickle"):
            read(content, "npz")
    assert not trap.path.exists()


def test_a_huge_array_is_refused_from_its_header_alone(read):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name in ("F.npy", "g.npy"):
            with archive.open(name, "w") as member:
                header = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 128, 16)}
                np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(InputError, match="the limit is 33554432 values"):
        read(file.getvalue(), "npz")


def test_a_huge_text_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("w") as file:
        file.write(CSV)
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="128 MiB"):
        read_channels(tmp_path / "big.csv")


@pytest.mark.parametrize(
    ("content", "suffix", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(512, b"\0") + b"\x89HDF", "mat", "cut short"),
        (packed("mat", H=F, g=G), "mat", "no array named F; the file holds 'H' .*F=H, g=g"),
        (packed("mat", F="text", g=G), "mat", "F holds char"),
        (packed("mat", F=F, g=G)[:-20], "mat", "cut short"),
        (packed("npz", F=F, g=G)[:-20], "npz", "cut short"),
        (packed("npz", F=F, g=G), "xlsx", "Save the sheet as CSV"),
        (b"", "csv", "empty"),
    ],
    ids=range(7),
)
def test_unusable_files_say_why(read, content, suffix, message):
    with pytest.raises(InputError, match=message):
        read(content, suffix)


def test_what_octave_saves_is_read_in_every_format(tmp_path, require):
    require(shutil.which("octave-cli"), "Octave is not installed")
    cases = {
        "full": "F = reshape(1:24, 2, 3, 4) * (1 + 0.5i); g = int16([1 2 3; 4 5 6]);",
        "one": "F = single([1 2; 3 4; 5 6]); g = [1i; 2; 3];",
        "scalar": "F = [1 2]; g = 3i;",
    }
    formats = ["-text", "-v6", "-v7"]
    script = "note = 'x'; s.a = {1, 'b'};" + "".join(
        case + "".join(f"save('{flag}', '{name}{flag}.mat');" for flag in formats)
        for name, case in cases.items()
    )
    script += "save('-v4', 'scalar-v4.mat', 'F', 'g'); save('-binary', 'own.mat', 'F', 'g');"
    subprocess.run(["octave-cli", "--norc", "--eval", script], cwd=tmp_path, check=True, timeout=99)
    full = np.arange(1, 25).reshape((2, 3, 4), order="F") * (1 + 0.5j)
    expected = {
        "full": (full, np.array([[1, 2, 3], [4, 5, 6]])),
        "one": (np.array([[[1, 2], [3, 4], [5, 6]]]), np.array([[1j, 2, 3]])),
        "scalar": (np.array([[[1, 2]]]), np.array([[3j]])),
    }
    for name, arrays in expected.items():
        for flag in formats:
            assert_same(read_channels(tmp_path / f"{name}{flag}.mat"), *arrays)
    assert_same(read_channels(tmp_path / "scalar-v4.mat"), *expected["scalar"])
    with pytest.raises(InputError, match="Octave's own binary format"):
        read_channels(tmp_path / "own.mat")


UNTIDY = {
    "clean": CSV,
    "semicolons and decimal commas": joined(table(), ";").replace(".", ","),
    "tabs and decimal commas": joined(table(), "\t").replace(".", ","),
    "quoted decimal commas": joined([[f'"{c}"' for c in r] for r in table()]).replace(".", ","),
    "spaces": "# " + joined(table(), "   "),
    "mark and CRLF": "\ufeff" + CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "title in a code page": ("Kanäle, from Büro to Flur\n\n" + CSV).encode("cp1252"),
    "separator line": "sep=;\n" + joined(table(), ";"),
    "empty rows": CSV.replace("\n", "\n,,,,\n\n"),
    "reordered and capitalised": joined([row[::-1] for row in table()]).upper(),
    "rows reversed": joined([table()[0], *table()[:0:-1]]),
    "more columns": joined([["", *row, "note"] for row in table()]),
    "typographic minus": CSV.replace("-", "\u2212"),
    "spaced names": CSV.replace("relay", " Relay "),
}


@pytest.mark.parametrize("content", UNTIDY.values(), ids=UNTIDY)
def test_untidy_csv_gives_the_clean_result(read, content):
    assert_same(read(content))


def test_csv_without_rounds_is_one_round(read):
    assert_same(read(joined([row[1:] for row in table(F[:1], G[:1])])), F[:1], G[:1])


HEAD = "round,from,to,re,im\n"
ONWARD = "0,relay1,destination,1,2\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (joined(table()[:2] + table()[3:]), "source2 to relay1 in round 0 is missing"),
        (joined(table()[:-1]), "relay3 to destination in round 1 is missing"),
        (HEAD + ONWARD, "source1 to relay1 in round 0 is missing"),
        (CSV + joined(table()[1:2]), "line 32: .*source1 to relay1 .* repeated from line 2"),
        (HEAD + ONWARD + "0,source1,relay1,1,2\n0,interferer2,relay1,1,2", "interferer1 to relay1"),
        (HEAD + ONWARD + "0,interferer0,relay1,1,2\n" * 2, "interferer0 to relay1 .* repeated"),
        (CSV[:-20], "line 31: .*cut short"),
        (HEAD + "2,source1,relay1,1,2\n2,relay1,destination,1,2", "from 0 or 1"),
        (HEAD + ONWARD + "999999,source16,relay128,1,2", "round 0 is missing"),
        (HEAD + "0,source1,relay1,nan,2\n", "line 2: re is 'nan'"),
        (HEAD + '0,source1,relay1,"1\n2",2\n' + ONWARD, "line 3: re is"),
        (HEAD + "0,source1,relay1,0,31,1,2\n", "line 2: .*more cells"),
        ("round,from,to,re,im,note\n0,source1,relay1,0,31,2,\n", "line 2: .*more cells"),
        (HEAD + '0,source1,relay1,"1,234",2\n' + ONWARD, "line 2: .*thousands"),
        (HEAD + '0,source1,relay1,"0,5",1.234\n' + ONWARD, "another decimal mark"),
        (HEAD + "0,source1,destination,1,2\n", "line 2: there is no link"),
        (HEAD + "0,bench,relay1,1,2\n", "'bench' is not a node"),
        (HEAD + "0,source1,relay129,1,2\n", "limit of 128"),
        (HEAD + "0.5,source1,relay1,1,2\n", "whole number"),
        ("round,from,to,re\n", "line 1: the header has no column im"),
        ("round,from,to,re,im,Re\n", "two columns are named re"),
        (ONWARD, "no header row"),
    ],
    ids=range(22),
)
def test_bad_csv_is_refused_with_its_cause_and_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


FILES = {"csv": CSV.encode(), **{k: packed(k, F=F, g=G) for k in ("npz", "mat", "v7.mat")}}


@pytest.mark.parametrize("kind", ["npz", "mat", "v7.mat"])
def test_a_binary_file_cut_anywhere_is_refused(read, kind):
    for size in range(0, len(FILES[kind]) - 4, 3):
        with pytest.raises(InputError):
            read(FILES[kind][:size], kind)


def test_a_bad_type_code_does_not_crash_the_mat_reader(read):
    damaged = bytearray(FILES["mat"])
    assert damaged[184] == 9  # the type of F's real part: double
    damaged[184] = 0
    with pytest.raises(InputError, match="damaged"):
        read(bytes(damaged), "mat")


@pytest.mark.parametrize("kind", FILES)
@settings(max_examples=200)
@given(
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, 2), st.binary(max_size=2)), max_size=4)
)
def test_damaged_files_are_read_whole_or_refused_cleanly(read, kind, edits):
    content = bytearray(FILES[kind])
    for position, removed, added in edits:
        content[position : position + removed] = added
    try:
        found = read(bytes(content), kind)
    except InputError as error:
        assert "trace." in str(error)
        assert "\n" not in str(error)
    else:
        assert found[0].shape[:2] == found[1].shape
        assert all(np.isfinite(array).all() for array in found)
        if kind in ("npz", "v7.mat"):  # these have checksums
            assert_same(found)
