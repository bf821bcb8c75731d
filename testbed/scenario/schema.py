"""Every key of a scenario, with its default and its range. docs/scenario.md explains them."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from nodes.radio import Channel, Role, Text
from testbed.beamforming.options import Consensus, Options, Selection

MAX_RELAYS = 128
MAX_SOURCES = 16
MAX_ROUNDS = 1_000_000
LOOPBACK_CARRIER_HZ = 915e6

Relays = Annotated[int, Meta(ge=1, le=MAX_RELAYS)]
PowerDb = Annotated[float, Meta(ge=-100, le=100)]
LevelDbfs = Annotated[float, Meta(ge=-70, le=0)]
FloorDb = Annotated[float, Meta(ge=-200, le=0)]
GainDb = Annotated[float, Meta(ge=-100, le=100)]
Wait = Annotated[float, Meta(ge=0.5, le=86_400)]
Coordinate = Annotated[float, Meta(ge=-1e6, le=1e6)]
Radios = Literal["ideal", "tcxo", "crystal"]
Position = tuple[Coordinate, Coordinate]


class _Table(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class NetworkTable(_Table, frozen=True, kw_only=True):
    relays: Relays = 5
    sources: Annotated[int, Meta(ge=1, le=MAX_SOURCES)] = 3
    snr_db: PowerDb = 10.0
    inr_db: PowerDb = 10.0
    total_power_dbw: PowerDb = 1.0
    # One limit for every relay, or one for each.
    relay_power_dbw: PowerDb | tuple[PowerDb, ...] | None = None


class PropagationTable(_Table, frozen=True, kw_only=True):
    """The paper's channel model. Without positions, every link has length 1."""

    path_gain_db: PowerDb = 10.0
    path_loss_exponent: Annotated[float, Meta(ge=0, le=8)] = 2.0
    shadowing_db: Annotated[float, Meta(ge=0, le=20)] = 3.0
    source_positions: tuple[Position, ...] | None = None
    relay_positions: tuple[Position, ...] | None = None
    destination_position: Position | None = None


class RadioTable(_Table, frozen=True, kw_only=True):
    # A lab must state it. Loopback resolves it to LOOPBACK_CARRIER_HZ.
    carrier_hz: Annotated[float, Meta(ge=1e6, le=1e11)] | None = None
    sample_rate_hz: Annotated[float, Meta(ge=1e5, le=2e7)] = 1e6
    source_level_dbfs: LevelDbfs = -12.0
    # The level of one relay that spends the whole power budget.
    relay_level_dbfs: LevelDbfs = -12.0
    rx_level_dbfs: LevelDbfs = -14.0


class LoopTable(_Table, frozen=True, kw_only=True):
    forward_delay_s: Annotated[float, Meta(ge=0.002, le=1)] = 0.020
    # From the controller's decision to the first sample of a burst.
    lead_s: Annotated[float, Meta(ge=0.002, le=2)] = 0.010
    clock_error_s: Annotated[float, Meta(ge=1e-4, le=0.02)] = 0.00125
    max_offset_ppm: Annotated[float, Meta(ge=0, le=200)] = 45.0
    pilot_symbols: Annotated[int, Meta(ge=16, le=8192)] = 256
    data_symbols: Annotated[int, Meta(ge=256, le=65_536)] = 2048
    # A signal that is predicted to be weak is measured over up to this many bursts.
    max_bursts: Annotated[int, Meta(ge=1, le=256)] = 16
    # Power of the forwarded pilots, relative to the budget.
    sounding_power_db: Annotated[float, Meta(ge=-40, le=0)] = 0.0
    sound_each_algorithm: bool = False
    cancel_leakage: bool = False
    # Switch these off only to see what each is worth.
    fixed_delay: bool = True
    calibrate_delay: bool = True
    correct_frequency: bool = True


