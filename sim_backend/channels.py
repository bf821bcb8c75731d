"""How the channel of one link moves within a round, and what echoes it has."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from nodes.radio import Samples
from sim_backend.draws import generator
from sim_backend.oscillator import Seconds
from sim_backend.resampling import REACH, windowed_sinc

Gains = NDArray[np.complex128]

_FADING_PATHS = 32
# Fading is worked out each time its fastest path has turned by this many radians.
_FADING_STEP = 0.05
_FADING_AHEAD = 32  # how many such points (knots) are worked out ahead
_ECHOES = 64  # taps of the exponential delay profile
# Echoes arrive for this many delay spreads, by when their power is 35 dB down.
_ECHO_SPAN = 8


class PackedTable(Struct, frozen=True):
    """Complex numbers in rows and columns, packed so that they can be sent to the air."""

    packed: bytes
    columns: int
    interval_s: float  # between neighbours along the axis that is time

    @classmethod
    def of(cls, values: NDArray[np.complexfloating], interval_s: float) -> Self:
        return cls(values.astype(np.complex128).tobytes(), values.shape[1], interval_s)

    @property
    def values(self) -> Gains:
        return np.frombuffer(self.packed, np.complex128).reshape(-1, self.columns)


class Room(Struct, frozen=True, kw_only=True):
    """What all links have in common. The defaults are a still room without echoes."""

    doppler_hz: float = 0.0  # each link has one steady Doppler shift of up to this size
    fading_hz: float = 0.0  # the largest Doppler shift of the fading
    delay_spread_s: float = 0.0  # rms
    impulse_responses: PackedTable | None = None  # one in each row
    series: PackedTable | None = None  # recorded channels: rows are times, columns links


class LinkGain(Struct, frozen=True):
    """One link at the start of a round.

    A full-scale sample, sent at a transmit gain of 0 dB, reaches the receiver's antenna with the
    amplitude `scale`·(`real` + j·`imag`), in units of that receiver's noise.
    """

    real: float
    imag: float
    mean_power: float  # of the gain, while it fades
    scale: float = 1.0
    in_series: tuple[int, int] | None = None  # its first row, and its column, in `Room.series`


# Keyed by (sender, receiver). A plain number is a gain that is also the link's rms gain.
Links = Mapping[tuple[str, str], LinkGain | complex]


def link_gain(link: LinkGain | complex) -> LinkGain:
    if isinstance(link, LinkGain):
        return link
    return LinkGain(float(link.real), float(link.imag), float(abs(link) ** 2))


class LinkChannel:
    """One link during one round. Its times count from the round's start.

    `number` counts rounds through the whole run, and `draw` within one point of a sweep. Fading and
    echoes are seeded by `draw`, so that every point of a sweep meets the same ones.
    """

    def __init__(
        self, ends: tuple[str, str], link: LinkGain, room: Room, seed: int, number: int, draw: int
    ) -> None:
        self._link, self._room, self._ends = link, room, ends
        self._seed, self._draw = seed, draw
        self._first = complex(link.real, link.imag)
        self._filters: dict[float, Samples] = {}
        self._knots_s: Seconds = np.zeros(1)
        self._at_knots: Gains = np.array([self._first])
        self.scale = link.scale
        self.shift_hz = 0.0
        if room.doppler_hz:
            angle = generator(seed, "doppler", number, *ends).uniform(0, np.pi)
            self.shift_hz = room.doppler_hz * math.cos(angle)

    def gain_at(self, time_s: float) -> complex:
        """The link's gain at one moment, with its Doppler shift and without its `scale`."""
        turn = np.exp(2j * np.pi * self.shift_hz * time_s)
        return complex(np.ravel(self.envelope(np.array([time_s])) * turn)[0])

    def envelope(self, times_s: Seconds) -> Gains | complex:
        """The gain at these rising times, apart from the Doppler shift. One number if constant."""
        if self._link.in_series and self._room.series:
            (row, column), series = self._link.in_series, self._room.series
            return _play(series.values[:, column], row + times_s / series.interval_s)
        if not self._room.fading_hz:
            return self._first
        step_s = _FADING_STEP / (2 * np.pi * self._room.fading_hz)
        if times_s.size == 1 or times_s[-1] - times_s[0] > step_s * times_s.size:
            return self._fade(times_s)
        if not self._knots_s[0] <= times_s[0] <= times_s[-1] <= self._knots_s[-1]:
            # The knots lie on one fixed grid, so no gain depends on what was asked for before.
            first, last = math.floor(times_s[0] / step_s), math.ceil(times_s[-1] / step_s)
            self._knots_s = step_s * np.arange(first, last + _FADING_AHEAD)
            self._at_knots = self._fade(self._knots_s)
        return np.interp(times_s, self._knots_s, self._at_knots)

    def echo_filter(self, sample_rate_hz: float) -> Samples | None:
        """The link's echoes as a filter whose tap REACH has no delay, or None if it is flat."""
        if not (self._room.delay_spread_s or self._room.impulse_responses):
            return None
        if sample_rate_hz not in self._filters:
            delays_s, amplitudes = self._echoes()
            self._filters[sample_rate_hz] = _unit_filter(delays_s * sample_rate_hz, amplitudes)
        return self._filters[sample_rate_hz]

    def _random(self, purpose: str) -> np.random.Generator:
        return generator(self._seed, purpose, self._draw, *self._ends)

    def _fade(self, times_s: Seconds) -> Gains:
        omegas, amplitudes = self._paths
        gains: Gains = (np.exp(1j * times_s[:, None] * omegas) * amplitudes).sum(axis=1)
        return gains

    @cached_property
    def _paths(self) -> tuple[NDArray[np.float64], Gains]:
        """Clarke's model: equal paths from all directions, each with its Doppler shift in rad/s.

        Adding the same amount to every path makes their sum start at the round's gain. That is
        how Gaussian paths are conditioned on their sum, so the spectrum stays the classical one.
        """
        within, phases = self._random("fading").random((2, _FADING_PATHS))
        directions = np.pi * (np.arange(_FADING_PATHS) + within) / _FADING_PATHS
        amplitudes = math.sqrt(self._link.mean_power / _FADING_PATHS) * np.exp(2j * np.pi * phases)
        amplitudes += (self._first - amplitudes.sum()) / _FADING_PATHS
        return 2 * np.pi * self._room.fading_hz * np.cos(directions), amplitudes

    def _echoes(self) -> tuple[Seconds, Gains]:
        """Delays and amplitudes: a measured response, or Rayleigh taps of exponential profile."""
        random = self._random("echoes")
        if measured := self._room.impulse_responses:
            response = measured.values[random.integers(len(measured.values))]
            taps = np.flatnonzero(response)
            return (taps - taps[0]) * measured.interval_s, response[taps]
        spreads = np.arange(_ECHOES) * (_ECHO_SPAN / _ECHOES)
        rayleigh = random.normal(size=2 * _ECHOES).view(np.complex128)
        return spreads * self._room.delay_spread_s, rayleigh * np.exp(-spreads / 2)


