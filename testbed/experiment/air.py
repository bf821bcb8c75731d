"""The simulated world of a run: its true channels, and the `ideal` column that they give."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgspec

from sim_backend.air import Links
from sim_backend.air_server import AirProcess
from sim_backend.hardware import PROFILES, Profile
from sim_backend.links import Sender, direct_paths, two_hops
from sim_backend.propagation import Propagation, draw_channels
from testbed.beamforming.algorithms import AlgorithmError, solve
from testbed.beamforming.model import Network, sinr_db, source_powers
from testbed.control.observer import Observer
from testbed.files.channels import read_channels
from testbed.runs.records import ABSENT, Channels, Round, Truth
from testbed.scenario.plan import RoundPlan, algorithm_seed
from testbed.scenario.schema import Scenario

ChannelsOf = Callable[[RoundPlan], Channels]


def start_air(scenario: Scenario, path: Path | None = None) -> AirProcess:
    sim = msgspec.structs.asdict(scenario.sim)
    changed = {key: sim[key] for key in Profile.__struct_fields__ if sim[key] is not None}
    profile = msgspec.structs.replace(PROFILES[scenario.sim.radios], **changed)
    return AirProcess({n.name: n.role for n in scenario.roster}, profile, scenario.seed, path)


def scenario_channels(scenario: Scenario, copy: Path | None = None) -> ChannelsOf:
    """The rows of its file of channels, or of a copy of that. Else draws from the paper's model."""
    if scenario.sim.channels:
        F, g = read_channels(copy or Path(scenario.sim.channels))
        # A file of one round is held for all.
        return lambda plan: Channels(F=F[plan.draw % len(F)], g=g[plan.draw % len(g)])
    propagation = Propagation(**msgspec.structs.asdict(scenario.propagation))
    sizes = len(scenario.names("relay")), len(scenario.names("source"))

    def draw(plan: RoundPlan) -> Channels:
        F, g = draw_channels(propagation, *sizes, scenario.seed, plan.draw)
        return Channels(F=F, g=g)

    return draw


def air_links(scenario: Scenario, plan: RoundPlan, channels: Channels) -> Links:
    """Links by which the scenario's levels and transmit gains give the model's powers."""
    radio, network, names = scenario.radio, scenario.network, scenario.names("source")
    gains_db = {node.name: node.tx_gain_db for node in scenario.roster}
    powers = plan.powers
    if powers is None:
        powers = source_powers(network.snr_db, network.inr_db, len(names))
    sources = [
        Sender(name, power, radio.source_level_dbfs + gains_db[name])
        for name, power in zip(names, powers, strict=True)
    ]
    relays = [
        Sender(name, plan.budget, radio.relay_level_dbfs + gains_db[name])
        for name in scenario.names("relay")
    ]
    (destination,) = scenario.names("destination")
    links = two_hops(channels.F, channels.g, sources, relays, destination)
    if (direct_db := scenario.sim.direct_path_db) is not None:
        links |= direct_paths(sources, destination, direct_db, scenario.seed, plan.draw)
    return links


class Simulation(Observer):
    """Lays out each round's air, and adds what only it knows to the record."""

    def __init__(
        self, scenario: Scenario, air: AirProcess, channels_of: ChannelsOf, last: Round | None
    ) -> None:
        self._scenario, self._air, self._channels_of = scenario, air, channels_of
        self._start_s = last.truth.end_s if last and last.truth else 0.0

    def starting(self, plan: RoundPlan) -> None:
        self._channels, self._planned = self._channels_of(plan), plan.relays
        links = air_links(self._scenario, plan, self._channels)
        self._air.set_links(links, plan.index, self._start_s)

    def sounded(self, plan: RoundPlan) -> None:
        for fault in self._scenario.sim.faults:
            if fault.rounds is None or plan.index in fault.rounds:
                self._air.plant(fault.node, fault.kind, fault.size)

    def with_truth(self, record: Round) -> Round:
        """`ideal` is each algorithm on the true channels, among the relays that took part."""
        scenario, channels = self._scenario, self._channels
        absent = str(record.point.get(ABSENT, "")).split("+")
        powers = record.powers * [name not in absent for name in scenario.names("source")]
        network = Network(channels.F, channels.g, powers, record.budget, record.limits)
        measurements = []
        for measurement in record.measurements:
            ideal_db = None
            with suppress(AlgorithmError):
                solution = solve(
                    measurement.algorithm,
                    network,
                    scenario.options,
                    seed=algorithm_seed(scenario, record.index),
                    available=record.available or self._planned,
                    pass_messages=False,
                )
                ideal_db = sinr_db(network, solution.gains)
            measurements.append(msgspec.structs.replace(measurement, ideal_sinr_db=ideal_db))
        truth = Truth(channels=channels, end_s=self._air.status().time_s)
        return msgspec.structs.replace(record, measurements=tuple(measurements), truth=truth)