class ControlTable(_Table, frozen=True, kw_only=True):
    # Where a lab's controller listens, and its folder of keys. Loopback makes its own of both.
    address: Text = "tcp://127.0.0.1:5750"
    keys: Text = "keys"
    start_timeout_s: Wait = 120.0
    silence_s: Annotated[float, Meta(ge=1.5, le=600)] = 5.0
    # Left out: 600 in a lab, and 10 on loopback, where nobody restarts a node.
    recovery_timeout_s: Wait | None = None


class Fault(_Table, frozen=True, kw_only=True):
    """Something that goes wrong in the simulator between a round's sounding and its data."""

    kind: Literal["phase-step", "gain-step", "noise-step", "late", "mute"]
    node: Text
    # Degrees for a phase step, and dB for a step of receive gain or noise.
    size: Annotated[float, Meta(ge=-360, le=360)] = 0.0
    # Every round, when left out.
    rounds: tuple[Annotated[int, Meta(ge=0)], ...] | None = None


class SimTable(_Table, frozen=True, kw_only=True):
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


class SweepTable(_Table, frozen=True, kw_only=True):
    """Every combination of the lists is one point."""

    snr_db: tuple[PowerDb, ...] = ()
    inr_db: tuple[PowerDb, ...] = ()
    total_power_dbw: tuple[PowerDb, ...] = ()
    # The first so many relays take part.
    relays: tuple[Relays, ...] = ()
    # The level of the wanted source, and of the interferers.
    source_level_dbfs: tuple[LevelDbfs, ...] = ()
    interferer_level_dbfs: tuple[LevelDbfs, ...] = ()
    # Each entry names the relays that take part.
    relay_sets: tuple[tuple[Text, ...], ...] = ()


class Node(_Table, frozen=True, kw_only=True):
    """One radio of a lab. The first source listed is the wanted one."""

    name: Text
    role: Role
    args: Text = ""
    # Left out, the receive gain is set anew before each round.
    rx_gain_db: GainDb | None = None
    tx_gain_db: GainDb = 0.0
    rx_antenna: Text = ""
    tx_antenna: Text = ""
    rx_channel: Channel = 0
    tx_channel: Channel = 0
    clock_source: Text = ""
    time_source: Text = ""


class Scenario(_Table, frozen=True, kw_only=True):
    name: Text = ""
    notes: Annotated[str, Meta(max_length=20_000)] = ""
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 1
    rounds: Annotated[int, Meta(ge=1, le=MAX_ROUNDS)] = 20
    algorithms: tuple[Text, ...] = ("consensus", "lmmsec-g", "smmsec-g", "exhaustive", "max-sinr")
    # Filled in for those that lie beside the scenario, so that their names stay as written.
    algorithm_files: dict[Text, Text] = {}
    network: NetworkTable = NetworkTable()
    propagation: PropagationTable = PropagationTable()
    selection: Selection = Selection()
    consensus: Consensus = Consensus()
    radio: RadioTable = RadioTable()
    loop: LoopTable = LoopTable()
    control: ControlTable = ControlTable()
    sim: SimTable = SimTable()
    sweep: SweepTable = SweepTable()
    # A scenario that lists nodes is a lab: its agents are started by hand.
    nodes: tuple[Node, ...] = ()

    @property
    def is_lab(self) -> bool:
        return bool(self.nodes)

    @property
    def options(self) -> Options:
        return Options(
            selection=self.selection, consensus=self.consensus, files=self.algorithm_files
        )

    @property
    def roster(self) -> tuple[Node, ...]:
        """A lab's nodes, or those that loopback starts."""
        return self.nodes or (
            *(Node(name=f"source{k + 1}", role="source") for k in range(self.network.sources)),
            *(Node(name=f"relay{m + 1}", role="relay") for m in range(self.network.relays)),
            Node(name="destination", role="destination"),
        )

    def names(self, role: Role) -> tuple[str, ...]:
        return tuple(node.name for node in self.roster if node.role == role)
