"""One simulated radio: its oscillator, clock, converters and their faults."""

import zlib
from typing import Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from nodes.radio import Samples
from sim_backend.wire import TX_GAIN_RANGE_DB

# Thermal noise per symbol at a receive gain of 0 dB. On the air, that noise has power 1.
NOISE_DBFS = -90.0

_WANDER_SPAN_S = 0.020
_WANDER_STEP_S = 250e-6
_WANDER_BLOCK = 4096
_WANDER_KEPT = 32 * _WANDER_BLOCK


class Profile(Struct, frozen=True, kw_only=True):
    """A class of hardware. Each radio draws its own values from it."""

    reference_ppm: float = 0.0
    random_phase: bool = False
    random_clock_origin: bool = False
    clock_read_error_s: float = 0.0
    wander_deg: float = 0.0  # standard deviation of the change in 20 ms
    min_pipeline_delay_s: float = 0.0
    max_pipeline_delay_s: float = 0.0
    dc_offset_dbfs: float | None = None
    iq_image_db: float | None = None
    converter_bits: int | None = None
    doppler_hz: float = 0.0
    shared_reference: bool = False
    separate_wander: bool = False
    tx_leakage_dbfs: float | None = None


def _free_running(ppm: float, wander: float, dc: float, image: float, bits: int) -> Profile:
    return Profile(
        reference_ppm=ppm,
        random_phase=True,
        random_clock_origin=True,
        clock_read_error_s=1e-3,
        wander_deg=wander,
        min_pipeline_delay_s=5e-6,
        max_pipeline_delay_s=50e-6,
        dc_offset_dbfs=dc,
        iq_image_db=image,
        converter_bits=bits,
    )


PROFILES = {
    "ideal": Profile(),
    "tcxo": _free_running(ppm=2, wander=2, dc=-40, image=-40, bits=12),
    "crystal": _free_running(ppm=20, wander=6, dc=-25, image=-30, bits=8),
}


def generator(seed: int, *labels: str | int) -> np.random.Generator:
    """Randomness that depends on what it is for, and not on the order in which it is asked for."""
    words = [zlib.crc32(x.encode()) if isinstance(x, str) else x % 2**64 for x in labels]
    return np.random.Generator(np.random.SFC64([seed, *words]))


