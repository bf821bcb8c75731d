"""Every key of a scenario, with its default and its range. docs/scenario.md explains them.

A scenario that lists [[nodes]] is a lab. Any other runs on loopback: on simulated radios, all on
this host. An agent is the process that drives one radio. A round measures every algorithm on one
draw of the channels, and a sounding estimates the channels from pilots that the relays forward.
"""

from typing import Annotated, Any, Literal

from msgspec import Meta

from nodes.radio import Channel, Role, Text
from testbed.beamforming.options import Consensus, Options, Selection
from testbed.scenario.sim_table import SimTable
from testbed.scenario.table import PowerDb, ScenarioTable
from testbed.sizes import MAX_RELAYS, MAX_ROUNDS, MAX_SOURCES

LOOPBACK_CARRIER_HZ = 915e6
# The keys that name a file of data. A run keeps its own copy of each.
FILE_KEYS = ("sim.channels", "sim.impulse_responses", "loop.waveform")

Relays = Annotated[int, Meta(ge=1, le=MAX_RELAYS)]
LevelDbfs = Annotated[float, Meta(ge=-70, le=0)]
GainDb = Annotated[float, Meta(ge=-100, le=100)]
Wait = Annotated[float, Meta(ge=0.5, le=86_400)]
Coordinate = Annotated[float, Meta(ge=-1e6, le=1e6)]
Position = tuple[Coordinate, Coordinate]


class NetworkTable(ScenarioTable, frozen=True, kw_only=True):
    """The network's size and its powers, relative to a receiver's noise."""

    relays: Relays = 5
    sources: Annotated[int, Meta(ge=1, le=MAX_SOURCES)] = 3
    snr_db: PowerDb = 10.0  # of the wanted source, before the channel's gain
    inr_db: PowerDb = 10.0  # the same for each interferer
    total_power_dbw: PowerDb = 1.0  # the budget that the relays share; the noise is 0 dBW
    # One limit for every relay, or one for each.
    relay_power_dbw: PowerDb | tuple[PowerDb, ...] | None = None
    # What the algorithms take each source's power P_k to be: the SNR or INR above, or its mean at
    # the relays. Left out, it is "stated" on loopback and "measured" in a lab.
    source_powers: Literal["stated", "measured"] | None = None


class PropagationTable(ScenarioTable, frozen=True, kw_only=True):
    """Rayleigh fading, path loss and shadowing, as in Ruan and de Lamare (arXiv 1707.00953).

    Without positions, every link has length 1. `path_gain_db` is the mean gain at that length.
    """

    path_gain_db: PowerDb = 10.0
    path_loss_exponent: Annotated[float, Meta(ge=0, le=8)] = 2.0
    shadowing_db: Annotated[float, Meta(ge=0, le=20)] = 3.0
    source_positions: tuple[Position, ...] | None = None
    relay_positions: tuple[Position, ...] | None = None
    destination_position: Position | None = None


class RadioTable(ScenarioTable, frozen=True, kw_only=True):
    """What all radios share: the carrier, the sample rate and the digital levels."""

    # A lab must state it. Loopback resolves it to LOOPBACK_CARRIER_HZ.
    carrier_hz: Annotated[float, Meta(ge=1e6, le=1e11)] | None = None
    sample_rate_hz: Annotated[float, Meta(ge=1e5, le=2e7)] = 1e6
    source_level_dbfs: LevelDbfs = -12.0
    # The level of one relay that spends the whole power budget.
    relay_level_dbfs: LevelDbfs = -12.0
    # The level that the choice of receive gain aims at.
    rx_level_dbfs: LevelDbfs = -14.0


