"""The rules that tie a scenario's keys together.

They must hold at every point of its sweep, that is, at every combination of the swept values.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from nodes.errors import InputError
from testbed.beamforming import algorithms
from testbed.beamforming.options import Consensus
from testbed.files.text import quote
from testbed.scenario.schema import Scenario
from testbed.scenario.sweep import Point, scenario_at, sweep_axes
from testbed.scenario.timing import check_timing
from testbed.scenario.toml_text import BadKey
from testbed.scenario.validation import choose
from testbed.scenario.waveform import check_waveform_file


def check_points(scenario: Scenario) -> None:
    """Refuse a scenario that could not run at some point. No user's algorithm is loaded."""
    axes = sweep_axes(scenario)
    counts = [*axes.get("relays", ()), *axes.get("network.relays", ())]
    fewest = min([*map(int, counts), *map(len, scenario.sweep.relay_sets)], default=None)
    for point, here in variants(scenario):
        with naming(point):
            _check_selection(here, fewest)
            _check_relay_limits(here)
            _check_positions(here)
            _check_pipeline_delays(here)
            _check_faults(here)
            check_built_ins(here)
            check_timing(here)
            check_waveform_file(here)
    _check_edge_faults([here.consensus for _, here in variants(scenario)])


def variants(scenario: Scenario) -> Iterator[tuple[Point, Scenario]]:
    """The scenario at each combination of the keys that are swept by their full names.

    A full name is one such as "loop.steps". The short names of [sweep], such as `snr_db`, are left
    out: they only set levels and the relays that take part.
    """
    axes = {
        key: values for key, values in sweep_axes(scenario).items() if key in scenario.sweep.keys
    }
    for values in itertools.product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        yield point, scenario_at(scenario, point)


@contextmanager
def naming(point: Point) -> Iterator[None]:
    """Add to a refusal the point of the sweep at which it arose."""
    try:
        yield
    except (BadKey, InputError) as error:
        if not point:
            raise
        where = ", ".join(f"{key} = {quote(value)}" for key, value in point.items())
        raise InputError(f"At the sweep's point {where}: {error}") from None


def check_built_ins(scenario: Scenario) -> None:
    """Refuse built-in algorithms, and settings of theirs, that do not suit the network."""
    names = [name for name in scenario.algorithms if name in algorithms.BUILT_IN]
    algorithms.check(names or [algorithms.BOUND], scenario.network.relays, scenario.options)


def _check_selection(scenario: Scenario, fewest: int | None) -> None:
    """Refuse to select more relays than `fewest`, the least that take part at any point."""
    for name in ("min_relays", "fixed_relays"):
        if fewest is not None and (needed := getattr(scenario.selection, name) or 0) > fewest:
            raise BadKey(
                ("selection", name),
                f"is {needed}, but only {fewest} take part at one point of the sweep. "
                "Lower it, or drop that point.",
            )


def _check_faults(scenario: Scenario) -> None:
    """Refuse a fault in a source that a sweep of `network.sources` leaves out."""
    for index, fault in enumerate(scenario.sim.faults):
        choose(
            fault.node, (node.name for node in scenario.roster), ("sim", "faults", index, "node")
        )


def _check_edge_faults(points: Sequence[Consensus]) -> None:
    """Refuse a delay or loss of messages between relays if no point runs consensus on the relays.

    The setting would have no effect, and the results would make it seem harmless.
    """
    if all(point.runs_on == "controller" for point in points):
        for name in ("delay_s", "loss"):
            if any(getattr(point, name) for point in points):
                raise BadKey(
                    ("consensus", name),
                    'acts on messages between the relays. Set consensus.runs_on = "relays".',
                )


def _check_relay_limits(scenario: Scenario) -> None:
    limits, relays = scenario.network.relay_power_dbw, scenario.network.relays
    if isinstance(limits, tuple) and len(limits) != relays:
        raise BadKey(
            "network.relay_power_dbw",
            f"has {len(limits)} entries for {relays} relays. Give one for each, or one number.",
        )


def _check_positions(scenario: Scenario) -> None:
    """Refuse positions unless every node has one, and every link a length."""
    table, network = scenario.propagation, scenario.network
    sources, relays, end = table.source_positions, table.relay_positions, table.destination_position
    given = {"source_positions": sources, "relay_positions": relays, "destination_position": end}
    if sources is None or relays is None or end is None:
        if any(value is not None for value in given.values()):
            missing = next(name for name, value in given.items() if value is None)
            raise BadKey(
                ("propagation", missing), "is missing. Give positions for all nodes, or for none."
            )
        return
    for role, positions, count in (
        ("source", sources, network.sources),
        ("relay", relays, network.relays),
    ):
        if len(positions) != count:
            raise BadKey(
                ("propagation", f"{role}_positions"),
                f"has {len(positions)} entries for {count} {role}s. Give one [x, y] for each, "
                f"or set network.{role}s.",
            )
    names = (*scenario.names("source"), *scenario.names("destination"))
    for index, relay in enumerate(relays):
        for name, position in zip(names, (*sources, end), strict=True):
            if math.dist(relay, position) < 1e-6:
                raise BadKey(
                    ("propagation", "relay_positions", index),
                    f"is also the position of {name}, so their link has no length. Move one.",
                )


def _check_pipeline_delays(scenario: Scenario) -> None:
    low, high = scenario.sim.min_pipeline_delay_s, scenario.sim.max_pipeline_delay_s
    if low is not None and high is not None and low > high:
        raise BadKey("sim.min_pipeline_delay_s", "is above sim.max_pipeline_delay_s. Swap them.")
