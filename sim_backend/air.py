"""The simulated air: bursts summed through their channels, in virtual time.

Time stands still while any radio is at work. A receive is answered once every radio upstream has
finished its job, so no result depends on how fast, or in what order, the agents run.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from msgspec import Struct

from nodes.dsp.resample import fast_size, interpolate, phasor
from nodes.radio import Role, Samples
from sim_backend.hardware import Hardware, Profile, generator

# From the end of one job until the controller can start the next.
EXCHANGE_S = 0.010
# From the end of a receive window until the host can have a burst queued.
TURNAROUND_S = 0.001

# Zeros round a burst, which take the tails of its interpolation.
_PAD = 32
# Samples between the points at which the slowly moving phases are evaluated.
_PHASE_STRIDE = 64
# How many of a radio's bursts are kept. It runs only a few jobs ahead of those that hear it.
_BURSTS_KEPT = 32
_DEPTH: dict[Role, int] = {"source": 0, "relay": 1, "destination": 2}

FaultKind = Literal["phase-step", "gain-step", "noise-step", "late", "mute"]
# The amplitude at a receiver's antenna, in units of its noise, of a full-scale sample sent at
# a transmit gain of 0 dB. Keyed by (sender, receiver).
Links = dict[tuple[str, str], complex]


class Late(Exception):
    """The time asked for has passed, or the radio is transmitting then."""


class RadioStatus(Struct, frozen=True):
    attached: bool
    bursts: int  # sent since the air started
    peak: float  # the largest sample in any of them
    tx_gain_db: float
    radiating: bool  # between bursts


class AirStatus(Struct, frozen=True):
    time_s: float
    radios: dict[str, RadioStatus]


@dataclass
class _Burst:
    start_s: float
    end_s: float
    samples: Samples

    @cached_property
    def spectrum(self) -> Samples:
        spectrum = np.fft.fft(self.samples, fast_size(self.samples.size + 2 * _PAD))
        return spectrum.astype(np.complex64, copy=False)


@dataclass
class Station:
    """A radio's place in the air."""

    name: str
    role: Role
    hardware: Hardware
    attached: bool = False
    working: bool = False
    hung: bool = False  # time has gone on without it, so the rest of its job is late
    time_s: float = 0.0
    rests_until_s: float = 0.0  # its job starts no burst before this
    stream_end: int | None = None
    held: complex = 0j
    fault: FaultKind | None = None
    sent: int = 0
    peak: float = 0.0
    bursts: list[_Burst] = field(default_factory=list)


