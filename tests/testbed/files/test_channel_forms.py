"""The same channels as other programs save them, and what settles an ambiguous file."""

import io
import itertools
import re
import shutil
import struct
import subprocess
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.errors import InputError
from testbed.files.channels import read_channels

_VALUES = np.round(np.random.default_rng(2).normal(size=(4, 3, 3, 2)), 4) @ [1, 1j]
F, G = _VALUES[:, :, :2], _VALUES[:, :, 2]


def links(r, source="source{}", relay="relay{}", destination="destination", first=1):
    for (m, k), h in np.ndenumerate(F[r]):
        yield source.format(k + first), relay.format(m + first), complex(h)
    for m, h in enumerate(G[r]):
        yield relay.format(m + first), destination, complex(h)


def long(header, row, **names):
    rows = [row(r, *link) for r in range(len(F)) for link in links(r, **names)]
    return "\n".join([header, *rows]) + "\n"


def wide(heading, cell, **names):
    rows = [",".join(cell(h) for *_, h in links(r, **names)) for r in range(len(F))]
    return "\n".join([",".join(heading.format(a, b) for a, b, _ in links(0, **names)), *rows])


def complex_as(text):
    return long("round,from,to,h", lambda r, a, b, h: f"{r},{a},{b},{text(h)}")


def two_columns(headings, cells):
    return long(f"round,from,to,{headings}", lambda r, a, b, h: f"{r},{a},{b},{cells(h)}")


def plain(header="round,from,to,re,im", label=str, **names):
    return long(header, lambda r, a, b, h: f"{label(r)},{a},{b},{re_im(h)}", **names)


def re_im(h):
    return f"{h.real},{h.imag}"


def matlab(h):
    return f"{h.real:g}{h.imag:+g}i"


def db_deg(h):
    return f"{20 * np.log10(abs(h))},{np.angle(h, deg=True)}"


