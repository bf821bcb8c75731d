"""How a simulated device talks to the air (air.py): calls and replies over a Unix stream socket.

A request is `REQUEST` (operation, tick, count, value, payload bytes) and its payload. The reply
is `REPLY` (status, tick, value, payload bytes) and its payload. Everything is little-endian and
unpadded, and samples are complex64. Every request gets one reply, in order, and none may follow a
RECEIVE before its reply. The SoapySDR driver module speaks the same format in C++. A tick is a time
on the device's own sample count.

On the wall clock, BEGIN, REST and FINISH do nothing, and `value` has further meanings:

    reply to NOW        the `time.monotonic()` that `tick` stands for. The payload is one double:
                        the clock's true rate in ticks per second
    TRANSMIT, RECEIVE   the `time.monotonic()` at which the device was called, by which lateness is
                        judged. 0 means now
    RECEIVE             `BUFFERED` for a radio that streams all the time. It is never late or deaf,
                        and may ask for a window of up to a second ago
    reply to RECEIVE    how many seconds the air was behind in answering
"""

import socket
import struct
from enum import IntEnum
from typing import NamedTuple

REQUEST = struct.Struct("<IqqdI")
REPLY = struct.Struct("<IqdI")
CLOCK_RATE = struct.Struct("<d")

RX_GAIN_RANGE_DB = (0.0, 76.0)
# At the lowest transmit gain, nothing is radiated.
TX_GAIN_RANGE_DB = (-60.0, 60.0)
BUFFERED = -1.0
# The largest lag that the air reports in a reply to RECEIVE.
MOST_LAG_S = 0.1
# Room for whole bursts, so that neither end has to be woken in the middle of one.
SOCKET_BUFFER_BYTES = 1 << 20


class Op(IntEnum):
    """What a request asks for."""

    ATTACH = 1  # the first call. Payload: the node's name. Replies with value 1 on the wall clock
    TUNE = 2  # value: carrier in Hz; count: sample rate in S/s. Draws new phases
    RX_GAIN = 3  # value: dB. Replies with the gain in force
    TX_GAIN = 4  # value: dB. Replies with the gain in force
    NOW = 5  # replies with the device's clock in `tick`
    BEGIN = 6  # see Radio.begin. Replies with the clock in `value`, as RECEIVE does in virtual time
    FINISH = 7  # see Radio.finish
    RECEIVE = 8  # tick, count. Replies with samples, and their timestamp (maybe wrong) in `tick`
    TRANSMIT = 9  # tick; payload: one whole burst
    HOLD = 10  # payload: one sample, radiated between bursts until changed. It outlives the socket
    DIRECT = 11  # from the simulation's owner, not from a device. Payload: see directions.py
    REST = 12  # tick: this job will start no further burst before it. See Radio.rest


class ReplyStatus(IntEnum):
    """How a request went."""

    OK = 0
    LATE = 1
    REFUSED = 2  # payload: the reason in UTF-8


class AirReply(NamedTuple):
    """The air's answer to one request."""

    status: ReplyStatus
    tick: int
    value: float
    payload: bytearray


class AirLink:
    """A device's connection to the air. Its methods raise `OSError` when the air has gone."""

    def __init__(self, path: str, timeout_s: int = 120) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        # The system's own timeouts spare the poll that Python would make before every call.
        for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
            self._socket.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", timeout_s, 0))
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SOCKET_BUFFER_BYTES)
        try:
            self._socket.connect(path)
        except OSError:
            self._socket.close()
            raise

    def call(
        self, op: Op, tick: int = 0, count: int = 0, value: float = 0.0, payload: bytes = b""
    ) -> AirReply:
        """Send a request and wait for its reply."""
        self.send(op, tick, count, value, payload)
        return self.read_reply()

    def send(
        self, op: Op, tick: int = 0, count: int = 0, value: float = 0.0, payload: bytes = b""
    ) -> None:
        self._socket.sendall(REQUEST.pack(op, tick, count, value, len(payload)) + payload)

    def has_reply(self) -> bool:
        """Whether `read_reply` would return, or raise, without waiting."""
        try:
            self._socket.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except BlockingIOError:
            return False
        return True

    def read_reply(self) -> AirReply:
        status, tick, value, size = REPLY.unpack(self._read(REPLY.size))
        return AirReply(ReplyStatus(status), tick, value, self._read(size))

    def close(self) -> None:
        self._socket.close()

    def _read(self, size: int) -> bytearray:
        data = bytearray(size)
        rest = memoryview(data)
        while rest:
            got = self._socket.recv_into(rest)
            if not got:
                raise ConnectionError("the other end closed the connection")
            rest = rest[got:]
        return data
