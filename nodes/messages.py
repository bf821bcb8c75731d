"""The control plane's messages. docs/protocol.md describes how they are used.

A message is one frame: two bytes of protocol version, then MessagePack. Every field is bounded,
which also keeps NaN and infinity out. Times are ticks of the receiving node's own radio,
frequencies are in cycles per sample, and amplitudes and powers are relative to full scale.
"""

from collections.abc import Callable
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta

from nodes.radio import Decibels, FaultKind, RadioInfo, RadioSettings, Text

VERSION = 1
MAX_BYTES = 2 << 20
MAX_SAMPLES = 1 << 23

_Token = Annotated[str, Meta(max_length=200)]
_Serial = Annotated[int, Meta(ge=0, le=2**62)]
_Tick = Annotated[int, Meta(ge=-(2**62), le=2**62)]
_Index = Annotated[int, Meta(ge=0, le=MAX_SAMPLES)]
_Count = Annotated[int, Meta(ge=16, le=MAX_SAMPLES)]
_Symbols = Annotated[int, Meta(ge=8, le=65_536)]
_Seconds = Annotated[float, Meta(ge=0, le=1e12)]
_Number = Annotated[float, Meta(ge=-1e18, le=1e18)]
_Power = Annotated[float, Meta(ge=0, le=1e18)]
_Fraction = Annotated[float, Meta(ge=0, le=1)]
_Frequency = Annotated[float, Meta(ge=-0.5, le=0.5)]
_Stretch = Annotated[float, Meta(ge=-1e-3, le=1e-3)]
_Delay = Annotated[float, Meta(ge=-4.0 * MAX_SAMPLES, le=4.0 * MAX_SAMPLES)]
_FEW = Meta(max_length=512)
Pair = tuple[_Number, _Number]