class _Wander:
    """A Wiener process in radians, which starts from 0 at `start_s` and runs through idle time."""

    def __init__(self, random: np.random.Generator, degrees: float, start_s: float) -> None:
        self._random = random
        self._step = np.radians(degrees) * np.sqrt(_WANDER_STEP_S / _WANDER_SPAN_S)
        self._start_s = start_s
        self._dropped = 0
        self._values: NDArray[np.float64] = np.zeros(1)

    def at(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        if not self._step:
            return np.zeros(times_s.size)
        steps = (times_s - self._start_s) / _WANDER_STEP_S
        while self._dropped + self._values.size <= steps[-1] + 2:
            more = self._values[-1] + self._step * self._random.normal(size=_WANDER_BLOCK).cumsum()
            self._dropped += max(0, self._values.size - _WANDER_KEPT)
            self._values = np.concatenate([self._values[-_WANDER_KEPT:], more])
        first = max(0, int(steps[0]) - self._dropped)
        near = self._values[first : max(first, int(steps[-1]) - self._dropped) + 2]
        return np.interp(steps - self._dropped - first, np.arange(near.size), near)


class Hardware:
    """Times are true seconds, which no agent ever sees. Ticks are the radio's own."""

    def __init__(self, name: str, profile: Profile, seed: int) -> None:
        self._name, self._profile, self._seed = name, profile, seed
        random = generator(seed, "hardware", name)
        error, origin, pipeline, share, *angles = random.uniform(size=8)
        # Radios on one reference also share its wander.
        self._oscillator = "shared" if profile.shared_reference else name
        if profile.shared_reference:
            error = generator(seed, "hardware", self._oscillator).uniform()
        self.error = (2 * error - 1) * profile.reference_ppm * 1e-6
        self._origin_s = 1.0 + (1e5 * origin if profile.random_clock_origin else 0.0)
        shortest, longest = sorted((profile.min_pipeline_delay_s, profile.max_pipeline_delay_s))
        self.pipeline_s = shortest + pipeline * (longest - shortest)
        self._rx_delay_s = share * self.pipeline_s
        levels = (profile.dc_offset_dbfs, profile.tx_leakage_dbfs, *[profile.iq_image_db] * 2)
        self._dc, self._leakage, self._rx_image, self._tx_image = (
            np.complex64(0 if db is None else 10 ** (db / 20) * np.exp(2j * np.pi * angle))
            for db, angle in zip(levels, angles, strict=True)
        )
        self.carrier_hz = 0.0
        self.sample_rate_hz = 1e6
        self.rx_gain_db = 0.0
        self.tx_gain_db = TX_GAIN_RANGE_DB[0]
        self.start_round(0, 0.0)

    def start_round(self, number: int, start_s: float) -> None:
        """Forget the past, so that a round is the same whether or not the run was resumed."""
        self._round, self._tunings = number, 0
        self.phase_step_deg = self.gain_step_db = self.noise_step_db = 0.0
        self._draw_phases()
        labels = ("rx", "tx" if self._profile.separate_wander else "rx")
        self._wander = {
            direction: _Wander(
                generator(self._seed, "wander", self._oscillator, number, label),
                self._profile.wander_deg,
                start_s,
            )
            for direction, label in zip(("rx", "tx"), labels, strict=True)
        }

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> None:
        self.carrier_hz, self.sample_rate_hz = carrier_hz, sample_rate_hz
        self._tunings += 1
        self._draw_phases()

    def _draw_phases(self) -> None:
        random = generator(self._seed, "phase", self._name, self._round, self._tunings)
        rx, tx = random.uniform(0, 2 * np.pi, 2) * self._profile.random_phase
        self._phase = {"rx": rx, "tx": tx}

    @property
    def ticks_per_s(self) -> float:
        return float(self.sample_rate_hz * (1 + self.error))

    @property
    def tx_amplitude(self) -> float:
        return 0.0 if self.tx_gain_db <= TX_GAIN_RANGE_DB[0] else 10 ** (self.tx_gain_db / 20)

    def time_of(self, tick: float) -> float:
        return float((tick - self._origin_s * self.sample_rate_hz) / self.ticks_per_s)

    def antenna_time(self, tick: float, direction: Literal["rx", "tx"]) -> float:
        """When the sample stamped `tick` passes the antenna."""
        delay_s = -self._rx_delay_s if direction == "rx" else self.pipeline_s - self._rx_delay_s
        return self.time_of(tick) + float(delay_s)

    def read_clock(self, time_s: float) -> int:
        """The clock as the host reads it. Readings at one instant have the same error."""
        if self._profile.clock_read_error_s:
            random = generator(self._seed, "clock", self._name, round(time_s * 1e9))
            time_s += random.uniform(-1, 1) * self._profile.clock_read_error_s
        return round(float(self._origin_s * self.sample_rate_hz + time_s * self.ticks_per_s))

    def phase(
        self, times_s: NDArray[np.float64], direction: Literal["rx", "tx"]
    ) -> NDArray[np.float64]:
        """The mixer's phase, apart from what its frequency error adds."""
        step = np.radians(self.phase_step_deg) if direction == "tx" else 0.0
        phase: NDArray[np.float64] = self._wander[direction].at(times_s) + self._phase[direction]
        return phase + step

    def emit(self, samples: Samples) -> Samples:
        """From the host's samples to the antenna, before the transmit gain."""
        samples = self._convert(samples)
        return samples + self._tx_image * samples.conj() + self._leakage

    def sample(self, field: Samples, start: int) -> Samples:
        """From the antenna to the host's samples, with thermal noise."""
        random = generator(self._seed, "noise", self._name, self._round, start)
        # Unit variance on each rail is unit power within the symbol rate.
        noise = random.standard_normal(2 * field.size, np.float32).view(np.complex64)
        samples = field + noise * np.float32(10 ** (self.noise_step_db / 20))
        samples *= np.float32(10 ** ((NOISE_DBFS + self.rx_gain_db + self.gain_step_db) / 20))
        return self._convert(samples + self._rx_image * samples.conj() + self._dc)

    def _convert(self, samples: Samples) -> Samples:
        if self._profile.converter_bits is None:
            return samples
        steps = np.float32(2 ** (self._profile.converter_bits - 1))
        codes = np.clip(np.rint(samples.view(np.float32) * steps), -steps, steps - 1)
        converted: Samples = (codes / steps).view(np.complex64)
        return converted
