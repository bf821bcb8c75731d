"""The simulated air: radios, the links between them, and the bursts that they send.

A tick is one count of a radio's sample clock, a window is a stretch of samples that it receives,
and a job is its work from `begin` to `finish`. Each round of an experiment sets the links anew.
How time passes is left to two subclasses, in virtual_time.py and wall_clock.py.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from nodes.radio import Role, Samples
from sim_backend.channels import LinkChannel, Links, Room, link_gain
from sim_backend.hardware import Hardware
from sim_backend.host_faults import departure
from sim_backend.profiles import Profile
from sim_backend.station import Planted, PlantedKind, SentBurst, Station
from sim_backend.window import ReceiveWindow

# A radio's newest bursts are kept however old they are, for a stream that is read late.
_BURSTS_KEPT = 16
# A generous bound on how long echoes and filters make a burst ring.
_LONGEST_ECHO_S = 0.01


class TooLate(Exception):
    """The time asked for has passed, or the radio is transmitting then."""


class RadioStatus(Struct, frozen=True):
    """What the air has seen of one radio."""

    attached: bool
    bursts: int  # sent since the air started
    peak: float  # the largest sample in any of them
    tx_gain_db: float
    radiating: bool  # its driver holds a sample between bursts


class AirStatus(Struct, frozen=True):
    """The air's time, and its radios by name."""

    time_s: float
    radios: dict[str, RadioStatus]


class Delivery(NamedTuple):
    """The answer to a receive. `value` is that of the reply to RECEIVE in wire.py."""

    station: Station
    timestamp: int
    value: float
    samples: Samples


