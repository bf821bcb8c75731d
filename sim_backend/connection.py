"""The simulator's end of a device's socket. It never blocks, so a frozen device delays nobody."""

import socket
import time
from collections.abc import Iterator
from typing import NamedTuple

from sim_backend import wire
from sim_backend.station import Station
from sim_backend.wire import ReplyStatus

_MOST_BYTES = 1 << 30


class AirRequest(NamedTuple):
    """One call of a device, as wire.py defines it."""

    op: int
    tick: int
    size: int
    value: float
    payload: bytearray


class DeviceConnection:
    """Buffers requests and replies. `closed` is set once the device has gone."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, wire.SOCKET_BUFFER_BYTES)
        self.socket = connection
        self.station: Station | None = None
        self.closed = False
        self.active_s = time.monotonic()  # when it last called or was answered
        self.unsent = bytearray()
        self._unread = bytearray()

    def fileno(self) -> int:
        return self.socket.fileno()

    def requests(self, scratch: memoryview) -> Iterator[AirRequest]:
        """Read what has come, by way of `scratch`, and yield each request that is whole."""
        got = len(scratch)
        while got == len(scratch) and not self.closed:
            try:
                got = self.socket.recv_into(scratch)
            except BlockingIOError:
                break
            except OSError:
                got = 0
            self.closed = not got
            self._unread += scratch[:got]
        self.active_s = time.monotonic()
        while len(self._unread) >= wire.REQUEST.size:
            op, tick, count, value, size = wire.REQUEST.unpack_from(self._unread)
            self.closed |= size > _MOST_BYTES
            if len(self._unread) < (end := wire.REQUEST.size + size):
                return
            payload = self._unread[wire.REQUEST.size : end]
            del self._unread[:end]
            yield AirRequest(op, tick, count, value, payload)

    def reply(
        self,
        status: ReplyStatus = ReplyStatus.OK,
        tick: int = 0,
        value: float = 0.0,
        payload: bytes | memoryview = b"",
    ) -> None:
        self.unsent += wire.REPLY.pack(status, tick, value, len(payload))
        self.unsent += payload
        self.flush()

    def flush(self) -> None:
        """Send as much of the replies as the socket takes."""
        self.active_s = time.monotonic()
        try:
            del self.unsent[: self.socket.send(self.unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self.closed = True