def mag_rad(h):
    return f"{abs(h)},{np.angle(h)}"


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def matlab_73(variables):
    """As MathWorks documents it: HDF5 after 512 bytes, axes reversed, complex as a compound."""
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=512) as hdf5:
        for name, values in variables.items():
            stored = np.empty(values.T.shape, [("real", "<f8"), ("imag", "<f8")])
            stored["real"], stored["imag"] = values.T.real, values.T.imag
            dataset = hdf5.create_dataset(name, data=stored, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
        hdf5.create_dataset("note", data=np.uint16([[72], [105]])).attrs["MATLAB_class"] = b"char"
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + file.getvalue()[128:]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")

    def read(content, layout=None, name="trace.dat"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_channels(folder / name, layout)

    return read


def assert_right(found, rounds=slice(None)):
    np.testing.assert_allclose(found[0], F[rounds], atol=1e-9, strict=True)
    np.testing.assert_allclose(found[1], G[rounds], atol=1e-9, strict=True)


BY_RELAY = "round,relay,source1,source2,destination\n" + "".join(
    f"{r},{m + 1},{','.join(map(matlab, _VALUES[r, m]))}\n" for r in range(4) for m in range(3)
)
NESTED = {"lab": {"room": "B12", "spare": np.zeros((0, 0)), "channel": {"F": F, "g": G}}}
FORMS = {
    "MATLAB's writetable": complex_as(matlab),
    "MATLAB's display": complex_as(lambda h: matlab(h).replace("+", " + ")),
    "numpy.savetxt": complex_as(lambda h: f" ({h.real:.18e}{h.imag:+.18e}j)"),
    "older numpy.savetxt": complex_as(lambda h: f" ({h.real:e}+{h.imag:e}j)"),
    "numpy's repr": complex_as(lambda h: repr(np.complex128(h))),
    "C++": complex_as(lambda h: f'"({re_im(h)})"'),
    "j in front": complex_as(lambda h: f"{h.real}{'+-'[h.imag < 0]}j{abs(h.imag)}"),
    "pandas": long(",round,from,to,h", lambda r, a, b, h: f"7,{r},{a},{b},{h}"),
    "complex with decimal commas": complex_as(matlab).replace(",", ";").replace(".", ","),
    "complex between spaces": complex_as(matlab).replace(",", "  ").replace("+", " + "),
    "dB and degrees": two_columns("mag_db,phase_deg", db_deg),
    "units in brackets": two_columns("Gain (dB),Phase [°]", db_deg),
    "a row of units": two_columns("mag,phase\n-,,,[dB],[deg]", db_deg),
    "full-width characters": plain().replace("relay1", "ｒｅｌａｙ１").replace("5", "５"),
    "camel case": two_columns("magdB,phaseDeg", db_deg),
    "magnitude and radians": two_columns("abs(h),angle_rad", mag_rad),
    "path loss": two_columns("path_loss_db,phase_deg", lambda h: db_deg(h / abs(h) ** 2)),
    "complex beside its magnitude": two_columns("h,abs", lambda h: f"{h},{abs(h)}"),
    "tx, rx, I and Q": plain("round,tx,rx,I,Q"),
    "source and destination as headings": plain("Trial,Source,Destination,h_real,h_imag"),
    "rounds from 1": plain(label=lambda r: r + 1),
    "times for rounds": plain("time_s,tx_node,rx_node,Re(h),Im(h)", lambda r: 5 + r / 8),
    "dates for rounds": plain("timestamp,from,to,re,im", lambda r: f"2024-03-0{r + 1} 10:00"),
    "nodes from 0": plain(first=0),
    "short nodes": plain(source="S{}", relay="R{}", destination="D"),
    "other nodes": plain(source="tx_{}", relay="Relay-0{}", destination="dest1"),
    "an interferer": plain().replace("source1", "source").replace("source2", "interferer"),
    "one column for the link": long("round,link,h", lambda r, a, b, h: f"{r},{a}->{b},{h}"),
    "wide": wide("{0}_{1}_re,{0}_{1}_im", re_im),
    "wide and complex": wide("h_{0}{1}", str, source="s{}", relay="r{}", destination="d"),
    "wide and polar": wide("{0} to {1} (dB),{0} to {1} (deg)", db_deg, first=0),
    "wide as F and g": wide("{1}_{0}", str, source="{}", relay="F_{}", destination="g").replace(
        "g_F", "g"
    ),
    "a row for each relay": BY_RELAY,
    "nested structs": saved(scipy.io.savemat, NESTED),
    "compressed nested structs": saved(scipy.io.savemat, NESTED, do_compression=True),
    "MATLAB 7.3": matlab_73({"F": F, "g": G}),
    "a struct in MATLAB 7.3": matlab_73({"lab/channel/F": F, "lab/channel/g": G}),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_channels(read, content):
    assert_right(read(content))


def test_plain_hdf5_keeps_its_axes(read):
    file = io.BytesIO()
    with h5py.File(file, "w") as hdf5:
        hdf5["F"], hdf5["g"] = F, G
    assert_right(read(file.getvalue()))


def test_further_columns_do_not_displace_the_plain_ones(read):
    rows = [f"{i},{i},9,9,{a},{b},{re_im(h)}" for i, (a, b, h) in enumerate(links(0))]
    assert_right(read("\n".join(["index,I,tx,phase,from,to,re,im", *rows])), slice(1))


MATRIX = "".join(",".join(map(matlab, row)) + "\n" for row in _VALUES[0])
AMBIGUOUS = {
    "names of arrays": (saved(scipy.io.savemat, {"H_sr": F, "h_rd": G}), r"'H_sr' \(4x3x2 complex"),
    "names in MATLAB 7.3": (matlab_73({"H": F, "h": G}), r"'h' \(4x3 complex"),
    "two structs": (
        saved(scipy.io.savemat, {"a": {"F": F, "g": G}, "b": {"F": 2 * F, "g": G}}),
        "more than one array named F",
    ),
    "rounds last": (saved(np.savez, F=F.transpose(1, 2, 0), g=G.T), "swapped"),
    "one array": (saved(np.save, _VALUES), "one 4x3x3 matrix"),
    "degrees": (two_columns("mag_db,phase", db_deg), "'phase' runs from"),
    "radians": (two_columns("mag,phase", mag_rad), "'phase' runs from"),
    "a magnitude in dB": (two_columns("mag,phase_deg", db_deg), "'mag' runs from -"),
    "a gain with no unit": (two_columns("gain,phase_rad", mag_rad), "'gain' runs from"),
    "rounds from 7": (plain(label=lambda r: r + 7), "first round is 7"),
}


@pytest.mark.parametrize(("content", "shown"), AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_an_ambiguous_file_is_shown_and_the_layout_in_the_message_reads_it(read, content, shown):
    with pytest.raises(InputError, match=shown) as refusal:
        read(content)
    assert_right(read(content, re.search('--channel-layout "(.*?)"', str(refusal.value))[1]))


@pytest.mark.parametrize(
    "content",
    [
        MATRIX,
        "Measured on 3 March\nF_1,F_2,g\n" + MATRIX,
        MATRIX.replace(",", ";").replace(".", ","),
        saved(np.savetxt, _VALUES[0]),
        str(_VALUES[0]),
        ",0,1,2\n" + "".join(f"{m},{row}\n" for m, row in enumerate(MATRIX.split())),
        "0,1,2\n" + MATRIX,
    ],
    ids=["MATLAB", "titles", "decimal commas", "savetxt", "print", "pandas", "pandas, no index"],
)
def test_a_bare_matrix_needs_its_columns_named(read, content):
    with pytest.raises(InputError, match=r"one 3x3 matrix of complex.*F=1:2, g=3"):
        read(content)
    assert_right(read(content, "F=1:2, g=3"), slice(1))


@pytest.mark.parametrize(
    "first",
    ["1,x", "x,1+2i", "NaN,0.5", "NaN,NaN", "NaN+NaNi,-Inf", "(nan+nanj),(nan+nanj)", ",0.5",
     "#N/A,#DIV/0!"],
)  # fmt: skip
@pytest.mark.parametrize("separator", ",;\t")
def test_a_damaged_first_row_of_a_matrix_is_not_taken_for_a_title(read, first, separator):
    content = f"F,g\n{first}\n\n3,4\n5,6\n".replace(",", separator)
    with pytest.raises(InputError, match="line 2: "):
        read(content, "F=1, g=2")


@pytest.mark.parametrize(
    ("first", "separator"),
    [
        *itertools.product(["0.5", "1+2j", "NaN", "0.5,,"], ",;\t "),
        *itertools.product(["0.5,lost,lost", "?,?,0.5"], ",;\t"),
    ],
)
def test_a_first_row_that_is_short_or_mostly_text_is_refused(read, first, separator):
    content = f"Room 3\n{first}\n3,4,5\n6,7,8\n".replace(",", separator)
    with pytest.raises(InputError, match="line 2: "):
        read(content, "F=1:2, g=3")


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("title", ["Room 3", "2.4 GHz band", "2024-05-01", "f1,f2,g", "# 2024"])
def test_a_title_with_a_number_in_it_is_left_out_of_a_matrix(read, title, separator):
    content = f"{title}\n3,4,5\n6,7,8\n".replace(",", separator)
    assert read(content, "F=1:2, g=3")[1].ravel().tolist() == [5, 8]


@pytest.mark.parametrize("content", ["1 2\n% a note\n3 4\n", "Lab 2 data\n% 5\n1 2\n3 4\n"])
def test_titles_and_comments_are_left_out_of_a_matrix_with_spaces(read, content):
    found_f, found_g = read(content, "F=1, g=2")
    assert (found_f.ravel().tolist(), found_g.ravel().tolist()) == ([1, 3], [2, 4])


def test_a_layout_names_columns_and_nodes_and_leaves_out_other_links(read):
    content = plain("Lauf,von,nach,x,y", source="roof{}", relay="lab{}", destination="tower")
    layout = "round=Lauf, from=von, to=nach, re=x, im=y, "
    layout += "sources=roof1 roof2, relays=lab1 lab2 lab3, destination=tower"
    assert_right(read(content + "0,lab1,lab2,5,5\n", layout))


def test_a_layout_settles_the_decimal_mark(read):
    content = 'from,to,h\ns1,r1,"1,234"\nr1,d,2\n'
    assert read(content, "decimal=comma")[0].item() == 1.234
    with pytest.raises(InputError, match="another decimal mark"):
        read(content, "decimal=point")


def test_a_unit_in_a_layout_is_a_whole_word(read):
    content = "from,to,power,phase\ns1,r1,20,90\nr1,d,6,0\n"
    assert read(content, "magnitude=dB, phase=Degrees")[0].item() == pytest.approx(10j)
    for unit in ("power_db", "power (dB)", "linear power"):
        with pytest.raises(InputError, match="must give magnitude as linear or db or power"):
            read(content, f"magnitude={unit}, phase=deg")


def test_minus_infinity_db_is_a_dead_link(read):
    found = read("from,to,db,deg\ns1,r1,-Inf,0\nr1,d,20,90°\n")
    assert (found[0].item(), found[1].item()) == (0, pytest.approx(10j))


@pytest.mark.parametrize(
    ("content", "layout", "message"),
    [
        ("! VNA\n# GHz S MA R 50\n1 .1 0 .9 4 .9 4 .1 0\n", None, "Touchstone.*from,to,mag_db"),
        (two_columns("mag_db,note", db_deg), None, "no column phase"),
        (two_columns("re,gain", re_im), None, "no column im"),
        (complex_as(lambda h: f"({abs(h)})"), None, "line 2: h is"),
        (two_columns("re,im", lambda h: f"{h},0"), None, "line 2: re is"),
        (plain().replace("relay3", "relay"), None, "both relay and relay1"),
        (plain(source="{}", relay="{}"), None, "'1' is not a node.*sources="),
        (plain("k,from,to,re,im"), None, "repeated.*round=NAME"),
        (FORMS["wide"].replace("relay3_destination_im", "x"), None, "'relay3_destination_re'"),
        (FORMS["wide"].replace("source2", "noise"), None, "'noise_relay1_re' may hold a link"),
        (BY_RELAY.replace("source2", "noise"), None, "'noise' may hold a link"),
        (FORMS["wide"].replace(f"\n{F[1, 0, 0].real}", "\n#DIV/0!"), None, "line 3: .*#DIV"),
        (MATRIX, "F=1:3, g=3", "which other one is g"),
        ("NaN" + MATRIX[MATRIX.index(",") :], "F=1:2, g=3", "line 1: column 1 is 'NaN'"),
        ("1.0e+03 *\n" + MATRIX, "F=1:2, g=3", "factor"),
        (plain(), "colour=red", "unknown key 'colour'"),
        (plain(), "H_sr", "key=value"),
        (plain(), "phase=turns", "deg or rad"),
        (plain(), "re=x", "names the column 'x'"),
        (plain(), "axes=sources rounds relays", "do not fit"),
    ],
    ids=range(20),
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, layout, message):
    with pytest.raises(InputError, match=message):
        read(content, layout)


def test_a_touchstone_file_is_known_by_its_suffix(read):
    with pytest.raises(InputError, match="Touchstone"):
        read("1 .1 0 .9 4 .9 4 .1 0\n", name="link.S2P")


def test_a_struct_that_unpacks_past_the_limit_is_not_unpacked(read):
    whole = saved(scipy.io.savemat, {"s": {"F": F, "g": G}})
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + whole[136:])
    with pytest.raises(InputError, match="a struct past the limit of 512 MiB"):
        read(whole[:128] + struct.pack("<II", 15, len(packed)) + packed)


def test_hdf5_cannot_ask_for_much_memory_or_for_another_file(read, tmp_path):
    F.tofile(tmp_path / "other")
    for options, message in (
        ({"shape": (10**6, 128, 16), "compression": "gzip"}, "the limit is"),
        ({"shape": F.shape, "external": str(tmp_path / "other")}, "a link to another file"),
    ):
        file = io.BytesIO()
        with h5py.File(file, "w") as hdf5:
            hdf5["g"] = G
            hdf5.create_dataset("F", dtype=complex, **options)
        with pytest.raises(InputError, match=message):
            read(file.getvalue())


def test_nested_structs_from_octave_are_read(tmp_path, require):
    require(shutil.which("octave-cli"), "Octave is not installed")
    scipy.io.savemat(tmp_path / "in.mat", {"F": F, "g": G})
    script = "a.before = {1, 'b'}; a.channel = load('in.mat'); a.after = 2; other.x = 1;"
    formats = ["-text", "-v6", "-v7", "-hdf5"]
    script += "".join(f"save('{flag}', 'out{flag}.mat', 'other', 'a');" for flag in formats)
    subprocess.run(["octave-cli", "--norc", "--eval", script], cwd=tmp_path, check=True, timeout=99)
    for flag in formats:
        assert_right(read_channels(tmp_path / f"out{flag}.mat"))
        assert_right(read_channels(tmp_path / f"out{flag}.mat", "F=a.channel.F, g=a.channel.g"))


FUZZED = {
    name: FORMS[name]
    for name in ("pandas", "dB and degrees", "wide", "a row for each relay", "nested structs")
} | {
    "matrix": MATRIX,
    "Octave": "# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n# name: F\n"
    "# type: complex matrix\n# rows: 1\n# columns: 2\n (1,2) (3,4)\n\n\n# name: g\n"
    "# type: scalar\n5\n\n\n",
}
PIECES = st.binary(max_size=2) | st.sampled_from(
    [b",", b"\n", b'"', b"e999", b"9" * 30, b"i", b" "]
)


@pytest.mark.parametrize("content", FUZZED.values(), ids=FUZZED)
@settings(max_examples=80)
@given(
    st.lists(st.tuples(st.integers(0, 700), st.sampled_from([0, 1, 9, 9999]), PIECES), max_size=4)
)
def test_damaged_files_are_read_or_refused_cleanly(read, content, edits):
    layout = "F=1:2, g=3" if content is MATRIX else None
    content = bytearray(content.encode() if isinstance(content, str) else content)
    for position, removed, added in edits:
        content[position : position + removed] = added
    try:
        assert all(np.isfinite(array).all() for array in read(bytes(content), layout))
    except InputError as error:
        assert "trace.dat" in str(error)