class Air(ABC):
    """Radios and links. Times are true seconds since the air's time began.

    `called_s` is the `time.monotonic()` at which a device was called, or 0 for now. It counts only
    on the wall clock.
    """

    def __init__(
        self, radios: Mapping[str, tuple[Role, Profile]], seed: int, room: Room | None = None
    ) -> None:
        self.stations = {
            name: Station(name, role, Hardware(name, profile, seed))
            for name, (role, profile) in radios.items()
        }
        self.room = room or Room()
        self._seed = seed
        self._round_start_s = 0.0

    @property
    @abstractmethod
    def time_s(self) -> float:
        """The earliest time at which something new could start."""

    @abstractmethod
    def now(self, station: Station) -> tuple[int, float]:
        """Read a radio's clock. Returns the `tick` and `value` of the reply to NOW."""

    @abstractmethod
    def begin(self, station: Station) -> None:
        """Start a radio's job."""

    @abstractmethod
    def rest(self, station: Station, tick: int) -> None:
        """Take a radio's word that its job will start no further burst before `tick`."""

    @abstractmethod
    def finish(self, station: Station) -> None:
        """End a radio's job."""

    @abstractmethod
    def transmit(
        self, station: Station, start: int, samples: Samples, called_s: float = 0.0
    ) -> None:
        """Queue a burst that leaves at tick `start`. Raises TooLate."""

    @abstractmethod
    def request(self, station: Station, start: int, count: int, called_s: float = 0.0) -> None:
        """Ask for a window, which `deliver` hands over when its time has come. Raises TooLate."""

    @abstractmethod
    def deliver(self) -> Delivery | None:
        """One window that can be answered now, if there is any."""

    @abstractmethod
    def work_ahead(self) -> float:
        """Do a little of what can be done early. Returns how many seconds the air may sleep."""

    @abstractmethod
    def give_up_on(self, station: Station) -> None:
        """Stop waiting for a radio that has gone quiet in the middle of a job."""

    @abstractmethod
    def detach(self, station: Station) -> None:
        """Forget the job and the window of a radio whose device has gone."""

    @abstractmethod
    def _start_round(self, start_s: float) -> float:
        """Move time on to a new round, at `start_s` if that can be. Returns when it starts."""

    @abstractmethod
    def _oldest_needed_s(self, sender: Station) -> float:
        """The earliest time at which a radio that hears `sender` may still open a window."""

    def set_links(
        self, links: Links, number: int = 0, start_s: float | None = None, draw: int = 0
    ) -> None:
        """Start round `number` on new channels, at `start_s` or else as soon as possible.

        `draw` chooses the links' random fading and echoes.
        """
        self._round_start_s = self._start_round(start_s or 0.0)
        for station in self.stations.values():
            station.hardware.start_round(number, self._round_start_s)
            station.hears, station.planted, station.bursts = {}, [], []
        for (sender, receiver), link in links.items():
            channel = LinkChannel(
                (sender, receiver), link_gain(link), self.room, self._seed, number, draw
            )
            self.stations[receiver].hears[self.stations[sender]] = channel

    def plant(
        self, node: str, kind: PlantedKind, size: float, hops_s: tuple[float, float] | None = None
    ) -> None:
        """Inject a fault into a radio until the next round. station.py gives the unit of `size`.

        It starts at once, or at `hops_s`: one time for source to relay, one for relay onwards.
        """
        station = self.stations[node]
        first_s, second_s = hops_s or (-math.inf, -math.inf)
        rx_s = second_s if station.role == "destination" else first_s
        tx_s = first_s if station.role == "source" else second_s
        station.planted.append(Planted(kind, size, {"rx": rx_s, "tx": tx_s}))

    def gains_met(self, hops_s: tuple[float, float]) -> dict[tuple[str, str], complex]:
        """Each link's true gain: from a source at the first time, from a relay at the second."""
        return {
            (sender.name, station.name): channel.gain_at(
                hops_s[sender.role != "source"] - self._round_start_s
            )
            for station in self.stations.values()
            for sender, channel in station.hears.items()
        }

    def status(self) -> AirStatus:
        radios = {
            name: RadioStatus(
                station.attached,
                station.sent,
                station.peak,
                station.hardware.tx_gain_db,
                bool(station.held and station.hardware.tx_amplitude),
            )
            for name, station in self.stations.items()
        }
        return AirStatus(self.time_s, radios)

    def _radiate(self, station: Station, start: int, samples: Samples) -> SentBurst | None:
        """Put a punctual burst on the air. Returns None if a fault keeps it from leaving."""
        radio = station.hardware
        faults = station.faults("tx", radio.antenna_time(start + samples.size / 2, "tx"))
        if "late" in faults:
            raise TooLate
        station.sent += 1
        station.peak = max(station.peak, float(np.abs(samples).max()))
        leaves = departure(radio, start)
        if leaves is None or "mute" in faults:
            return None
        emitted = radio.emit(samples)
        emitted *= radio.tx_amplitude * 1j ** (faults.get("phase-step", 0.0) / 90)
        times_s = (radio.antenna_time(tick, "tx") for tick in (leaves, leaves + samples.size))
        burst = SentBurst(next(times_s), next(times_s), emitted)
        station.bursts.append(burst)
        needed_s = self._oldest_needed_s(station) - _LONGEST_ECHO_S
        while len(station.bursts) > _BURSTS_KEPT and station.bursts[0].end_s < needed_s:
            del station.bursts[0]
        return burst

    def _open(
        self, station: Station, start: int, count: int, earliest_s: float | None
    ) -> ReceiveWindow:
        """Open a window. It is late if it starts before `earliest_s`, unless it continues the last.

        None stands for a radio that streams all the time, and reads from its buffer.
        """
        window = ReceiveWindow(station, start, count, self._round_start_s)
        if "late" in window.faults:
            raise TooLate
        if earliest_s is not None:
            missed = window.start_s < earliest_s and start != station.stream_end
            # Half duplex: a radio is deaf while it sends.
            if missed or any(
                b.end_s > window.start_s and b.start_s < window.end_s for b in station.bursts
            ):
                raise TooLate
        station.stream_end = start + count
        return window

    def _arrivals(self, window: ReceiveWindow) -> list[tuple[Station, SentBurst]]:
        """The bursts known so far that reach a window, each with its sender."""
        long_ago_s = window.start_s - _LONGEST_ECHO_S
        return [
            (sender, burst)
            for sender in window.station.hears
            for burst in sender.bursts
            if burst.end_s > long_ago_s and window.reached_by(sender, burst)
        ]
