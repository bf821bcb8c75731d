"""The rounds that a scenario asks for, and what the controller is told about each.

A round measures every algorithm on one draw of the channels. A point is one combination of the
swept values. There are K sources, of which the first is wanted, and M relays. Powers are linear,
relative to a receiver's noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from nodes.radio import Role
from testbed.beamforming.model import Real, from_db, relay_limits, source_powers
from testbed.beamforming.options import Consensus, Selection
from testbed.scenario.schema import ControlTable, LoopTable, Node, RadioTable, Scenario
from testbed.scenario.sweep import Point as Point
from testbed.scenario.sweep import planned_relays as planned_relays
from testbed.scenario.sweep import scenario_at, sweep_points


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The part of a scenario that the controller may know.

    It lacks [sim], [propagation] and the seed, from which the true channels could be worked out.
    """

    is_lab: bool
    roster: tuple[Node, ...]
    algorithms: tuple[str, ...]
    selection: Selection
    consensus: Consensus
    radio: RadioTable
    loop: LoopTable
    control: ControlTable
    # The samples of `loop.waveform` as complex64, unscaled. A run reads them from its own copy.
    waveform: bytes = field(default=b"", repr=False)

    def names(self, role: Role) -> tuple[str, ...]:
        return tuple(node.name for node in self.roster if node.role == role)


def setup_of(scenario: Scenario) -> Setup:
    """Take from a scenario what the controller may know."""
    return Setup(
        is_lab=scenario.is_lab,
        roster=scenario.roster,
        algorithms=scenario.algorithms,
        selection=scenario.selection,
        consensus=scenario.consensus,
        radio=scenario.radio,
        loop=scenario.loop,
        control=scenario.control,
    )


@dataclass(frozen=True, kw_only=True)
class RoundPlan:
    """All that the controller is told about one round."""

    setup: Setup  # as it is at this point of the sweep
    index: int  # from 0, through the whole run
    draw: int  # which channels a simulation uses: the round's number within its point
    point: Point
    powers: Real | None  # the sources', (K,). None when the controller is to measure them
    budget: float  # the most power that all relays together may transmit
    limits: Real | None  # the most that each relay may transmit, (M,), if that is limited
    relays: tuple[int, ...]  # the positions, from 0, of those that take part
    levels_dbfs: tuple[float, ...]  # of each source


def total_rounds(scenario: Scenario) -> int:
    """The number of rounds at all the points of the sweep together."""
    return scenario.rounds * len(sweep_points(scenario))


def stated_powers(scenario: Scenario) -> Real:
    """The sources' linear powers (K,), from the scenario's SNR and INR."""
    network = scenario.network
    return source_powers(network.snr_db, network.inr_db, len(scenario.names("source")))


def plan_rounds(scenario: Scenario) -> Iterator[RoundPlan]:
    """Every round of the run in order: all rounds of one sweep point, then those of the next."""
    for number, point in enumerate(sweep_points(scenario)):
        here = scenario_at(scenario, point)
        setup, network, relays = setup_of(here), here.network, here.names("relay")
        wanted_dbfs = float(point.get("source_level_dbfs", here.radio.source_level_dbfs))
        others_dbfs = float(point.get("interferer_level_dbfs", here.radio.source_level_dbfs))
        for draw in range(scenario.rounds):
            yield RoundPlan(
                setup=setup,
                index=number * scenario.rounds + draw,
                draw=draw,
                point=point,
                powers=None if here.measures_powers else stated_powers(here),
                budget=from_db(network.total_power_dbw),
                limits=relay_limits(network.relay_power_dbw, len(relays)),
                relays=planned_relays(point, relays),
                levels_dbfs=(wanted_dbfs, *[others_dbfs] * (len(here.names("source")) - 1)),
            )


def algorithm_seed(scenario: Scenario, index: int) -> tuple[int, int]:
    """The seed of an algorithm's random draws in round `index`. Each point repeats the seeds."""
    return scenario.seed, index % scenario.rounds
