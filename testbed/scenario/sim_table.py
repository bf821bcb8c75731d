"""The scenario's [sim] table: the simulated radios and air. The controller never sees it.

The air is the process that simulates the channels between the radios. A profile is a named set of
a radio's impairments, chosen by `radios`. docs/simulator.md explains each key.
"""

from typing import Annotated, Literal

from msgspec import Meta

from nodes.radio import Text
from testbed.scenario.table import PowerDb, ScenarioTable

Radios = Literal["ideal", "tcxo", "crystal", "hobby"]
Imitation = Literal["uhd", "x300", "n320", "bladerf", "bladerf1", "lime", "limesuiteng"]

_FloorDb = Annotated[float, Meta(ge=-200, le=0)]
_Share = Annotated[float, Meta(ge=0, le=1)]
_Degrees = Annotated[float, Meta(ge=-180, le=180)]
_DopplerHz = Annotated[float, Meta(ge=0, le=200)]
_PipelineS = Annotated[float, Meta(ge=0, le=0.001)]


class PlantedFault(ScenarioTable, frozen=True, kw_only=True):
    """Something that goes wrong in one radio from a round's first data burst to its end."""

    kind: Literal["phase-step", "gain-step", "noise-step", "late", "mute"]
    node: Text
    # Degrees for a phase step, and dB for a step of receive gain or noise.
    size: Annotated[float, Meta(ge=-360, le=360)] = 0.0
    # Every round, when left out.
    rounds: tuple[Annotated[int, Meta(ge=0)], ...] | None = None


class SimRadioTable(ScenarioTable, frozen=True, kw_only=True):
    """The keys that describe a radio. Each one that is set replaces the profile's value."""

    reference_ppm: Annotated[float, Meta(ge=0, le=100)] | None = None
    random_phase: bool | None = None
    random_clock_origin: bool | None = None
    clock_read_error_s: Annotated[float, Meta(ge=0, le=0.02)] | None = None
    # Phase noise, as the rms change of phase in 20 ms.
    wander_deg: Annotated[float, Meta(ge=0, le=180)] | None = None
    drift_hz_per_s: Annotated[float, Meta(ge=0, le=1000)] | None = None
    shared_reference: bool | None = None
    separate_wander: bool | None = None

    min_pipeline_delay_s: _PipelineS | None = None
    max_pipeline_delay_s: _PipelineS | None = None
    dc_offset_dbfs: _FloorDb | None = None
    iq_image_db: _FloorDb | None = None
    converter_bits: Annotated[int, Meta(ge=4, le=24)] | None = None

    tx_leakage_dbfs: _FloorDb | None = None
    idle_carrier_dbfs: _FloorDb | None = None
    idle_carrier_offset_hz: Annotated[float, Meta(ge=-1e8, le=1e8)] | None = None
    compression_dbfs: Annotated[float, Meta(ge=-60, le=20)] | None = None
    compression_smoothness: Annotated[float, Meta(ge=0.5, le=20)] | None = None
    compression_phase_deg: _Degrees | None = None
    settling_deg: _Degrees | None = None
    settling_db: Annotated[float, Meta(ge=-40, le=20)] | None = None
    settling_s: Annotated[float, Meta(ge=1e-6, le=1)] | None = None
    settling_ring_hz: Annotated[float, Meta(ge=0, le=1e6)] | None = None

    # A transmitter outside the network: the share of time slots it fills, and its power over noise.
    outside_rate: _Share | None = None
    outside_db: PowerDb | None = None
    outside_kind: Literal["chirp", "noise", "tone"] | None = None
    outside_slot_s: Annotated[float, Meta(ge=1e-5, le=0.1)] | None = None
    outside_bandwidth_hz: Annotated[float, Meta(ge=1, le=1e9)] | None = None

    lost_samples_rate: _Share | None = None
    lost_samples: Annotated[int, Meta(ge=1, le=10_000)] | None = None
    dropped_burst_rate: _Share | None = None
    late_burst_rate: _Share | None = None
    late_burst_samples: Annotated[int, Meta(ge=1, le=10_000)] | None = None
    wild_timestamp_rate: _Share | None = None
    host_delay_s: Annotated[float, Meta(ge=0, le=1)] | None = None
    stall_rate: _Share | None = None
    stall_s: Annotated[float, Meta(ge=0, le=1)] | None = None


class SimNodeTable(SimRadioTable, frozen=True, kw_only=True):
    """[sim.nodes.NAME]: how one radio differs from the rest."""

    radios: Radios | None = None


class SimTable(SimRadioTable, frozen=True, kw_only=True):
    """[sim]: the air, and the radios of all nodes."""

    radios: Radios = "tcxo"
    # Scale the profile's phase noise and drift with the carrier, from their values at 915 MHz.
    wander_follows_carrier: bool = True
    nodes: dict[Text, SimNodeTable] = {}
    faults: tuple[PlantedFault, ...] = ()

    clock: Literal["virtual", "wall"] = "virtual"
    # Run through the real SoapySDR library, with simulated devices that imitate this driver.
    soapy: Imitation | None = None
    # Added to a node's SoapySDR arguments, by node name, when `soapy` is set.
    soapy_args: dict[Text, Text] = {}

    channels: Text | None = None
    channel_layout: Text | None = None
    channel_interval_s: Annotated[float, Meta(ge=1e-5, le=3600)] | None = None
    doppler_hz: _DopplerHz = 0.0
    fading_hz: _DopplerHz = 0.0
    delay_spread_s: Annotated[float, Meta(ge=0, le=1e-5)] = 0.0
    impulse_responses: Text | None = None
    direct_path_db: PowerDb | None = None
