"""The scenario's [sim] table: the simulated radios and air. The controller never sees it."""

from typing import Annotated, Literal

from msgspec import Meta

from nodes.radio import Text
from testbed.scenario.table import PowerDb, ScenarioTable

FloorDb = Annotated[float, Meta(ge=-200, le=0)]
Radios = Literal["ideal", "tcxo", "crystal"]


class Fault(ScenarioTable, frozen=True, kw_only=True):
    """Something that goes wrong in the simulator between a round's sounding and its data."""

    kind: Literal["phase-step", "gain-step", "noise-step", "late", "mute"]
    node: Text
    # Degrees for a phase step, and dB for a step of receive gain or noise.
    size: Annotated[float, Meta(ge=-360, le=360)] = 0.0
    # Every round, when left out.
    rounds: tuple[Annotated[int, Meta(ge=0)], ...] | None = None


class SimTable(ScenarioTable, frozen=True, kw_only=True):
    radios: Radios = "tcxo"
    channels: Text | None = None
    soapy: Literal["uhd", "bladerf", "lime"] | None = None
    # Added to a node's SoapySDR arguments, by node name, when `soapy` is set.
    soapy_args: dict[Text, Text] = {}
    # Each of these replaces the profile's value.
    reference_ppm: Annotated[float, Meta(ge=0, le=100)] | None = None
    random_phase: bool | None = None
    random_clock_origin: bool | None = None
    clock_read_error_s: Annotated[float, Meta(ge=0, le=0.02)] | None = None
    wander_deg: Annotated[float, Meta(ge=0, le=180)] | None = None
    min_pipeline_delay_s: Annotated[float, Meta(ge=0, le=0.001)] | None = None
    max_pipeline_delay_s: Annotated[float, Meta(ge=0, le=0.001)] | None = None
    dc_offset_dbfs: FloorDb | None = None
    iq_image_db: FloorDb | None = None
    converter_bits: Annotated[int, Meta(ge=4, le=24)] | None = None
    # These are off in every profile.
    doppler_hz: Annotated[float, Meta(ge=0, le=200)] = 0.0
    direct_path_db: PowerDb | None = None
    shared_reference: bool = False
    separate_wander: bool = False
    tx_leakage_dbfs: FloorDb | None = None
    faults: tuple[Fault, ...] = ()
