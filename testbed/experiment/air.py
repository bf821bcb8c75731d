"""The simulated world of a run: its radios, its air, and the true channels of each round.

The air is the process that simulates the channels between the radios (`sim_backend`). With M relays
and K sources, F (M, K) holds the complex channels from the sources to the relays, and g (M,) those
from the relays to the destination. Arrays of shape (M, K + 1) are F with g as a last column.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from msgspec.structs import asdict, replace

from nodes.errors import InputError
from sim_backend.air_server import AirProcess
from sim_backend.channels import Links, PackedTable, Room
from sim_backend.directions import Moment
from sim_backend.links import Sender, direct_paths, two_hops
from sim_backend.profiles import PROFILES, Profile
from sim_backend.propagation import Propagation, draw_channels
from testbed.control.observer import Observer
from testbed.files.channels import read_channels
from testbed.files.impulse_responses import read_impulse_responses
from testbed.runs.records import Channels, Complex, Real, Round, Step, Truth
from testbed.scenario.plan import RoundPlan, stated_powers
from testbed.scenario.schema import Scenario
from testbed.scenario.sim_table import SimNodeTable, SimRadioTable
from testbed.scenario.sweep import scenario_at

# Gives the channels with which a round starts.
ChannelsOf = Callable[[RoundPlan], Channels]

# The model with nothing but its Rayleigh part, which has unit mean power.
_RAYLEIGH = Propagation(path_gain_db=0, shadowing_db=0)


def start_air(scenario: Scenario, path: Path | None = None) -> AirProcess:
    """Start the scenario's air, listening at `path` or at a temporary one. It has no links yet."""
    roles = {node.name: node.role for node in scenario.roster}
    profiles = {name: radio_profile(scenario, name) for name in roles}
    wall = scenario.sim.clock == "wall"
    return AirProcess(roles, profiles, scenario.seed, path, room=_room(scenario), wall_clock=wall)


def radio_profile(scenario: Scenario, node: str) -> Profile:
    """One node's hardware: its named profile, changed by [sim] and then by [sim.nodes.NAME]."""
    sim = scenario.sim
    own = sim.nodes.get(node, SimNodeTable())
    profile = PROFILES[own.radios or sim.radios]
    carrier_hz = scenario.radio.carrier_hz or profile.carrier_hz
    if sim.wander_follows_carrier:
        profile = profile.at_carrier(carrier_hz)
    changed = {
        key: value
        for table in (sim, own)
        for key in SimRadioTable.__struct_fields__
        if (value := getattr(table, key)) is not None
    }
    return replace(profile, carrier_hz=carrier_hz, **changed)


def _room(scenario: Scenario) -> Room:
    """What the scenario's links have in common. Raises InputError if its keys contradict."""
    sim, responses = scenario.sim, None
    if sim.channel_interval_s and not sim.channels:
        raise InputError(
            "sim.channel_interval_s describes sim.channels. Set that, or remove this key."
        )
    if sim.channel_interval_s and sim.fading_hz:
        raise InputError(
            "sim.channel_interval_s and sim.fading_hz each say how the channels move. Remove one."
        )
    if sim.impulse_responses and sim.delay_spread_s:
        raise InputError(
            "sim.impulse_responses and sim.delay_spread_s each give the echoes. Remove one."
        )
    if sim.impulse_responses:
        responses = PackedTable.of(*read_impulse_responses(Path(sim.impulse_responses)))
    return Room(
        doppler_hz=sim.doppler_hz,
        fading_hz=sim.fading_hz,
        delay_spread_s=sim.delay_spread_s,
        impulse_responses=responses,
    )


