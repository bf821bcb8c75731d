"""The messages between two relays. Each is one frame that holds a MessagePack array.

In one wave, a proposal travels out along the relays' tree and sums travel back. See step.py.
"""

import msgspec

from nodes.consensus.step import Proposal, Sums
from nodes.messages.consensus import AgreementId, Wait
from nodes.messages.fields import Index


class Hello(msgspec.Struct, frozen=True, array_like=True, tag=0):
    """The first message each way on a new edge."""


class _OfWave(msgspec.Struct, frozen=True, array_like=True):
    id: AgreementId
    wave: Index  # counted from 1 in each agreement
    arrives_s: Wait  # the modelled time from the agreement's start


class Outward(_OfWave, frozen=True, tag=1):
    """From a relay to a child."""

    proposal: Proposal


class Inward(_OfWave, frozen=True, tag=2):
    """From a relay to its parent."""

    sums: Sums


WaveMessage = Outward | Inward

encode = msgspec.msgpack.Encoder().encode
_DECODER = msgspec.msgpack.Decoder(Hello | Outward | Inward)


def decode(frame: bytes) -> Hello | WaveMessage | None:
    """Return the message, or None if the frame is not one or a value is out of bounds."""
    try:
        message: Hello | WaveMessage = _DECODER.decode(frame)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
    return message