class Air:
    def __init__(self, roles: dict[str, Role], profile: Profile, seed: int) -> None:
        self.stations = {
            name: Station(name, role, Hardware(name, profile, seed)) for name, role in roles.items()
        }
        self._doppler_hz, self._seed = profile.doppler_hz, seed
        self._links: dict[str, dict[str, tuple[complex, float]]] = {}
        self._now_s = self._next_s = self._round_start_s = 0.0

    def set_links(self, links: Links, number: int, start_s: float | None) -> None:
        """Start round `number` on new channels, at `start_s` or else as soon as possible."""
        self._now_s = self._next_s = max(self._next_s, start_s or 0.0)
        self._round_start_s = self._now_s
        self._links = {name: {} for name in self.stations}
        for (sender, receiver), gain in links.items():
            shift_hz = 0.0
            if self._doppler_hz:
                angle = generator(self._seed, "doppler", number, sender, receiver).uniform(0, np.pi)
                shift_hz = self._doppler_hz * float(np.cos(angle))
            self._links[receiver][sender] = gain, shift_hz
        for station in self.stations.values():
            station.hardware.start_round(number, self._now_s)
            station.fault = None
            station.bursts.clear()

    def plant(self, node: str, kind: FaultKind, size: float) -> None:
        """Make a radio go wrong until the next round."""
        station = self.stations[node]
        if kind == "phase-step":
            station.hardware.phase_step_deg += size
        elif kind == "gain-step":
            station.hardware.gain_step_db += size
        elif kind == "noise-step":
            station.hardware.noise_step_db += size
        else:
            station.fault = kind

    def status(self) -> AirStatus:
        return AirStatus(
            self._next_s,
            {
                name: RadioStatus(
                    s.attached,
                    s.sent,
                    s.peak,
                    s.hardware.tx_gain_db,
                    bool(s.held and s.hardware.tx_amplitude),
                )
                for name, s in self.stations.items()
            },
        )

    def now(self, station: Station) -> int:
        if station.working:
            return station.hardware.read_clock(station.time_s)
        if self._now_s < self._next_s and not any(s.working for s in self.stations.values()):
            self._now_s = self._next_s
            for other in self.stations.values():
                other.bursts.clear()
        return station.hardware.read_clock(max(self._now_s, station.time_s))

    def begin(self, station: Station) -> None:
        station.working, station.hung = True, False
        station.time_s, station.rests_until_s = max(station.time_s, self._now_s), 0.0

    def rest(self, station: Station, tick: int) -> None:
        """Take a radio's word that its job will start no further burst before `tick`."""
        station.rests_until_s = station.hardware.antenna_time(tick, "tx")

    def finish(self, station: Station) -> None:
        """End a radio's job, which lasts until its last burst has left."""
        station.working, station.rests_until_s = False, 0.0
        station.time_s = max([station.time_s, *(burst.end_s for burst in station.bursts)])

    def ready(self, station: Station, start: int, count: int) -> bool:
        """Whether no radio upstream can still send into this window."""
        depth, end_s = _DEPTH[station.role], station.hardware.antenna_time(start + count, "rx")
        return not any(
            s.working and _DEPTH[s.role] < depth and max(s.time_s, s.rests_until_s) < end_s
            for s in self.stations.values()
        )

    def transmit(self, station: Station, start: int, samples: Samples) -> None:
        radio = station.hardware
        start_s = radio.antenna_time(start, "tx")
        earliest_s = max(station.time_s, station.rests_until_s, self._now_s)
        if start_s < earliest_s or station.hung or station.fault == "late":
            raise Late
        end_s = start_s + samples.size / radio.ticks_per_s
        self._next_s = max(self._next_s, end_s + EXCHANGE_S)
        station.sent += 1
        station.peak = max(station.peak, float(np.abs(samples).max()))
        if station.fault != "mute":
            emitted = radio.emit(samples) * np.float32(radio.tx_amplitude)
            station.bursts.append(_Burst(start_s, end_s, emitted))
            del station.bursts[:-_BURSTS_KEPT]

    def receive(self, station: Station, start: int, count: int) -> Samples:
        radio = station.hardware
        start_s = radio.antenna_time(start, "rx")
        end_s = start_s + count / radio.ticks_per_s
        missed = start_s < max(station.time_s, self._now_s) and start != station.stream_end
        # Half duplex: a radio is deaf while it sends.
        deaf = any(b.start_s < end_s and b.end_s > start_s for b in station.bursts)
        if missed or deaf or station.hung or station.fault == "late":
            raise Late
        total = np.zeros(count, np.complex64)
        for name, (gain, doppler_hz) in self._links.get(station.name, {}).items():
            sender = self.stations[name]
            for first, samples in _arrivals(sender, radio, start_s, count):
                first_s = start_s + first / radio.ticks_per_s
                turn = self._carrier(sender.hardware, radio, doppler_hz, first_s, samples.size)
                total[first : first + samples.size] += np.complex64(gain) * samples * turn
        station.time_s, station.stream_end = end_s + TURNAROUND_S, start + count
        self._next_s = max(self._next_s, end_s + EXCHANGE_S)
        return radio.sample(total, start)

    def _carrier(
        self, sender: Hardware, receiver: Hardware, doppler_hz: float, first_s: float, count: int
    ) -> Samples:
        """The sender's oscillator against the receiver's, over `count` of the receiver's ticks."""
        offset_hz = _offset_hz(sender, receiver) + doppler_hz
        knots = np.arange(0, count + _PHASE_STRIDE, _PHASE_STRIDE)
        times_s = first_s + knots / receiver.ticks_per_s
        phase = 2 * np.pi * offset_hz * (times_s - self._round_start_s)
        phase += sender.phase(times_s, "tx") - receiver.phase(times_s, "rx")
        # Whole turns go before single precision takes over.
        slope = (np.diff(phase) / _PHASE_STRIDE).astype(np.float32)
        base = np.mod(phase[:-1], 2 * np.pi).astype(np.float32)
        angles = base[:, None] + slope[:, None] * np.arange(_PHASE_STRIDE, dtype=np.float32)
        return phasor(angles.ravel()[:count])


def _offset_hz(sender: Hardware, receiver: Hardware) -> float:
    nominal_hz = sender.carrier_hz - receiver.carrier_hz
    errors_hz = sender.carrier_hz * sender.error - receiver.carrier_hz * receiver.error
    return float(nominal_hz + errors_hz)


def _arrivals(
    sender: Station, receiver: Hardware, start_s: float, count: int
) -> list[tuple[int, Samples]]:
    """What a sender puts into a window, on the receiver's clock: (first index, samples)."""
    radio = sender.hardware
    stretch = radio.ticks_per_s / receiver.ticks_per_s - 1
    if abs(stretch) > 1e-3 or abs(_offset_hz(radio, receiver)) > receiver.sample_rate_hz / 2:
        return []
    found = []
    held = np.full(count if sender.held else 0, sender.held * radio.tx_amplitude, np.complex64)
    for burst in sender.bursts:
        begins = (burst.start_s - start_s) * receiver.ticks_per_s
        first = max(0, int(begins) - _PAD // 2)
        last = min(count, int(begins + burst.samples.size / (1 + stretch)) + _PAD // 2)
        # A burst that starts after the window may or may not be known yet, so it never counts.
        if first < last and begins < count:
            position = (first - begins) * (1 + stretch)
            found.append((first, interpolate(burst.spectrum, position, last - first, stretch)))
            held[first:last] = 0
    return [*found, (0, held)] if held.size else found
