"""The simulated air (air.py) on the wall clock: time passes whether or not the radios keep up.

A window is answered as soon as it has passed. To be quick then, each burst is added to each window
as soon as both are known, which is usually well before the window opens.

The air shares its processor with the agents, as real air does not. So a call is judged by when it
was made. Each answer says how far the air was behind, and that lag is not held against the radio.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nodes.limits import HORIZON_S
from nodes.radio import Role, Samples
from sim_backend.air import Air, Delivery, TooLate
from sim_backend.channels import Room
from sim_backend.host_faults import host_delay_s
from sim_backend.profiles import Profile
from sim_backend.resampling import resample
from sim_backend.station import SentBurst, Station
from sim_backend.window import ReceiveWindow
from sim_backend.wire import BUFFERED, MOST_LAG_S

# Phase noise is drawn this far ahead, so that no window has to wait for hours of it to be made up.
_PHASE_NOISE_AHEAD_S = 1.0
# How far back a radio that streams all the time can read.
_BUFFER_S = 1.5
# Preparing a window further ahead would make the oscillators forget the present.
_FURTHEST_AHEAD_S = 1.5 * HORIZON_S


@dataclass
class _Pending:
    """A window that has yet to be answered."""

    window: ReceiveWindow
    due_s: float
    asked_s: float
    arrivals: list[tuple[Station, SentBurst]]  # those that have not been added yet
    silent: set[Station]  # the radios in range from which nothing has been added
    prepared: bool = False
    samples: Samples | None = None  # the answer, unless another burst comes

    @property
    def has_work(self) -> bool:
        ready_early = not self.silent and self.samples is None
        return not self.prepared or bool(self.arrivals) or ready_early

    def work(self) -> None:
        """Take the next step towards the answer."""
        if not self.prepared:
            self.window.prepare()
            self.prepared = True
        elif self.arrivals:
            sender, burst = self.arrivals.pop()
            self.window.add(sender, burst)
            self.silent.discard(sender)
        else:
            self.samples = self.window.samples()


class WallClockAir(Air):
    """An air that never waits. Jobs and rests mean nothing to it."""

    def __init__(
        self, radios: Mapping[str, tuple[Role, Profile]], seed: int, room: Room | None = None
    ) -> None:
        super().__init__(radios, seed, room)
        self._epoch_s = time.monotonic()
        self._pending: dict[Station, _Pending] = {}
        # For each radio: the end of the last window that it got, and how far the air was behind.
        self._heard_until_s = dict.fromkeys(self.stations.values(), -math.inf)
        self._lag_s = dict.fromkeys(self.stations.values(), 0.0)
        self._phase_noise_due_s = 0.0
        # The first window would otherwise wait for the tables of noise and filters.
        for station in list(self.stations.values())[:1]:
            station.hardware.thermal_noise(0, 1)
            resample(np.zeros(1, np.complex64), 0.0, 1, 0.0)

    @property
    def time_s(self) -> float:
        return time.monotonic() - self._epoch_s

    def now(self, station: Station) -> tuple[int, float]:
        time_s = self.time_s
        return station.hardware.tick_at(time_s), self._epoch_s + time_s

    def begin(self, station: Station) -> None:
        pass

    def rest(self, station: Station, tick: int) -> None:
        pass

    def finish(self, station: Station) -> None:
        pass

    def give_up_on(self, station: Station) -> None:
        pass

    def transmit(
        self, station: Station, start: int, samples: Samples, called_s: float = 0.0
    ) -> None:
        start_s = station.hardware.antenna_time(start, "tx")
        # A burst that a listener has already gone without is late, whenever it was queued.
        missed = any(
            station in listener.hears and start_s < until_s
            for listener, until_s in self._heard_until_s.items()
        )
        if missed or start_s < self._time_of_call(called_s):
            raise TooLate
        if burst := self._radiate(station, start, samples):
            for pending in self._pending.values():
                if pending.window.reached_by(station, burst):
                    pending.arrivals.append((station, burst))
                    pending.samples = None

    def request(self, station: Station, start: int, count: int, called_s: float = 0.0) -> None:
        asked_s = self._time_of_call(called_s)
        window = self._open(station, start, count, None if called_s == BUFFERED else asked_s)
        if window.start_s > self.time_s + _FURTHEST_AHEAD_S:
            raise ValueError(f"the window starts over {_FURTHEST_AHEAD_S:g} s from now")
        due_s = window.end_s + host_delay_s(station.hardware, window.end_s)
        arrivals = self._arrivals(window)
        self._pending[station] = _Pending(window, due_s, asked_s, arrivals, set(station.hears))

    def deliver(self) -> Delivery | None:
        pending = min(self._pending.values(), key=self._answer_s, default=None)
        if pending is None or self._answer_s(pending) > self.time_s:
            return None
        while pending.samples is None:
            pending.work()
        window = pending.window
        del self._pending[window.station]
        lag_s = min(MOST_LAG_S, self.time_s - max(pending.due_s, pending.asked_s))
        self._heard_until_s[window.station], self._lag_s[window.station] = window.end_s, lag_s
        return Delivery(window.station, window.timestamp, lag_s, pending.samples)

    def work_ahead(self) -> float:
        if unfinished := [pending for pending in self._pending.values() if pending.has_work]:
            min(unfinished, key=lambda pending: pending.due_s).work()
            return 0.0
        if self.time_s >= self._phase_noise_due_s:
            self._phase_noise_due_s = self.time_s + _PHASE_NOISE_AHEAD_S / 2
            ahead_s = np.array([self.time_s + _PHASE_NOISE_AHEAD_S])
            for station in self.stations.values():
                station.hardware.phase(ahead_s, "rx")
                station.hardware.phase(ahead_s, "tx")
        wake_s = min([self._phase_noise_due_s, *map(self._answer_s, self._pending.values())])
        return max(0.0, wake_s - self.time_s)

    def detach(self, station: Station) -> None:
        self._pending.pop(station, None)

    def _start_round(self, start_s: float) -> float:
        # A window of the round before has no links any more.
        for pending in self._pending.values():
            pending.arrivals.clear()
        return self.time_s

    def _oldest_needed_s(self, sender: Station) -> float:
        return self.time_s - _BUFFER_S

    def _time_of_call(self, called_s: float) -> float:
        return called_s - self._epoch_s if called_s > 0 else self.time_s

    def _answer_s(self, pending: _Pending) -> float:
        """When to answer a window: once it has passed, or later if the air held a sender up."""
        window = pending.window
        lag_s = max(map(self._lag_s.__getitem__, pending.silent), default=0.0)
        return max(pending.due_s, (window.start_s + window.end_s) / 2 + lag_s)
