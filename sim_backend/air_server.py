"""Serves the air to simulated devices, from a process of its own."""

import selectors
import shutil
import socket
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from nodes.children import start_child, stop_children
from nodes.errors import InputError, RunError
from nodes.radio import Role
from sim_backend import wire
from sim_backend.air import Air, AirStatus, FaultKind, Late, Links, Station
from sim_backend.hardware import Profile
from sim_backend.wire import Op, Status

# A radio that has begun a job and says nothing for this long, in real time, is taken as hung.
# The controller waits longer than this before it repeats the round.
_PATIENCE_S = 8.0
_MAX_SAMPLES = 1 << 23


class _Setup(msgspec.Struct, tag=True):
    roles: dict[str, Role]
    profile: Profile
    seed: int


class _SetLinks(msgspec.Struct, tag=True):
    links: list[tuple[str, str, float, float]]
    number: int
    start_s: float | None


class _Plant(msgspec.Struct, tag=True):
    node: str
    kind: FaultKind
    size: float


class _Look(msgspec.Struct, tag=True):
    pass


_Direction = _Setup | _SetLinks | _Plant | _Look


class AirProcess:
    """The owner's handle on a running air. Devices attach at `path`."""

    def __init__(
        self, roles: dict[str, Role], profile: Profile, seed: int, path: Path | None = None
    ) -> None:
        # The air removes this private folder when it ends, even if its owner was killed.
        self.folder = Path(tempfile.mkdtemp(prefix="relaybeam-"))
        self.path = str(path or self.folder / "air")
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as listener:
            try:
                listener.bind(self.path)
            except OSError as error:
                self.folder.rmdir()
                raise InputError(
                    f"The air cannot listen at {self.path}: {error.strerror or error}. "
                    "It needs a free path of under 100 characters (see TMPDIR)."
                ) from error
            listener.listen(256)
            arguments = [str(listener.fileno()), str(self.folder)]
            self._child = start_child(__name__, arguments, pass_fds=[listener.fileno()])
        self._link = wire.AirLink(self.path)
        self._setup: _Setup | None = _Setup(roles, profile, seed)

    def __enter__(self) -> Self:
        try:
            self.status()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def set_links(self, links: Links, number: int = 0, start_s: float | None = None) -> None:
        flat = [(a, b, float(gain.real), float(gain.imag)) for (a, b), gain in links.items()]
        self._direct(_SetLinks(flat, number, start_s))

    def plant(self, node: str, kind: FaultKind, size: float = 0.0) -> None:
        self._direct(_Plant(node, kind, size))

    def status(self) -> AirStatus:
        return msgspec.msgpack.decode(self._direct(_Look()), type=AirStatus)

    def close(self) -> None:
        self._link.close()
        stop_children([self._child])
        shutil.rmtree(self.folder, ignore_errors=True)

    def _direct(self, direction: _Direction) -> bytearray:
        if self._setup:
            setup, self._setup = self._setup, None
            self._direct(setup)
        try:
            return self._link.call(Op.DIRECT, payload=msgspec.msgpack.encode(direction)).payload
        except OSError as error:
            raise RunError(f"The simulated air has stopped ({error}).") from error


@dataclass
class _Device:
    connection: socket.socket
    station: Station | None = None
    heard_s: float = 0.0
    window: tuple[int, int] | None = None  # a receive that waits for radios upstream


