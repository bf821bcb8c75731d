"""How a simulated device talks to the air: blocking calls over a Unix stream socket.

A request is `REQUEST` (operation, tick, count, value, payload bytes) and its payload. The reply
is `REPLY` (status, tick, value, payload bytes) and its payload. Everything is little-endian and
unpadded, and samples are complex64. The SoapySDR driver module speaks the same format in C++.
"""

import socket
import struct
from enum import IntEnum
from typing import NamedTuple

REQUEST = struct.Struct("<IqqdI")
REPLY = struct.Struct("<IqdI")

RX_GAIN_RANGE_DB = (0.0, 76.0)
# At the lowest transmit gain, nothing is radiated.
TX_GAIN_RANGE_DB = (-60.0, 60.0)


class Op(IntEnum):
    ATTACH = 1  # payload: the node's name in UTF-8. The first call of every device
    TUNE = 2  # value: carrier in Hz; count: sample rate in S/s. Draws new phases
    RX_GAIN = 3  # value: dB. Replies with the gain in force
    TX_GAIN = 4  # value: dB. Replies with the gain in force
    NOW = 5  # replies with the device's clock in `tick`
    BEGIN = 6  # see Radio.begin. Replies with the clock in `value`, as RECEIVE does
    FINISH = 7  # see Radio.finish
    RECEIVE = 8  # tick, count. Replies with samples once every radio upstream has finished
    TRANSMIT = 9  # tick; payload: one whole burst
    HOLD = 10  # payload: one sample, radiated between bursts until changed. It outlives the socket
    DIRECT = 11  # from the simulation's owner, not from a device. Payload: see air_server
    REST = 12  # tick: this job will start no further burst before it. See Radio.rest


class Status(IntEnum):
    OK = 0
    LATE = 1
    REFUSED = 2  # payload: the reason in UTF-8


class Reply(NamedTuple):
    status: Status
    tick: int
    value: float
    payload: bytearray


class AirLink:
    """One connection to the air. Calls raise `OSError` when the air has gone."""

    def __init__(self, path: str, timeout_s: float = 120.0) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        self._socket.settimeout(timeout_s)
        try:
            self._socket.connect(path)
        except OSError:
            self._socket.close()
            raise

    def call(
        self, op: Op, tick: int = 0, count: int = 0, value: float = 0.0, payload: bytes = b""
    ) -> Reply:
        self._socket.sendall(REQUEST.pack(op, tick, count, value, len(payload)) + payload)
        status, tick, value, size = REPLY.unpack(read_exactly(self._socket, REPLY.size))
        return Reply(Status(status), tick, value, read_exactly(self._socket, size))

    def close(self) -> None:
        self._socket.close()


def read_exactly(connection: socket.socket, size: int) -> bytearray:
    data = bytearray(size)
    rest = memoryview(data)
    while rest:
        got = connection.recv_into(rest)
        if not got:
            raise ConnectionError("the other end closed the connection")
        rest = rest[got:]
    return data