def _play(values: Gains, rows: NDArray[np.float64]) -> Gains:
    """A recorded series between its rows, by cubic interpolation. At either end it turns back."""
    whole, x = np.divmod(rows, 1)
    last = values.size - 1
    around = (whole.astype(np.intp) + np.arange(-1, 3)[:, None]) % (2 * last)
    a, b, c, d = values[last - np.abs(around - last)]
    cubic: Gains = b + x / 2 * (c - a + x * (2 * a - 5 * b + 4 * c - d + x * (3 * (b - c) + d - a)))
    return cubic


def _unit_filter(delays: NDArray[np.float64], amplitudes: Gains) -> Samples:
    """Echoes at these delays in samples, as a filter normalised to keep the link's gain.

    Within the symbol rate (±0.25 cycles per sample) it has unit mean power, and the one path that
    fits it best has zero phase.
    """
    lags = np.arange(-REACH, REACH + math.ceil(delays.max()) + 1)
    taps = windowed_sinc(lags[:, None] - delays) @ amplitudes
    size = 8 * taps.size
    inside = np.abs(np.fft.fftfreq(size)) <= 0.25
    response = np.fft.fft(taps, size) * inside
    paths = np.fft.ifft(response)
    strongest = paths[np.argmax(np.abs(paths))]
    rms = np.linalg.norm(response) / math.sqrt(inside.sum())
    unit: Samples = (taps * (abs(strongest) / strongest / rms)).astype(np.complex64)
    return unit
