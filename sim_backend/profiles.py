"""Classes of simulated hardware, and the size of each of their faults."""

from typing import Literal, Self

from msgspec import Struct
from msgspec.structs import replace


class Profile(Struct, frozen=True, kw_only=True):
    """A class of radio, from which each radio draws its own values. The defaults are perfect.

    Every field but the first is a key of a scenario's [sim], and docs/simulator.md explains it.
    """

    # The carrier at which `wander_deg` and `drift_hz_per_s` hold. Both grow in proportion to it.
    carrier_hz: float = 915e6

    reference_ppm: float = 0.0
    random_phase: bool = False
    random_clock_origin: bool = False
    clock_read_error_s: float = 0.0
    wander_deg: float = 0.0  # phase noise: the rms change of phase in 20 ms
    drift_hz_per_s: float = 0.0
    shared_reference: bool = False
    separate_wander: bool = False

    min_pipeline_delay_s: float = 0.0
    max_pipeline_delay_s: float = 0.0
    dc_offset_dbfs: float | None = None
    iq_image_db: float | None = None
    converter_bits: int | None = None

    tx_leakage_dbfs: float | None = None
    idle_carrier_dbfs: float | None = None
    idle_carrier_offset_hz: float = 0.0
    compression_dbfs: float | None = None
    compression_smoothness: float = 2.0
    compression_phase_deg: float = -10.0
    settling_deg: float = 0.0
    settling_db: float = 0.0
    settling_s: float = 0.5e-3
    settling_ring_hz: float = 0.0

    outside_rate: float = 0.0  # the share of time slots that an outside transmitter fills
    outside_db: float = 20.0
    outside_kind: Literal["chirp", "noise", "tone"] = "chirp"
    outside_slot_s: float = 2e-3
    outside_bandwidth_hz: float = 500e3

    lost_samples_rate: float = 0.0
    lost_samples: int = 75
    dropped_burst_rate: float = 0.0
    late_burst_rate: float = 0.0
    late_burst_samples: int = 1
    wild_timestamp_rate: float = 0.0
    host_delay_s: float = 0.0
    stall_rate: float = 0.0
    stall_s: float = 0.02

    def at_carrier(self, carrier_hz: float) -> Self:
        """The same hardware, with its phase noise and drift stated for another carrier."""
        ratio = carrier_hz / self.carrier_hz
        return replace(
            self,
            carrier_hz=carrier_hz,
            wander_deg=ratio * self.wander_deg,
            drift_hz_per_s=ratio * self.drift_hz_per_s,
        )


_TCXO = Profile(
    reference_ppm=2,
    random_phase=True,
    random_clock_origin=True,
    clock_read_error_s=1e-3,
    wander_deg=2,
    min_pipeline_delay_s=5e-6,
    max_pipeline_delay_s=50e-6,
    dc_offset_dbfs=-40,
    iq_image_db=-40,
    converter_bits=12,
)
_CRYSTAL = replace(
    _TCXO, reference_ppm=20, wander_deg=6, dc_offset_dbfs=-25, iq_image_db=-30, converter_bits=8
)
PROFILES = {
    "ideal": Profile(),
    "tcxo": _TCXO,
    "crystal": _CRYSTAL,
    # The oscillators of a HackRF and two RTL-SDRs, as measured and scaled to 915 MHz.
    "hobby": replace(_CRYSTAL, reference_ppm=25, wander_deg=7, drift_hz_per_s=7.5),
}
