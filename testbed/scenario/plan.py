"""The rounds that a scenario asks for, and what the controller is told about each."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import msgspec

from nodes.radio import Role
from testbed.beamforming.model import Real, from_db, relay_limits, source_powers
from testbed.beamforming.options import Consensus, Selection
from testbed.scenario.schema import ControlTable, LoopTable, Node, RadioTable, Scenario
from testbed.scenario.timing import MARGIN as MARGIN
from testbed.scenario.timing import SLOT_GUARD as SLOT_GUARD
from testbed.scenario.timing import SURVEY_SYMBOLS as SURVEY_SYMBOLS
from testbed.scenario.timing import check_timing as check_timing
from testbed.scenario.timing import frame_samples as frame_samples
from testbed.scenario.timing import slot_pitch as slot_pitch
from testbed.scenario.timing import slot_symbols as slot_symbols

# A swept scenario key and its value at one point. `relay_sets` gives the names, joined by "+".
Point = dict[str, bool | int | float | str]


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

    def names(self, role: Role) -> tuple[str, ...]:
        return tuple(node.name for node in self.roster if node.role == role)


def setup_of(scenario: Scenario) -> Setup:
    return Setup(**{field.name: getattr(scenario, field.name) for field in fields(Setup)})


@dataclass(frozen=True, kw_only=True)
class RoundPlan:
    """All that the controller is told about one round."""

    setup: Setup
    index: int
    draw: int  # which channels a simulation uses: the round's number within its point
    point: Point
    powers: Real | None  # (K,). None in a lab, where they are measured
    budget: float
    limits: Real | None
    relays: tuple[int, ...]  # those that take part
    levels_dbfs: tuple[float, ...]  # of each source


def sweep_points(scenario: Scenario) -> list[Point]:
    axes = {key: values for key, values in msgspec.structs.asdict(scenario.sweep).items() if values}
    if "relay_sets" in axes:
        axes["relay_sets"] = ["+".join(names) for names in axes["relay_sets"]]
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def total_rounds(scenario: Scenario) -> int:
    return scenario.rounds * len(sweep_points(scenario))


def planned_relays(point: Point, names: Sequence[str]) -> tuple[int, ...]:
    """The positions of the relays that should take part at a sweep's point."""
    if "relay_sets" in point:
        chosen = str(point["relay_sets"]).split("+")
        return tuple(m for m, name in enumerate(names) if name in chosen)
    return tuple(range(int(point.get("relays", len(names)))))


def plan_rounds(scenario: Scenario) -> Iterator[RoundPlan]:
    relays, sources = scenario.names("relay"), len(scenario.names("source"))
    network, level_dbfs = scenario.network, scenario.radio.source_level_dbfs
    limits = relay_limits(network.relay_power_dbw, len(relays))
    for number, point in enumerate(sweep_points(scenario)):
        taking_part = planned_relays(point, relays)
        snr_db = float(point.get("snr_db", network.snr_db))
        inr_db = float(point.get("inr_db", network.inr_db))
        wanted_dbfs = float(point.get("source_level_dbfs", level_dbfs))
        others_dbfs = float(point.get("interferer_level_dbfs", level_dbfs))
        for draw in range(scenario.rounds):
            yield RoundPlan(
                setup=setup_of(scenario),
                index=number * scenario.rounds + draw,
                draw=draw,
                point=point,
                powers=None if scenario.is_lab else source_powers(snr_db, inr_db, sources),
                budget=from_db(float(point.get("total_power_dbw", network.total_power_dbw))),
                limits=limits,
                relays=taking_part,
                levels_dbfs=(wanted_dbfs, *[others_dbfs] * (sources - 1)),
            )


def algorithm_seed(scenario: Scenario, index: int) -> tuple[int, int]:
    """For what an algorithm draws in round `index`. Every point of a sweep gets the same ones."""
    return scenario.seed, index % scenario.rounds