class ScenarioChannels:
    """A scenario's true channels: the rows of its file, or else draws from `Propagation`.

    `series` holds all the rows if they are a time series, and is otherwise None.
    """

    def __init__(self, scenario: Scenario, file: Path | None) -> None:
        self._scenario = scenario
        self._rows: Complex | None = None  # (rows, M, K + 1)
        self.series: PackedTable | None = None
        if file:
            self._rows = rows = _side_by_side(*read_channels(file, scenario.sim.channel_layout))
            self._mean_powers: Real = np.mean(np.abs(rows) ** 2, axis=0)
            if interval_s := scenario.sim.channel_interval_s:
                if len(rows) < 2:
                    raise InputError(
                        f"{file} has one row of channels, which is no time series. "
                        "Add rows, or remove sim.channel_interval_s."
                    )
                self.series = PackedTable.of(rows.reshape(len(rows), -1), interval_s)

    def __call__(self, plan: RoundPlan) -> Channels:
        if self._rows is None:
            links = self._draw(self._model(), plan)
        else:
            links = self._rows[self.first_row(plan)]
        return Channels(F=links[:, :-1].copy(), g=links[:, -1].copy())

    def first_row(self, plan: RoundPlan) -> int:
        """The file's row for a round. The rounds' starts are spread evenly over a time series."""
        rows = 1 if self._rows is None else len(self._rows)
        return (plan.draw * rows // self._scenario.rounds if self.series else plan.draw) % rows

    def mean_powers(self, plan: RoundPlan) -> Real:
        """Each link's mean power (M, K + 1): its path loss and shadowing, or its file's mean."""
        if self._rows is not None:
            return self._mean_powers
        return np.abs(self._draw(self._model(), plan) / self._draw(_RAYLEIGH, plan)) ** 2

    def _model(self) -> Propagation:
        return Propagation(**asdict(self._scenario.propagation))

    def _draw(self, model: Propagation, plan: RoundPlan) -> Complex:
        sizes = len(self._scenario.names("relay")), len(self._scenario.names("source"))
        return _side_by_side(*draw_channels(model, *sizes, self._scenario.seed, plan.draw))


def scenario_channels(scenario: Scenario, copy: Path | None = None) -> ScenarioChannels:
    """Read a scenario's channels, from `copy` if given. Raises InputError for bad [sim] keys."""
    _room(scenario)
    original = scenario.sim.channels
    return ScenarioChannels(scenario, (copy or Path(original)) if original else None)


def air_links(
    scenario: Scenario,
    plan: RoundPlan,
    channels: Channels,
    mean_powers: Real | None = None,
    first_row: int | None = None,
) -> Links:
    """Links by which the scenario's levels and transmit gains give the model's powers.

    The last two arguments are those of `two_hops`. By default a link fades about its own power.
    """
    radio, powers = scenario.radio, plan.powers
    if powers is None:
        powers = stated_powers(scenario_at(scenario, plan.point))
    gains_db = {node.name: node.tx_gain_db for node in scenario.roster}
    sources = [
        Sender(name, power, radio.source_level_dbfs + gains_db[name])
        for name, power in zip(scenario.names("source"), powers, strict=True)
    ]
    relays = [
        Sender(name, plan.budget, radio.relay_level_dbfs + gains_db[name])
        for name in scenario.names("relay")
    ]
    (destination,) = scenario.names("destination")
    gains = _side_by_side(channels.F, channels.g)
    if mean_powers is None:
        mean_powers = np.abs(gains) ** 2
    links = two_hops(gains, mean_powers, sources, relays, destination, first_row)
    if (direct_db := scenario.sim.direct_path_db) is not None:
        links |= direct_paths(sources, destination, direct_db, scenario.seed, plan.draw)
    return links


class Simulation(Observer):
    """Lays out each round's air, and afterwards tells what its channels truly were.

    `last` is the round after which a run was interrupted. Virtual time carries on from its end.
    """

    def __init__(
        self, scenario: Scenario, air: AirProcess, channels_of: ChannelsOf, last: Round | None
    ) -> None:
        self._scenario, self._air, self._channels_of = scenario, air, channels_of
        self._start_s = last.truth.end_s if last and last.truth else 0.0
        if isinstance(channels_of, ScenarioChannels) and channels_of.series:
            air.play_series(channels_of.series)

    def starting(self, plan: RoundPlan) -> None:
        source, mean_powers, first_row = self._channels_of, None, None
        self._plan, self._channels = plan, source(plan)
        if isinstance(source, ScenarioChannels):
            mean_powers = source.mean_powers(plan) if self._scenario.sim.fading_hz else None
            first_row = source.first_row(plan) if source.series else None
        links = air_links(self._scenario, plan, self._channels, mean_powers, first_row)
        self._air.set_links(links, plan.index, self._start_s, plan.draw)

    def before_data(self, plan: RoundPlan, sent_tick: int) -> None:
        """Inject the round's `sim.faults`, from the wanted source's sample `sent_tick` on."""
        for fault in self._scenario.sim.faults:
            if fault.rounds is None or plan.index in fault.rounds:
                self._air.plant(fault.node, fault.kind, fault.size, self._moment(sent_tick))

    def channels_at(self, step: Step | None) -> Channels:
        """The true F and g that the middle of a step's data burst met, in the latest round.

        They have moved as [sim] says, and include no fault of a radio. Without a step, or for one
        that sent nothing, they are those with which the round started.
        """
        sim, names = self._scenario.sim, self._scenario.names
        moving = sim.doppler_hz or sim.fading_hz or sim.channel_interval_s
        if step is None or step.sent_tick is None or not moving:
            return self._channels
        gains = self._air.gains_met(self._moment(step.sent_tick))
        relays, (destination,) = names("relay"), names("destination")
        return Channels(
            F=np.array([[gains[source, relay] for source in names("source")] for relay in relays]),
            g=np.array([gains[relay, destination] for relay in relays]),
        )

    def truth(self) -> Truth:
        """The channels with which the latest round started, and the air's time at its end."""
        return Truth(channels=self._channels, end_s=self._air.status().time_s)

    def _moment(self, sent_tick: int) -> Moment:
        wanted = self._scenario.names("source")[0]
        return Moment(wanted, sent_tick, self._plan.setup.loop.forward_delay_s)


def _side_by_side(F: Complex, g: Complex) -> Complex:
    """F (..., M, K) with g (..., M) as one more column."""
    return np.concatenate([F, g[..., None]], axis=-1)
