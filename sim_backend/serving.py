"""The process of the simulated air (air.py). It answers the calls that wire.py defines.

They come from the devices, which are the simulated radios, and from the owner that started it.
"""

import select
import shutil
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import msgspec
import numpy as np

from nodes.children import wake_when_parent_dies
from sim_backend import directions, wire
from sim_backend.air import Air, TooLate
from sim_backend.connection import AirRequest, DeviceConnection
from sim_backend.station import Station
from sim_backend.virtual_time import VirtualAir
from sim_backend.wall_clock import WallClockAir
from sim_backend.wire import Op, ReplyStatus

# In virtual time, a radio that has begun a job and says nothing for this long, in real time, is
# taken as hung. The controller waits longer than this before it repeats the round.
_PATIENCE_S = 8.0
_LONGEST_SLEEP_S = 0.5
_MAX_SAMPLES = 1 << 23


class AirServer:
    """Serves one air on a listening socket, in one thread."""

    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener
        self._air: Air = VirtualAir({}, 0)
        self._devices: list[DeviceConnection] = []
        self._attached: dict[Station, DeviceConnection] = {}
        self._scratch = memoryview(bytearray(wire.SOCKET_BUFFER_BYTES))

    def serve(self) -> None:
        """Run until the owner closes standard input."""
        sleep_s = 0.0
        while True:
            # `select` wakes to the microsecond, where `epoll` would round up to a millisecond.
            waiting: list[DeviceConnection | socket.socket | int]
            waiting = [sys.stdin.fileno(), self._listener, *self._devices]
            sending = [device for device in self._devices if device.unsent]
            readable, writable, _ = select.select(waiting, sending, [], sleep_s)
            for ready in readable:
                if isinstance(ready, DeviceConnection):
                    self._take_calls(ready)
                elif ready is self._listener:
                    self._devices.append(DeviceConnection(self._listener.accept()[0]))
                else:
                    return
            for device in writable:
                device.flush()
            self._drop_the_lost()
            # One piece of work at a time, so that bursts which came meanwhile are read first.
            if delivery := self._air.deliver():
                station, timestamp, value, samples = delivery
                payload = samples.view(np.uint8).data
                self._attached[station].reply(ReplyStatus.OK, timestamp, value, payload)
                sleep_s = 0.0
            else:
                sleep_s = min(_LONGEST_SLEEP_S, self._air.work_ahead())

    def _take_calls(self, device: DeviceConnection) -> None:
        for request in device.requests(self._scratch):
            try:
                self._perform(device, request)
            except TooLate:
                device.reply(ReplyStatus.LATE)
            except ValueError as error:
                device.reply(ReplyStatus.REFUSED, payload=str(error).encode())

    def _perform(self, device: DeviceConnection, request: AirRequest) -> None:
        code, tick, count, value, payload = request
        op, air, answer = Op(code), self._air, b""
        if op is Op.DIRECT:
            device.reply(payload=self._direct(payload))
            return
        if op is Op.ATTACH:
            self._attach(device, payload.decode())
        station = device.station
        if station is None:
            raise ValueError("the device has not attached")
        radio = station.hardware
        match op:
            case Op.TRANSMIT if 0 < len(payload) <= 8 * _MAX_SAMPLES:
                air.transmit(station, tick, np.frombuffer(payload, np.complex64), value)
            case Op.RECEIVE if 0 < count <= _MAX_SAMPLES:
                air.request(station, tick, count, value)
                return
            case Op.BEGIN:
                air.begin(station)
                value = air.now(station)[0]
            case Op.REST:
                air.rest(station, tick)
            case Op.FINISH:
                air.finish(station)
            case Op.NOW:
                tick, value = air.now(station)
                answer = wire.CLOCK_RATE.pack(radio.ticks_per_s)
            case Op.TUNE if value > 0 and count > 0:
                radio.tune(value, count)
            case Op.RX_GAIN:
                value = radio.rx_gain_db = float(np.clip(value, *wire.RX_GAIN_RANGE_DB))
            case Op.TX_GAIN:
                value = radio.tx_gain_db = float(np.clip(value, *wire.TX_GAIN_RANGE_DB))
            case Op.HOLD if len(payload) == 8:
                station.held = complex(np.frombuffer(payload, np.complex64)[0])
            case Op.ATTACH:
                value = isinstance(air, WallClockAir)
            case _:
                raise ValueError(f"{op.name} was called with a size or value out of range")
        device.reply(ReplyStatus.OK, tick, value, answer)

    def _attach(self, device: DeviceConnection, name: str) -> None:
        station = self._air.stations.get(name)
        if station is None:
            raise ValueError(f"the air has no radio {name}, only {', '.join(self._air.stations)}")
        if device.station:
            raise ValueError(f"the device has already attached as {device.station.name}")
        if other := self._attached.get(station):
            # A device that has just closed may not have been noticed yet. One read takes its last
            # calls, and the next finds its end.
            self._take_calls(other)
            self._take_calls(other)
            if not other.closed:
                raise ValueError(f"the radio {name} is in use by another process")
            self._detach(other)
        self._attached[station], device.station, station.attached = device, station, True

    def _detach(self, device: DeviceConnection) -> None:
        if station := device.station:
            self._air.detach(station)
            del self._attached[station]
            device.station, station.attached = None, False

    def _drop_the_lost(self) -> None:
        """Let go of devices that have closed, and stop waiting for those that seem to hang."""
        overdue_s = time.monotonic() - _PATIENCE_S
        for device in list(self._devices):
            if device.closed:
                self._detach(device)
                self._devices.remove(device)
                device.socket.close()
            elif device.active_s < overdue_s and device.station:
                self._air.give_up_on(device.station)

    def _direct(self, payload: bytearray) -> bytes:
        air = self._air
        match msgspec.msgpack.decode(payload, type=directions.AirDirection):
            case directions.BuildAir(radios, seed, room, wall_clock):
                self._air = (WallClockAir if wall_clock else VirtualAir)(radios, seed, room)
            case directions.PlaySeries(series):
                air.room = msgspec.structs.replace(air.room, series=series)
            case directions.SetLinks(links, number, start_s, draw):
                air.set_links({(a, b): link for a, b, link in links}, number, start_s, draw)
            case directions.PlantFault(node, kind, size, moment):
                air.plant(node, kind, size, self._hop_times(moment) if moment else None)
            case directions.AskGains(moment):
                gains = air.gains_met(self._hop_times(moment))
                return msgspec.msgpack.encode([(*k, h.real, h.imag) for k, h in gains.items()])
            case directions.AskStatus():
                return msgspec.msgpack.encode(air.status())
        return b""

    def _hop_times(self, moment: directions.Moment) -> tuple[float, float]:
        time_s = self._air.stations[moment.source].hardware.antenna_time(moment.tick, "tx")
        return time_s, time_s + moment.forward_delay_s


def _main(descriptor: str, folder: str) -> None:
    wake_when_parent_dies()
    listener = socket.socket(fileno=int(descriptor))
    try:
        AirServer(listener).serve()
    finally:
        with suppress(OSError):
            Path(listener.getsockname()).unlink()
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
