"""SigMF metadata, as the specification has it and as public data sets write it.

A capture is SigMF's word for one segment of a recording, from its `sample_start` onwards.
"""

import json
import math
import re
from datetime import UTC, datetime
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import msgspec

from nodes.errors import InputError
from testbed.files import text
from testbed.files.samples import Discontinuity

# A timestamp's clock and the sample clock may differ by this share without any sample being lost.
_CLOCK_TOLERANCE = 200e-6
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
_Rate = Annotated[float, msgspec.Meta(gt=0, le=1e12)]
_Frequency = Annotated[float, msgspec.Meta(ge=-1e15, le=1e15)]


class _GlobalFields(msgspec.Struct, frozen=True, rename="core:{}".format):
    datatype: str | None = None
    sample_rate: _Rate | None = None
    num_channels: _Count = 1
    dataset: str | None = None
    offset: _Count = 0
    trailing_bytes: _Count = 0
    sha512: str | None = None


class _CaptureFields(msgspec.Struct, frozen=True, rename="core:{}".format):
    sample_start: _Count = 0
    frequency: _Frequency | None = None
    global_index: _Count | None = None
    header_bytes: _Count = 0
    datetime: Any = None
    sample_rate: _Rate | None = None  # the specification has it only in `global`


class _AnnotationFields(msgspec.Struct, frozen=True, rename="core:{}".format):
    sample_start: _Count = 0
    sample_count: _Count = 0


class SigmfMetadata(msgspec.Struct, frozen=True):
    """The fields of a .sigmf-meta file that bear on reading its samples."""

    whole: _GlobalFields = msgspec.field(name="global")
    captures: list[_CaptureFields] = []
    annotations: list[_AnnotationFields] = []

    def sample_rate_hz(self, path: Path) -> float | None:
        """The one rate that `global` and the captures give, if any."""
        given = (self.whole.sample_rate, *(capture.sample_rate for capture in self.captures))
        rates = [rate for rate in given if rate]
        if rates and not math.isclose(min(rates), max(rates), rel_tol=1e-5):
            raise InputError(
                f"{path}: it gives the sample rates {min(rates):.10g} and {max(rates):.10g} S/s. "
                "Correct core:sample_rate, or save each part alone."
            )
        return rates[0] if rates else None

    def carrier_hz(self) -> float | None:
        """The centre frequency, if every capture that gives one gives the same."""
        carriers = {capture.frequency for capture in self.captures} - {None}
        return carriers.pop() if len(carriers) == 1 else None

    def discontinuities(self, sample_rate_hz: float | None) -> tuple[Discontinuity, ...]:
        """The retunes and gaps between captures. Without a rate, timestamps cannot show a gap."""
        captures = sorted(self.captures, key=lambda capture: capture.sample_start)
        found = []
        # A capture with no frequency or timestamp is skipped there, and its neighbours compared.
        for before, after in pairwise(c for c in captures if c.frequency is not None):
            if after.frequency != before.frequency:
                change = f"from {before.frequency:.10g} to {after.frequency:.10g} Hz"
                found.append((after, f"the radio was retuned {change}"))
        for before, after in pairwise(captures):
            if lost := _lost_so_far(after) - _lost_so_far(before):
                found.append((after, f"the stream has a gap of {lost} samples"))
        timed = [(c, stamp) for c in captures if (stamp := _timestamp(c.datetime))]
        for (before, (start_s, coarse_s)), (after, (end_s, step_s)) in pairwise(timed):
            if sample_rate_hz is not None:
                samples = after.sample_start - before.sample_start
                lost = round(float(end_s - start_s) * sample_rate_hz) - samples
                if lost > max(coarse_s, step_s) * sample_rate_hz + _CLOCK_TOLERANCE * samples:
                    size = f"{lost / sample_rate_hz:.3g} s, or {lost} samples"
                    found.append((after, f"the timestamps show a gap of {size}"))
        offset = self.whole.offset
        return tuple(sorted(Discontinuity(c.sample_start - offset, what) for c, what in found))


def _lost_so_far(capture: _CaptureFields) -> int:
    return 0 if capture.global_index is None else capture.global_index - capture.sample_start


def _timestamp(value: object) -> tuple[Fraction, float] | None:
    """An ISO 8601 time and its resolution, both in seconds. None for anything else."""
    match = re.fullmatch(r"(.{10,}:\d\d)(?:[.,](\d{1,18}))?(\D.*)?", str(value).strip())
    if not match:
        return None
    try:
        # datetime would drop the digits past a microsecond.
        moment = datetime.fromisoformat(match[1] + (match[3] or ""))
    except ValueError:
        return None
    whole_s = round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    digits = match[2] or ""
    return whole_s + Fraction(int(digits or 0), 10 ** len(digits)), 10.0 ** -len(digits)


def parse_metadata(path: Path, raw: bytes) -> SigmfMetadata:
    """Parse a .sigmf-meta file's bytes. `path` is for messages."""
    try:
        document = _standard_form(json.loads(text.decode(raw, path)))
        # Not strict: some tools write a rate as text, or a count as 8192.0.
        return msgspec.convert(document, SigmfMetadata, strict=False)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: the metadata is not JSON ({error.msg}). "
            "Correct it, or copy it again if it was cut short."
        ) from None
    except (msgspec.ValidationError, RecursionError, ValueError) as error:
        raise InputError(f"{path}: the metadata is not SigMF ({error}). Correct it.") from None


def _standard_form(document: Any) -> Any:
    """Repair the ways in which data sets depart from SigMF.

    They wrap the document in another object, give one object in place of a list, write nulls,
    or leave out the prefix `core:`.
    """
    if not isinstance(document, dict):
        return document
    inner = [value for value in document.values() if isinstance(value, dict) and "global" in value]
    if "global" not in document:
        return _standard_form(inner[0]) if len(inner) == 1 else document
    standard = {"global": _core_fields(document["global"])}
    for name in ("captures", "annotations"):
        entries = document.get(name) or document.get(name[:-1]) or []
        standard[name] = list(
            map(_core_fields, entries if isinstance(entries, list) else [entries])
        )
    return standard


def _core_fields(fields: Any) -> Any:
    if not isinstance(fields, dict):
        return fields
    given = {key: value for key, value in fields.items() if value not in (None, "")}
    return {f"core:{key}": value for key, value in given.items() if ":" not in key} | given
