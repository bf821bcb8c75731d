"""IQ samples as files store them, and `Recording`, which reads any part of them on demand."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from nodes.radio import Samples
from testbed.files import text

# Reads stored values from a first sample up to a stop. They have the shape (samples, 2) for I and
# Q, or (samples,) if they are complex or real.
ReadStored = Callable[[int, int], NDArray[Any]]

_DATATYPE = re.compile(r"([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(_le|_be)?")
# The names that SoapySDR, UHD and numpy have for SigMF's types.
_ALIASES = {
    "cs8": "ci8",
    "cs16": "ci16",
    "cs32": "ci32",
    "sc8": "ci8",
    "sc16": "ci16",
    "sc32": "ci32",
    "fc32": "cf32",
    "fc64": "cf64",
    "complex64": "cf32",
    "complex128": "cf64",
}


class SampleType(NamedTuple):
    """How one sample is stored."""

    dtype: np.dtype[Any]  # of I or Q alone
    is_complex: bool

    @property
    def size_bytes(self) -> int:
        return self.dtype.itemsize * (1 + self.is_complex)

    @property
    def name(self) -> str:
        """SigMF's name for it, such as ci16_le."""
        order = {"<": "_le", ">": "_be", "|": ""}[self.dtype.str[0]]
        return f"{'rc'[self.is_complex]}{self.dtype.kind}{8 * self.dtype.itemsize}{order}"


def sample_type(datatype: str) -> SampleType | None:
    """The type with this name, such as cf32_le, cs16 or cu8. Little-endian unless it says _be."""
    base, underscore, order = datatype.strip().lower().partition("_")
    match = _DATATYPE.fullmatch(_ALIASES.get(base, base) + underscore + order)
    if not match:
        return None
    dtype = f"{'>' if match[3] == '_be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}"
    return SampleType(np.dtype(dtype), match[1] == "c")


class Discontinuity(NamedTuple):
    """A place where a recording's metadata shows a gap or a retune."""

    sample: int  # the first one after it
    what: str  # such as "the radio was retuned"


@dataclass(frozen=True)
class Recording:
    """An open IQ recording. It holds no samples until `read` or `samples` is used."""

    path: Path
    count: int  # samples
    stored: SampleType
    read_stored: ReadStored
    sample_rate_hz: float | None = None  # None if the file does not give it
    carrier_hz: float | None = None
    assumptions: tuple[str, ...] = ()  # whatever was not read from a header, as sentences
    # Lists the gaps and retunes, given the sample rate in Hz. Timestamps show a gap only with a
    # rate, which may come from the user and not from the file.
    discontinuities: Callable[[float | None], tuple[Discontinuity, ...]] | None = None

    @property
    def is_complex(self) -> bool:
        return self.stored.is_complex

    @cached_property
    def samples(self) -> Samples:
        """The whole recording, as `read` gives it."""
        return self.read(0, self.count)

    def read(self, first: int, stop: int) -> Samples:
        """Samples `first` to `stop` − 1, as complex64. Integers are scaled to a full scale of 1."""
        try:
            values = self.read_stored(first, stop)
        except OSError as error:
            raise text.unreadable(self.path, error) from None
        if len(values) != stop - first:
            raise InputError(f"{self.path}: the file shrank while it was read. Try it again.")
        samples = _as_complex(values)
        if not np.isfinite(samples.view(np.float32)).all():
            raise InputError(
                f"{self.path}: sample {first + np.argmin(np.isfinite(samples))} is not a finite "
                f"number. Check that the data is really {self.stored.name}."
            )
        return samples

    def check_continuous(self, first: int, stop: int, sample_rate_hz: float | None) -> None:
        """Refuse a part of the recording that spans a gap or a retune."""
        for sample, what in self.discontinuities(sample_rate_hz) if self.discontinuities else ():
            if first < sample < stop:
                raise InputError(
                    f"{self.path}: at sample {sample}, {what}. Save the part before or after it "
                    f"alone, or measure one with --samples {first}:{sample}."
                )


def _as_complex(values: NDArray[Any]) -> Samples:
    with np.errstate(all="ignore"):  # what overflows is refused as not finite
        if values.dtype.kind == "c":
            return np.require(values, np.complex64, ["C", "W", "E"])
        rails = np.require(values, np.float32, ["C", "W", "E"])
    if values.dtype.kind != "f":
        rails *= np.float32(2.0 ** (1 - 8 * values.dtype.itemsize))
        if values.dtype.kind == "u":
            rails -= 1
    return rails.view(np.complex64)[:, 0] if rails.ndim == 2 else rails.astype(np.complex64)


def interleaved(source: Path | bytes, offset_bytes: int, stored: SampleType) -> ReadStored:
    """The reader for samples that follow each other from `offset_bytes` on, in a file or in memory.

    A file is read and not memory-mapped, so that the parts already used do not stay in memory.
    """

    def read(first: int, stop: int) -> NDArray[Any]:
        start, rails = offset_bytes + first * stored.size_bytes, 1 + stored.is_complex
        if isinstance(source, bytes):
            values = np.frombuffer(source, stored.dtype, (stop - first) * rails, start)
        else:
            values = np.fromfile(source, stored.dtype, (stop - first) * rails, offset=start)
        return values[: values.size // 2 * 2].reshape(-1, 2) if stored.is_complex else values

    return read
