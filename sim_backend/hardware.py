"""One simulated radio: its clock, mixers, converters and power amplifier."""

import numpy as np
from numpy.typing import NDArray

from nodes.radio import Samples
from sim_backend.draws import generator, restart, uniform, white_noise
from sim_backend.oscillator import Direction, Oscillator, Seconds
from sim_backend.profiles import Profile
from sim_backend.wire import TX_GAIN_RANGE_DB

# Thermal noise within the symbol rate, which is half the sample rate, at a receive gain of 0 dB.
# Signals at the antenna are scaled so that this noise has power 1.
NOISE_DBFS = -90.0

# After this many time constants, what is left of settling is 100 dB down.
_SETTLED = 12


class Hardware:
    """A radio's imperfections, drawn from its profile, and its present settings.

    Times are true seconds, which no agent ever sees. Ticks count the radio's own samples.
    """

    def __init__(self, name: str, profile: Profile, seed: int) -> None:
        self.name, self.profile, self.seed = name, profile, seed
        self.oscillator = Oscillator("shared" if profile.shared_reference else name, profile, seed)
        self.error = self.oscillator.error  # the reference's relative frequency error
        _, origin, pipeline, share, *angles = generator(seed, "hardware", name).random(9).tolist()
        self._origin_s: float = 1.0 + (1e5 * origin if profile.random_clock_origin else 0.0)
        shortest, longest = sorted((profile.min_pipeline_delay_s, profile.max_pipeline_delay_s))
        self.pipeline_s: float = shortest + pipeline * (longest - shortest)
        self._rx_delay_s: float = share * self.pipeline_s
        levels_db = (
            *(profile.dc_offset_dbfs, profile.tx_leakage_dbfs),
            *(profile.iq_image_db, profile.iq_image_db, profile.idle_carrier_dbfs),
        )
        self._dc, self._leakage, self._rx_image, self._tx_image, self.idle_carrier = (
            0j if db is None else complex(10 ** (db / 20) * np.exp(2j * np.pi * angle))
            for db, angle in zip(levels_db, angles, strict=True)
        )
        self._noise = generator(seed)
        self.carrier_hz = 0.0
        self.sample_rate_hz = 1e6
        self.rx_gain_db = 0.0
        self.tx_gain_db = TX_GAIN_RANGE_DB[0]
        self.start_round(0, 0.0)

    def start_round(self, number: int, start_s: float) -> None:
        """Forget the past, so that a round is the same whether or not the run was resumed."""
        self.round, self._tunings = number, 0
        self._draw_phases()
        self.oscillator.start_round(number, start_s)

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> None:
        """Set the carrier and the sample rate, which leaves each mixer at a new phase."""
        self.carrier_hz, self.sample_rate_hz = carrier_hz, sample_rate_hz
        self._tunings += 1
        self._draw_phases()

    def _draw_phases(self) -> None:
        random = generator(self.seed, "phase", self.name, self.round, self._tunings)
        rx, tx = random.uniform(0, 2 * np.pi, 2) * self.profile.random_phase
        self._phase: dict[Direction, float] = {"rx": rx, "tx": tx}

    def chance(self, *labels: str | int) -> float:
        """A number in [0, 1) that belongs to this radio, this round and these labels."""
        return uniform(self.seed, self.name, self.round, *labels)

    @property
    def ticks_per_s(self) -> float:
        """The true sample rate, apart from drift."""
        return self.sample_rate_hz * (1 + self.error)

    @property
    def tx_amplitude(self) -> float:
        """The transmit gain as a factor. At the lowest setting the transmitter is off."""
        return 0.0 if self.tx_gain_db <= TX_GAIN_RANGE_DB[0] else 10 ** (self.tx_gain_db / 20)

    def time_of(self, tick: float) -> float:
        """When the radio's clock shows `tick`."""
        time_s = (tick - self._origin_s * self.sample_rate_hz) / self.ticks_per_s
        return time_s - self.oscillator.drifted_s(time_s)

    def tick_at(self, time_s: float) -> int:
        """What the radio's clock shows at this time."""
        time_s += self.oscillator.drifted_s(time_s)
        return round(self._origin_s * self.sample_rate_hz + time_s * self.ticks_per_s)

    def antenna_time(self, tick: float, direction: Direction) -> float:
        """When the sample stamped `tick` passes the antenna."""
        delay_s = -self._rx_delay_s if direction == "rx" else self.pipeline_s - self._rx_delay_s
        return self.time_of(tick) + delay_s

    def read_clock(self, time_s: float) -> int:
        """The clock as a host reads it in virtual time. Readings at one instant are equal."""
        share = 2 * uniform(self.seed, "clock", self.name, round(time_s * 1e9)) - 1
        return self.tick_at(time_s + share * self.profile.clock_read_error_s)

    def phase(self, times_s: Seconds, direction: Direction) -> NDArray[np.float64]:
        """The mixer's phase in radians, apart from what its constant frequency error adds."""
        return self.oscillator.phase(times_s, direction, self.carrier_hz) + self._phase[direction]

    def emit(self, samples: Samples) -> Samples:
        """Take one burst from the host's samples to the antenna, before the transmit gain."""
        burst = self._convert(samples.copy())
        _mix(burst, self._tx_image, self._leakage)
        self._compress(burst)
        self._settle(burst)
        return burst

    def thermal_noise(self, start: int, count: int) -> Samples:
        """The noise of the window from tick `start`. It has unit power within the symbol rate."""
        return white_noise(
            restart(self._noise, self.seed, "noise", self.name, self.round, start), count
        )

    def sample(self, field: Samples, extra_gain_db: float = 0.0) -> Samples:
        """Take what reaches the antenna, with its noise, to the host's samples."""
        samples = field * np.float32(10 ** ((NOISE_DBFS + self.rx_gain_db + extra_gain_db) / 20))
        _mix(samples, self._rx_image, self._dc)
        return self._convert(samples)

    def _convert(self, samples: Samples) -> Samples:
        """Round to the converter's steps and clip at full scale, in place."""
        if self.profile.converter_bits is not None:
            steps = 2.0 ** (self.profile.converter_bits - 1)
            rails = samples.view(np.float32)
            rails *= steps
            np.rint(rails, out=rails)
            rails.clip(np.float32(-steps), np.float32(steps - 1), out=rails)
            rails *= 1 / steps
        return samples

    def _compress(self, burst: Samples) -> None:
        """Rapp's amplitude curve and a phase turn of Saleh's form, in place.

        With u the input power over that of saturation, and p `compression_smoothness`, the gain is
        (1 + u^p)^(-1/(2p)), and the turn is `compression_phase_deg` · 2u / (1 + u).
        """
        profile = self.profile
        if profile.compression_dbfs is not None:
            drive = np.abs(burst).astype(np.float64) ** 2 / 10 ** (profile.compression_dbfs / 10)
            p = profile.compression_smoothness
            turn = np.radians(profile.compression_phase_deg) * 2 * drive / (1 + drive)
            burst *= np.exp(1j * turn - np.log1p(drive**p) / (2 * p))

    def _settle(self, burst: Samples) -> None:
        """Let an error of phase and gain die away from the burst's first sample on, in place."""
        profile = self.profile
        if profile.settling_deg or profile.settling_db:
            count = min(burst.size, round(_SETTLED * profile.settling_s * self.sample_rate_hz))
            times_s = np.arange(count) / self.sample_rate_hz
            left = np.exp(-times_s / profile.settling_s)
            left *= np.cos(2 * np.pi * profile.settling_ring_hz * times_s)
            first = profile.settling_db / 20 * np.log(10) + 1j * np.radians(profile.settling_deg)
            burst[:count] *= np.exp(first * left)


def _mix(samples: Samples, image: complex, offset: complex) -> None:
    """Add a mixer's IQ image and its DC offset or carrier leakage, in place."""
    if image:
        samples += image * samples.conj()
    if offset:
        samples += offset