class _Part(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class _Tagged(_Part, frozen=True, tag=True):
    pass


def pair(value: complex) -> Pair:
    return float(value.real), float(value.imag)


def printable(text: str) -> str:
    """A peer's or a user's words, without what could steer a terminal or forge a log."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


# Orders, each followed by its result.


class Configure(_Tagged, frozen=True):
    """Open the radio."""

    settings: RadioSettings


class Configured(_Tagged, frozen=True):
    info: RadioInfo
    software: Text


class ReadClock(_Tagged, frozen=True):
    pass


class Clock(_Tagged, frozen=True):
    tick: _Tick


class SetGain(_Tagged, frozen=True):
    """The factor on a relay's received samples, for one burst of this round."""

    gain: Pair


class Release(_Tagged, frozen=True):
    """Stop transmitting, and close the radio."""


class Done(_Tagged, frozen=True):
    pass


class Send(_Tagged, frozen=True):
    """Transmit a stretch of a periodic waveform, whose period starts `lead_in` samples in."""

    start: _Tick
    count: _Count
    pattern: _Token
    symbols: _Symbols
    lead_in: _Index
    amplitude: _Fraction
    leakage: Pair


class Gate(_Part, frozen=True):
    offset: _Index
    count: _Count
    gain: _Number


class Forward(_Tagged, frozen=True):
    """Receive a window, and send it on `delay` samples later.

    With `gates`, only those stretches go on, each with its gain. Without, the whole window does,
    with the gain of this round's last SetGain.
    """

    start: _Tick
    count: _Count
    delay: _Delay
    passband: _Frequency
    dc: Pair
    leakage: Pair
    gates: Annotated[tuple[Gate, ...], _FEW] = ()


class Sent(_Tagged, frozen=True):
    tx_clipped: _Fraction
    rx_clipped: _Fraction = 0.0
    rx_power: _Power = 0.0


class Probe(_Tagged, frozen=True):
    """Report the level of a window. `rehearse` also times its forwarding, without sending it."""

    start: _Tick
    count: _Count
    rx_gain_db: Decibels
    rehearse: bool = False


class Level(_Tagged, frozen=True):
    rx_gain_db: Decibels
    power: _Power
    clipped: _Fraction
    turnaround_s: _Number | None = None  # from the window's end until it could have been sent on


class Sought(_Part, frozen=True):
    """A pilot that lies within a stretch of the window, and within `span` of `frequency`."""

    pattern: _Token
    symbols: _Symbols
    offset: _Index
    count: _Count
    frequency: _Frequency
    span: _Frequency


class Survey(_Tagged, frozen=True):
    """Measure noise and DC over the first `quiet` samples of a window, and find pilots after."""

    start: _Tick
    count: _Count
    rx_gain_db: Decibels | None  # None leaves the gain alone
    quiet: _Count
    pilots: Annotated[tuple[Sought, ...], _FEW]


class Heard(_Part, frozen=True):
    delay: _Delay  # where the pilot's period starts in the window
    frequency: _Frequency
    power: _Power
    snr: _Power  # of the whole pilot: the power of its gain over that gain's variance
    leakage: Pair  # the sender's carrier, relative to the pilot's amplitude


class Surveyed(_Tagged, frozen=True):
    rx_gain_db: Decibels
    noise: _Power  # per symbol
    dc: Pair
    clipped: _Fraction
    pilots: Annotated[tuple[Heard | None, ...], _FEW]


class Expected(_Part, frozen=True):
    """Where a source's waveform should lie in the destination's window."""

    pattern: _Token
    symbols: _Symbols
    delay: _Delay
    frequency: _Frequency
    stretch: _Stretch


class Block(_Part, frozen=True):
    """One source's pilot through several relays. Each slot is one period of it."""

    source: Expected
    slots: Annotated[tuple[_Index, ...], Meta(min_length=1, max_length=512)]


class Sound(_Tagged, frozen=True):
    start: _Tick
    count: _Count
    dc: Pair
    blocks: Annotated[tuple[Block, ...], _FEW]


class Slots(_Part, frozen=True):
    gains: Annotated[tuple[Pair, ...], _FEW]
    variances: Annotated[tuple[_Power, ...], _FEW]


class Sounded(_Tagged, frozen=True):
    clipped: _Fraction
    blocks: Annotated[tuple[Slots, ...], _FEW]


class Measure(_Tagged, frozen=True):
    """Measure the first of the sources against the others and the noise."""

    start: _Tick
    count: _Count
    sources: Annotated[tuple[Expected, ...], Meta(min_length=1, max_length=64)]
    track_frequency: bool = True
    keep_samples: bool = False


class Measured(_Tagged, frozen=True):
    clipped: _Fraction
    powers: Annotated[tuple[_Power, ...], _FEW]  # of each source
    noise: _Power
    steady: Annotated[tuple[bool, ...], _FEW]  # whether each kept its gain through the burst
    evm: _Power
    bit_errors: _Index
    constellation: Annotated[tuple[Pair, ...], _FEW]
    samples: bytes = b""  # complex64


class Started(_Tagged, frozen=True):
    """Comes before the result of an order that transmits: the radio has taken the job."""


class Fault(_Tagged, frozen=True):
    kind: FaultKind
    detail: Text


Job = Send | Forward | Probe | Survey | Sound | Measure
Order = Configure | ReadClock | SetGain | Release | Job
Result = Configured | Clock | Done | Sent | Level | Surveyed | Sounded | Measured | Fault


# Envelopes.


class Beat(_Tagged, frozen=True):
    """An agent's heartbeat, and its request for a lease."""

    name: _Token
    boot: _Token  # new at each start of the process
    clock_s: _Seconds  # its own monotonic clock, in which leases and commands expire
    session: _Token  # empty while it holds no lease


class Reply(_Tagged, frozen=True):
    session: _Token
    serial: _Serial
    result: Result | Started


class Lease(_Tagged, frozen=True):
    """The answer to a beat. It runs from the beat's time, so a delayed one is worth less."""

    session: _Token  # the run's id and the number of this admission
    boot: _Token
    beat_s: _Seconds


class Command(_Tagged, frozen=True):
    session: _Token
    serial: _Serial
    expires_s: _Seconds
    round: _Serial
    order: Order


class Refusal(_Tagged, frozen=True):
    reason: Text
    final: bool  # waiting will not help


class Malformed(ValueError):
    """A frame that is not a message."""


class OtherVersion(Malformed):
    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version}")
        self.version = version


_Message = TypeVar("_Message")
_PREFIX = VERSION.to_bytes(2, "big")
_ENCODER = msgspec.msgpack.Encoder()


def encode(message: Beat | Reply | Lease | Command | Refusal) -> bytes:
    return _PREFIX + _ENCODER.encode(message)


def _reader(decode: Callable[[bytes], _Message]) -> Callable[[bytes], _Message]:
    def read(frame: bytes) -> _Message:
        if not 2 < len(frame) <= MAX_BYTES:
            raise Malformed(f"a frame of {len(frame)} bytes")
        if frame[:2] != _PREFIX:
            version = int.from_bytes(frame[:2], "big")
            # Versions stay below 256, so any other first byte is not ours at all.
            raise OtherVersion(version) if version < 256 else Malformed("no protocol version")
        try:
            return decode(frame[2:])
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise Malformed(printable(str(error)[:200])) from error

    return read


from_agent: Callable[[bytes], Beat | Reply] = _reader(msgspec.msgpack.Decoder(Beat | Reply).decode)
from_controller: Callable[[bytes], Lease | Command | Refusal] = _reader(
    msgspec.msgpack.Decoder(Lease | Command | Refusal).decode
)