class LoopTable(ScenarioTable, frozen=True, kw_only=True):
    """The timing, the signals and the corrections of one round."""

    # A relay sends each sample this long after it came in.
    forward_delay_s: Annotated[float, Meta(ge=0.002, le=1)] = 0.020
    # From the controller's decision to the first sample of a burst.
    lead_s: Annotated[float, Meta(ge=0.002, le=2)] = 0.010
    # The error to allow for in reading a radio's clock.
    clock_error_s: Annotated[float, Meta(ge=1e-4, le=0.02)] = 0.00125
    max_offset_ppm: Annotated[float, Meta(ge=0, le=200)] = 45.0
    pilot_symbols: Annotated[int, Meta(ge=16, le=8192)] = 256
    data_symbols: Annotated[int, Meta(ge=256, le=65_536)] = 2048
    # A signal that is predicted to be weak is measured over up to this many bursts.
    max_bursts: Annotated[int, Meta(ge=1, le=256)] = 16
    # Power of the forwarded pilots, relative to the budget.
    sounding_power_db: Annotated[float, Meta(ge=-40, le=0)] = 0.0
    # This has no effect: every algorithm has a sounding of its own.
    sound_each_algorithm: bool = False
    # Extrapolate the paths from the recent soundings to the moment of the data.
    predict: bool = True
    # Hold the gains back on purpose, to study outdated estimates.
    extra_age_s: Annotated[float, Meta(ge=0, le=1)] = 0.0
    # Bursts for each algorithm in a round, with feedback after each.
    steps: Annotated[int, Meta(ge=1, le=10_000)] = 1
    # How often a measurement is tried again after a fault, such as a late burst.
    max_repeats: Annotated[int, Meta(ge=0, le=20)] = 8
    modulation: Literal["bpsk", "qpsk", "16qam", "64qam"] = "qpsk"
    # A recording whose samples the wanted source sends, in place of modulated symbols.
    waveform: Text | None = None
    # How long a user's algorithm may take over one call, before it is stopped.
    algorithm_timeout_s: Annotated[float, Meta(ge=0.01, le=86_400)] = 10.0
    cancel_leakage: bool = False
    # Forward pilots and data with the same delay, take out each relay's pipeline delay, and take
    # out frequency offsets. Switch these off only to see what each is worth.
    fixed_delay: bool = True
    calibrate_delay: bool = True
    correct_frequency: bool = True


class ControlTable(ScenarioTable, frozen=True, kw_only=True):
    """The control network between the controller and the agents."""

    # Where a lab's controller listens, and its folder of keys. Loopback makes its own of both.
    address: Text = "tcp://127.0.0.1:5750"
    keys: Text = "keys"
    start_timeout_s: Wait = 120.0
    # A node that is silent for this long counts as lost.
    silence_s: Annotated[float, Meta(ge=1.5, le=600)] = 5.0
    # How long to wait for a lost node that the run needs. Left out, it is 600 in a lab, and 10 on
    # loopback, where nobody restarts a node.
    recovery_timeout_s: Wait | None = None


class SweepTable(ScenarioTable, frozen=True, kw_only=True):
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
    # Any other key by its full name, such as "loop.steps". The loader gathers them here.
    keys: dict[Text, tuple[Any, ...]] = {}


class Node(ScenarioTable, frozen=True, kw_only=True):
    """One radio of a lab. The first source listed is the wanted one."""

    name: Text
    role: Role
    args: Text = ""
    # Where `relaybeam up` starts its agent, as ssh takes it. Left out, on this host.
    host: Text = ""
    # Where a relay listens for its neighbours, as tcp://IP:PORT. See docs/consensus.md.
    edge_address: Text = ""
    # Left out, the receive gain is set anew before each round.
    rx_gain_db: GainDb | None = None
    tx_gain_db: GainDb = 0.0
    rx_antenna: Text = ""
    tx_antenna: Text = ""
    rx_channel: Channel = 0
    tx_channel: Channel = 0
    clock_source: Text = ""
    time_source: Text = ""


class Scenario(ScenarioTable, frozen=True, kw_only=True):
    """One experiment. `load_scenario` returns it with every default filled in."""

    name: Text = ""
    notes: Annotated[str, Meta(max_length=20_000)] = ""
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 1
    rounds: Annotated[int, Meta(ge=1, le=MAX_ROUNDS)] = 20
    algorithms: tuple[Text, ...] = ("consensus", "lmmsec-g", "smmsec-g", "exhaustive", "max-sinr")
    # "file.py:function" for users' own algorithms, by name. The loader adds those that lie beside
    # the scenario, so that their names stay as written.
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
    # A scenario that lists nodes is a lab. Its agents are started by `relaybeam up` or by hand.
    nodes: tuple[Node, ...] = ()

    @property
    def is_lab(self) -> bool:
        return bool(self.nodes)

    @property
    def measures_powers(self) -> bool:
        """Whether the sources' powers are measured at the relays, and not taken as stated."""
        chosen = self.network.source_powers
        return self.is_lab if chosen is None else chosen == "measured"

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
