"""Turns messages into frames and back: two bytes of protocol version, then MessagePack.

An agent always writes its heartbeats in version 1, which every controller reads, and names its
newest version in them. The controller then uses the newest version that both know, and the agent
answers each command in the version that it came in.
"""

import secrets
from collections.abc import Callable
from typing import TypeVar

import msgspec

from nodes.messages.envelopes import Beat, Command, Lease, Refusal, Reply
from nodes.messages.fields import MAX_BYTES, printable
from nodes.messages.protocol_1 import released_form

VERSION = 2

_Message = TypeVar("_Message")
_ENCODER = msgspec.msgpack.Encoder()


class Malformed(ValueError):
    """A frame that is not a message."""


class OtherVersion(Malformed):
    """A frame in a version of the protocol that this release does not know."""

    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version}")
        self.version = version


def new_boot() -> str:
    """Return a token for `Beat.boot`. It carries the version, for which a beat has no field."""
    return f"{secrets.token_hex(8)}/{VERSION}"


def spoken_version(beat: Beat) -> int:
    """Return the newest version that both this release and the beat's agent know."""
    newest = beat.boot.partition("/")[2]
    return max(1, min(int(newest), VERSION)) if newest.isdecimal() else 1


def version_of(frame: bytes) -> int:
    return int.from_bytes(frame[:2], "big")


def encode(message: Beat | Reply | Lease | Command | Refusal, version: int = VERSION) -> bytes:
    """Return the frame that carries a message in this version of the protocol."""
    body = released_form(message) if version == 1 else message
    return version.to_bytes(2, "big") + _ENCODER.encode(body)


def _reader(decode: Callable[[bytes], _Message]) -> Callable[[bytes], _Message]:
    def read(frame: bytes) -> _Message:
        if not 2 < len(frame) <= MAX_BYTES:
            raise Malformed(f"a frame of {len(frame)} bytes")
        if not 1 <= (version := version_of(frame)) <= VERSION:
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
