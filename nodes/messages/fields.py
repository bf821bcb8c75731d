"""The types of the messages' fields. Each is bounded, which also keeps NaN and infinity out."""

from typing import Annotated

import msgspec
from msgspec import Meta

MAX_BYTES = 2 << 20
MAX_SAMPLES = 1 << 23

Token = Annotated[str, Meta(max_length=200)]
Serial = Annotated[int, Meta(ge=0, le=2**62)]
Tick = Annotated[int, Meta(ge=-(2**62), le=2**62)]  # a time, as a radio's own sample count
Index = Annotated[int, Meta(ge=0, le=MAX_SAMPLES)]
Count = Annotated[int, Meta(ge=16, le=MAX_SAMPLES)]
Symbols = Annotated[int, Meta(ge=8, le=65_536)]
Seconds = Annotated[float, Meta(ge=0, le=1e12)]
Number = Annotated[float, Meta(ge=-1e18, le=1e18)]
Power = Annotated[float, Meta(ge=0, le=1e18)]  # linear, not in dB
Fraction = Annotated[float, Meta(ge=0, le=1)]
Frequency = Annotated[float, Meta(ge=-0.5, le=0.5)]  # cycles per sample
Stretch = Annotated[float, Meta(ge=-1e-3, le=1e-3)]  # a sample clock's relative error
Delay = Annotated[float, Meta(ge=-4.0 * MAX_SAMPLES, le=4.0 * MAX_SAMPLES)]  # samples
FEW = Meta(max_length=512)
Pair = tuple[Number, Number]  # a complex number: real and imaginary part


class Part(msgspec.Struct, frozen=True):
    """A part of a message. It ignores fields that it does not know, so versions can add some."""


class Tagged(Part, frozen=True, tag=True):
    """A part that says what kind it is, under the key `type`."""


def pair(value: complex) -> Pair:
    return float(value.real), float(value.imag)


def printable(text: str) -> str:
    """A peer's or a user's words, without what could steer a terminal or forge a log."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
