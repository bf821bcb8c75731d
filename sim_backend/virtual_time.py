"""The simulated air (air.py) in virtual time, where no result depends on how processes are run.

Each radio has a time of its own, which moves with its work: to the end of a window that it has
received, and to the end of its last burst when it finishes a job. A window is answered once no
radio upstream, in the order source, relay, destination, can still send into it. When a clock is
read while all radios are idle, everybody's time jumps to just after the last burst or window.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from nodes.limits import HORIZON_S
from nodes.radio import Role, Samples
from sim_backend.air import Air, Delivery, TooLate
from sim_backend.channels import Room
from sim_backend.host_faults import host_delay_s
from sim_backend.profiles import Profile
from sim_backend.station import Station
from sim_backend.window import ReceiveWindow

# From the end of one job until an idle controller can start the next.
EXCHANGE_S = 0.010
# From the end of a receive window until the host can have a burst queued.
TURNAROUND_S = 0.001

_DEPTH: dict[Role, int] = {"source": 0, "relay": 1, "destination": 2}


@dataclass
class _Progress:
    """How far one radio has got."""

    working: bool = False
    hung: bool = False  # time has gone on without it, so the rest of its job is late
    time_s: float = 0.0
    rests_until_s: float = 0.0  # its job starts no burst before this
    sends_until_s: float = 0.0  # the end of its last burst


class VirtualAir(Air):
    """An air whose time waits for every radio that has begun a job."""

    def __init__(
        self, radios: Mapping[str, tuple[Role, Profile]], seed: int, room: Room | None = None
    ) -> None:
        super().__init__(radios, seed, room)
        self._progress: dict[Station, _Progress] = defaultdict(_Progress)
        self._windows: dict[Station, ReceiveWindow] = {}
        # The time of the last idle moment, and that which the next one will have.
        self._idle_s = self._next_s = 0.0

    @property
    def time_s(self) -> float:
        return self._next_s

    def now(self, station: Station) -> tuple[int, float]:
        if self._idle_s < self._next_s and not any(p.working for p in self._progress.values()):
            self._idle_s = self._next_s
            for other in self.stations.values():
                other.bursts.clear()
        return station.hardware.read_clock(self._time_of(station)), 0.0

    def begin(self, station: Station) -> None:
        own = self._progress[station]
        own.working, own.hung, own.rests_until_s = True, False, 0.0
        self._wake(station, self._time_of(station))

    def rest(self, station: Station, tick: int) -> None:
        self._progress[station].rests_until_s = station.hardware.antenna_time(tick, "tx")

    def finish(self, station: Station) -> None:
        own = self._progress[station]
        own.working, own.rests_until_s = False, 0.0
        own.time_s = max(own.time_s, own.sends_until_s)

    def give_up_on(self, station: Station) -> None:
        own = self._progress[station]
        if own.working and station not in self._windows:
            own.working, own.hung = False, True

    def transmit(
        self, station: Station, start: int, samples: Samples, called_s: float = 0.0
    ) -> None:
        own, radio = self._progress[station], station.hardware
        earliest_s = max(self._time_of(station), own.rests_until_s)
        if own.hung or radio.antenna_time(start, "tx") < earliest_s:
            raise TooLate
        end_s = radio.antenna_time(start + samples.size, "tx")
        self._radiate(station, start, samples)
        own.sends_until_s = max(own.sends_until_s, end_s)
        self._next_s = max(self._next_s, end_s + EXCHANGE_S)

    def request(self, station: Station, start: int, count: int, called_s: float = 0.0) -> None:
        if self._progress[station].hung:
            raise TooLate
        self._windows[station] = self._open(station, start, count, self._time_of(station))

    def deliver(self) -> Delivery | None:
        window = next(filter(self._is_complete, self._windows.values()), None)
        if window is None:
            return None
        station = window.station
        del self._windows[station]
        for sender, burst in self._arrivals(window):
            window.add(sender, burst)
        self._wake(station, window.end_s + TURNAROUND_S)
        self._next_s = max(self._next_s, window.end_s + EXCHANGE_S)
        return Delivery(station, window.timestamp, self.now(station)[0], window.samples())

    def work_ahead(self) -> float:
        return math.inf

    def detach(self, station: Station) -> None:
        self.finish(station)
        self._windows.pop(station, None)

    def _start_round(self, start_s: float) -> float:
        self._idle_s = self._next_s = max(self._next_s, start_s)
        return self._idle_s

    def _oldest_needed_s(self, sender: Station) -> float:
        listeners = (station for station in self.stations.values() if sender in station.hears)
        slowest_s = min(map(self._time_of, listeners), default=self._next_s)
        # A listener that is further behind than two jobs can reach is taking no part.
        return max(slowest_s, self._next_s - 2 * HORIZON_S)

    def _time_of(self, station: Station) -> float:
        return max(self._progress[station].time_s, self._idle_s)

    def _wake(self, station: Station, time_s: float) -> None:
        """Give a radio's host its turn at `time_s`, or later if the host is slow."""
        time_s += host_delay_s(station.hardware, time_s)
        own = self._progress[station]
        own.time_s = max(own.time_s, time_s)
        self._next_s = max(self._next_s, time_s)

    def _is_complete(self, window: ReceiveWindow) -> bool:
        """Whether every radio upstream has finished, or can send only after the window."""
        depth = _DEPTH[window.station.role]
        return not any(
            own.working
            and _DEPTH[station.role] < depth
            and max(own.time_s, own.rests_until_s) < window.end_s
            for station, own in self._progress.items()
        )
