"""The rounds that a scenario asks for, and the lengths of their bursts."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import msgspec

from nodes.dsp.waveform import SAMPLES_PER_SYMBOL
from nodes.errors import InputError
from nodes.limits import HORIZON_S
from nodes.messages import MAX_SAMPLES
from nodes.radio import Role
from testbed.beamforming.model import Real, from_db, relay_limits, source_powers
from testbed.beamforming.options import Consensus, Selection
from testbed.scenario.schema import ControlTable, LoopTable, Node, RadioTable, Scenario

# Samples on each side of a sounding slot, for its ramps and the relay's filter.
SLOT_GUARD = 16
# Samples by which each hop's window is shorter, on each side, than the burst that it takes in.
MARGIN = 32
# The longest pilot of the calibration, which a faint hop gets.
SURVEY_SYMBOLS = 4096

# The least time in which a host could turn a received window round.
_TURNAROUND_S = 0.003


# A swept scenario key and its value at one point. `relay_sets` gives the names, joined by "+".
Point = dict[str, float | str]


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


def slot_symbols(loop: LoopTable) -> int:
    """Each relay forwards each pilot in two slots of this many symbols."""
    return loop.pilot_symbols // 2


def slot_pitch(loop: LoopTable) -> int:
    return SAMPLES_PER_SYMBOL * slot_symbols(loop) + 2 * SLOT_GUARD


def frame_samples(scenario: Scenario | Setup) -> int:
    """The longest sounding frame. It leaves the relays half the forward delay to turn it round."""
    delay_s = scenario.loop.forward_delay_s
    return int(min(delay_s / 2, delay_s - _TURNAROUND_S) * scenario.radio.sample_rate_hz)


def check_timing(scenario: Scenario) -> None:
    """Refuse bursts that a half-duplex relay could not forward in time."""
    loop, rate_hz = scenario.loop, scenario.radio.sample_rate_hz
    data_s = (SAMPLES_PER_SYMBOL * loop.data_symbols + 6 * MARGIN) / rate_hz
    if data_s + _TURNAROUND_S > loop.forward_delay_s:
        raise InputError(
            f"A data burst lasts {data_s * 1e3:.1f} ms, and a relay needs {_TURNAROUND_S * 1e3:g} "
            f"ms to send it on, but loop.forward_delay_s is {loop.forward_delay_s * 1e3:g} ms. "
            "Raise that, or lower loop.data_symbols."
        )
    smallest = 4 * slot_pitch(loop) + 4 * MARGIN
    if smallest > frame_samples(scenario):
        raise InputError(
            f"Sounding two relays takes {smallest / rate_hz * 1e3:.1f} ms, which is over half of "
            "loop.forward_delay_s. Raise that, or lower loop.pilot_symbols."
        )
    if loop.lead_s < 3 * loop.clock_error_s:
        raise InputError(
            f"loop.lead_s is {loop.lead_s:g}, so an error in reading the clocks could make a burst "
            f"late. Set it to at least {3 * loop.clock_error_s:g}, three times loop.clock_error_s."
        )
    # The sources' pilots lie between guards, which a slow network can widen threefold.
    guard = 6 * loop.clock_error_s * rate_hz
    survey = (len(scenario.names("source")) + 2) * (guard + SAMPLES_PER_SYMBOL * SURVEY_SYMBOLS)
    if survey > MAX_SAMPLES or loop.lead_s + survey / rate_hz > HORIZON_S:
        raise InputError(
            f"Calibration would need a window of up to {survey:,.0f} samples, which is too long. "
            "Lower loop.clock_error_s, or use fewer sources."
        )
    if loop.lead_s + loop.forward_delay_s + data_s > HORIZON_S - 1:
        raise InputError(
            f"Agents schedule no burst that ends over {HORIZON_S:g} s ahead. "
            "Lower loop.lead_s or loop.forward_delay_s."
        )