class _Server:
    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener
        self._air = Air({}, Profile(), 0)
        self._devices: dict[socket.socket, _Device] = {}
        self._selector = selectors.DefaultSelector()
        self._selector.register(listener, selectors.EVENT_READ)
        self._selector.register(sys.stdin, selectors.EVENT_READ)

    def serve(self) -> None:
        """Until the owner closes standard input."""
        while True:
            for key, _ in self._selector.select(0.5):
                if key.fileobj is sys.stdin:
                    return
                if key.fileobj is self._listener:
                    connection = self._listener.accept()[0]
                    connection.settimeout(_PATIENCE_S)
                    self._devices[connection] = device = _Device(connection)
                    self._selector.register(connection, selectors.EVENT_READ, device)
                else:
                    self._take_call(key.data)
            self._answer_receives()

    def _take_call(self, device: _Device) -> None:
        try:
            header = wire.read_exactly(device.connection, wire.REQUEST.size)
            op, tick, count, value, size = wire.REQUEST.unpack(header)
            if size > 8 * _MAX_SAMPLES:
                raise ConnectionError("the payload is too large")
            payload = wire.read_exactly(device.connection, size)
        except OSError:
            self._detach(device)
            return
        device.heard_s = time.monotonic()
        try:
            self._perform(device, Op(op), tick, count, value, payload)
        except Late:
            self._reply(device, Status.LATE)
        except ValueError as error:
            self._reply(device, Status.REFUSED, payload=str(error).encode())

    def _perform(
        self, device: _Device, op: Op, tick: int, count: int, value: float, payload: bytearray
    ) -> None:
        if op is Op.DIRECT:
            self._reply(device, payload=self._direct(payload))
            return
        if op is Op.ATTACH:
            device.station = self._attach(payload.decode())
        station = device.station
        if station is None:
            raise ValueError("the device has not attached")
        radio = station.hardware
        match op:
            case Op.TUNE if value > 0 and count > 0:
                radio.tune(value, count)
            case Op.RX_GAIN:
                value = radio.rx_gain_db = float(np.clip(value, *wire.RX_GAIN_RANGE_DB))
            case Op.TX_GAIN:
                value = radio.tx_gain_db = float(np.clip(value, *wire.TX_GAIN_RANGE_DB))
            case Op.NOW:
                tick = self._air.now(station)
            case Op.BEGIN:
                self._air.begin(station)
                value = self._air.now(station)
            case Op.FINISH:
                self._air.finish(station)
            case Op.REST:
                self._air.rest(station, tick)
            case Op.TRANSMIT if payload:
                self._air.transmit(station, tick, np.frombuffer(payload, np.complex64))
            case Op.HOLD if len(payload) == 8:
                station.held = complex(np.frombuffer(payload, np.complex64)[0])
            case Op.RECEIVE if 0 < count <= _MAX_SAMPLES:
                device.window = tick, count
                return
            case Op.ATTACH:
                pass
            case _:
                raise ValueError(f"{op.name} was called with a size or value out of range")
        self._reply(device, tick=tick, value=value)

    def _attach(self, name: str) -> Station:
        station = self._air.stations.get(name)
        if station is None:
            raise ValueError(f"the air has no radio {name}, only {', '.join(self._air.stations)}")
        # A device that has just closed may not have been noticed yet.
        for other in [d for d in self._devices.values() if d.station is station]:
            if _has_closed(other.connection):
                self._detach(other)
        if station.attached:
            raise ValueError(f"the radio {name} is in use by another process")
        station.attached = True
        return station

    def _direct(self, payload: bytearray) -> bytes:
        match msgspec.msgpack.decode(payload, type=_Direction):
            case _Setup(roles, profile, seed):
                self._air = Air(roles, profile, seed)
            case _SetLinks(links, number, start_s):
                gains = {(a, b): complex(re, im) for a, b, re, im in links}
                self._air.set_links(gains, number, start_s)
            case _Plant(node, kind, size):
                self._air.plant(node, kind, size)
            case _Look():
                return msgspec.msgpack.encode(self._air.status())
        return b""

    def _answer_receives(self) -> None:
        overdue_s = time.monotonic() - _PATIENCE_S
        for device in self._devices.values():
            station = device.station
            if station and station.working and not device.window and device.heard_s < overdue_s:
                station.working, station.hung = False, True
        for device in list(self._devices.values()):
            if device.window and device.station and self._air.ready(device.station, *device.window):
                window, device.window = device.window, None
                try:
                    samples = self._air.receive(device.station, *window)
                    clock = self._air.now(device.station)
                    self._reply(device, Status.OK, window[0], clock, samples.tobytes())
                except Late:
                    self._reply(device, Status.LATE)
                device.heard_s = time.monotonic()

    def _reply(
        self,
        device: _Device,
        status: Status = Status.OK,
        tick: int = 0,
        value: float = 0.0,
        payload: bytes = b"",
    ) -> None:
        try:
            device.connection.sendall(wire.REPLY.pack(status, tick, value, len(payload)) + payload)
        except OSError:
            self._detach(device)

    def _detach(self, device: _Device) -> None:
        if self._devices.pop(device.connection, None) is None:
            return
        self._selector.unregister(device.connection)
        device.connection.close()
        if device.station:
            device.station.attached = device.station.working = False


def _has_closed(connection: socket.socket) -> bool:
    with selectors.DefaultSelector() as selector:
        selector.register(connection, selectors.EVENT_READ)
        try:
            return bool(selector.select(0)) and not connection.recv(1, socket.MSG_PEEK)
        except OSError:
            return True


def _main(descriptor: str, folder: str) -> None:
    listener = socket.socket(fileno=int(descriptor))
    try:
        _Server(listener).serve()
    finally:
        with suppress(OSError):
            Path(listener.getsockname()).unlink()
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
