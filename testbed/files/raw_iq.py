"""Raw IQ files, which have no header: what their names say of the type, rate and carrier."""

import re
from pathlib import Path
from typing import NamedTuple

from nodes.errors import InputError
from testbed.files import text
from testbed.files.samples import Recording, SampleType, interleaved, sample_type

# Suffixes that name a type in another way than `sample_type` does. Those that start with "complex"
# are Universal Radio Hacker's, and count the bits of I and Q together.
_SUFFIXES = {
    "cfile": "cf32",
    "complex": "cf32",
    "32fc": "cf32",
    "c16": "cs16",
    "16sc": "cs16",
    "complex16s": "cs8",
    "complex16u": "cu8",
    "complex32s": "cs16",
    "complex32u": "cu16",
}
_NUMBER = r"\d{1,12}(?:\.\d{1,9})?(?:e\d)?"
# 2_4Msps, 2,4Msps and 2p4Msps may each mean 2.4, so the 4 is not taken. A longer number before the
# underscore, such as a date, is no whole part. Nor is a number taken from within another.
_START = r"(?<![\d.])(?<!\d[,pe])" + "".join(rf"(?<!(?<!\d)\d{{{n}}}_)" for n in (1, 2, 3))
# A carrier's whole part may have four digits, as in 2412_5MHz. After "bw" comes a bandwidth.
_CARRIER_START = rf"{_START}(?<!(?<!\d)\d{{4}}_)(?<!bw)(?<!bw[_-])"
# With one or two digits and no prefix, "sps" counts samples per symbol.
_RATE = rf"(?!\d\d?sps)(?P<rate>{_NUMBER}[km]?)sps(?![a-z])"
# Patterns for the quantities in a name. For each quantity, the first that matches once is taken.
_NAMINGS = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"gqrx_\d{8}_\d{6}_(?P<carrier>\d{1,12})_(?P<rate>\d{1,12})_(?P<type>fc)\.",
        rf"_(?P<carrier>{_NUMBER}(?-i:M))_(?P<rate>{_NUMBER}k)\.",  # rtl_433
        r"-(?P<carrier>\d{1,4}(?:_\d{1,6})?[kmg])Hz-(?P<rate>\d{1,4}(?:_\d{1,6})?[km])Sps",  # URH
        rf"Hz[_-]{_RATE}",
        rf"{_START}{_RATE}",
        rf"{_CARRIER_START}(?P<carrier>{_NUMBER}[kmg]?)Hz(?![a-z])",
    )
)
_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9}


class NamedFormat(NamedTuple):
    """What a file's name says. Each is None where it says nothing, or several things."""

    datatype: SampleType | None
    sample_rate_hz: float | None
    carrier_hz: float | None


def format_in_name(path: Path) -> NamedFormat:
    """Read a name such as `gqrx_20240101_120000_915000000_1000000_fc.raw` or `rx_2Msps.cs16`."""
    found: dict[str, str] = {}
    for naming in _NAMINGS:
        if len(matches := list(naming.finditer(path.name))) == 1:
            found = matches[0].groupdict() | found
    *words, suffix = re.split(r"[._ -]", path.name.lower())
    # "complex" is too common a word to name a type anywhere but in the suffix.
    in_stem = {_type_in_word(word) for word in words if word != "complex"} - {None}
    if "type" in found:  # gqrx's "fc"
        in_stem.add(sample_type("cf32"))
    datatype = _type_in_word(suffix) or (in_stem.pop() if len(in_stem) == 1 else None)
    if datatype and re.search(r"\d[._-]be(?![a-z])", path.name.lower()):
        datatype = datatype._replace(dtype=datatype.dtype.newbyteorder(">"))
    return NamedFormat(datatype, _hertz(found.get("rate")), _hertz(found.get("carrier")))


def _type_in_word(word: str) -> SampleType | None:
    stored = sample_type(_SUFFIXES.get(word, word))
    return stored if stored and stored.is_complex else None  # rf32 could be a band or a radio


def _hertz(number: str | None) -> float | None:
    if number is None:
        return None
    scale = _PREFIXES.get(number[-1].lower(), 1.0)
    return round(float(number.lower().rstrip("kmg").replace("_", ".")) * scale, 6) or None


def open_raw(path: Path, stated: SampleType | None) -> Recording:
    """Open interleaved I and Q. `stated`, the user's sample type, overrules that in the name."""
    size, named = text.file_size(path), format_in_name(path)
    stored = stated or named.datatype
    if stored is None:
        raise InputError(
            f"{path}: it has no header or SigMF metadata, and its name does not give the samples' "
            "type. Give --datatype, or rename it to end in the type: cf32 for GNU Radio, cs16 for "
            "UHD's rx_samples_to_file, cs8 for hackrf_transfer or cu8 for rtl_sdr, by default."
        )
    count, spare = divmod(size, stored.size_bytes)
    taken = [] if stated else [f"the type {stored.name}"]
    if named.sample_rate_hz:
        taken.append(f"the rate {named.sample_rate_hz:.10g} S/s")
    if named.carrier_hz:
        taken.append(f"the carrier {named.carrier_hz:.10g} Hz")
    assumptions = [f"{path.name} is read as raw I and Q. Its name gives {' and '.join(taken)}."]
    if spare:  # a recorder that was stopped in the middle of a write leaves this
        assumptions.append(
            f"{path.name} ends {spare} of {stored.size_bytes} bytes into a sample, which is left "
            f"out. It was cut short, or is not {stored.name}."
        )
    return Recording(
        path,
        count,
        stored,
        interleaved(path, 0, stored),
        named.sample_rate_hz,
        named.carrier_hz,
        tuple(assumptions if taken else assumptions[1:]),
    )
