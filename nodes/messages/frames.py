"""Turns messages into frames and back: two bytes of protocol version, then MessagePack."""

from collections.abc import Callable
from typing import TypeVar

import msgspec

from nodes.messages.envelopes import Beat, Command, Lease, Refusal, Reply
from nodes.messages.fields import MAX_BYTES, printable

VERSION = 1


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
