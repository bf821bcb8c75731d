"""A radio's reference oscillator, which drives both its carrier and its sample clock.

Against true time t it runs ahead by `error`·t + x(t). The constant error is the frequency offset.
x(t) is a slow sinusoid, as a temperature that rises and falls would make, so the frequency drifts
and yet stays bounded for hours. On top of those, the carrier has Wiener phase noise ("wander").
"""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from nodes.limits import HORIZON_S
from sim_backend.draws import generator
from sim_backend.profiles import Profile

Direction = Literal["rx", "tx"]
Seconds = NDArray[np.float64]

_DRIFT_PERIODS_S = (40.0, 80.0)
# A profile's `wander_deg` is the rms change of phase in this time.
_WANDER_SPAN_S = 0.020
_WANDER_STEP_S = 250e-6
_WANDER_BLOCK = 4096
# A job reaches at most HORIZON_S ahead, and no radio is more than two jobs behind another.
_WANDER_KEPT_S = 2 * HORIZON_S


class _Wander:
    """A Wiener process in radians, which starts from 0 at `start_s` and runs through idle time."""

    def __init__(self, random: np.random.Generator, degrees: float, start_s: float) -> None:
        self._random = random
        self._step = math.radians(degrees) * math.sqrt(_WANDER_STEP_S / _WANDER_SPAN_S)
        self._start_s, self._steps = start_s, 0
        self._times_s, self._values = np.array([start_s]), np.zeros(1)

    def at(self, times_s: Seconds) -> NDArray[np.float64]:
        """The phase at these rising times. It is remembered for `_WANDER_KEPT_S` before them."""
        while self._step and self._times_s[-1] < times_s[-1]:
            more = self._values[-1] + self._step * self._random.normal(size=_WANDER_BLOCK).cumsum()
            steps = self._steps + 1 + np.arange(_WANDER_BLOCK)
            self._steps += _WANDER_BLOCK
            old = np.searchsorted(self._times_s[:-1], times_s[0] - _WANDER_KEPT_S)
            self._values = np.concatenate([self._values[old:], more])
            later_s = self._start_s + steps * _WANDER_STEP_S
            self._times_s = np.concatenate([self._times_s[old:], later_s])
        return np.interp(times_s, self._times_s, self._values)


class Oscillator:
    """One reference. Radios that share it have equal copies, made from the same `name`."""

    def __init__(self, name: str, profile: Profile, seed: int) -> None:
        self._name, self._profile, self._seed = name, profile, seed
        share = generator(seed, "hardware", name).uniform()
        self.error = (2 * share - 1) * profile.reference_ppm * 1e-6
        random = generator(seed, "drift", name)
        self._omega = 2 * math.pi / random.uniform(*_DRIFT_PERIODS_S)
        self._angle = random.uniform(0, 2 * math.pi)
        # The carrier's frequency changes at the rate carrier·x''(t), whose rms the profile states.
        self._swing_s = 2**0.5 * profile.drift_hz_per_s / profile.carrier_hz / self._omega**2
        self.start_round(0, 0.0)

    def start_round(self, number: int, start_s: float) -> None:
        """Start the phase noise afresh, so that a resumed run has the same as an unbroken one."""

        def wander(direction: Direction) -> _Wander:
            random = generator(self._seed, "wander", self._name, number, direction)
            return _Wander(random, self._profile.wander_deg, start_s)

        receive = wander("rx")
        transmit = wander("tx") if self._profile.separate_wander else receive
        self._wander = {"rx": receive, "tx": transmit}

    def drifted_s(self, time_s: float) -> float:
        """x(t): how far drift has put the sample clock ahead."""
        return self._swing_s * math.sin(self._omega * time_s + self._angle)

    def error_at(self, time_s: float) -> float:
        """The relative frequency error at one moment, with its drift."""
        slope = self._swing_s * self._omega * math.cos(self._omega * time_s + self._angle)
        return self.error + slope

    def phase(
        self, times_s: Seconds, direction: Direction, carrier_hz: float
    ) -> NDArray[np.float64]:
        """What phase noise and drift add to a carrier's phase, in radians."""
        phase = self._wander[direction].at(times_s) * (carrier_hz / self._profile.carrier_hz)
        if self._swing_s:
            swing = 2 * math.pi * carrier_hz * self._swing_s
            phase += swing * np.sin(self._omega * times_s + self._angle)
        return phase
