"""Which keys can be swept, on loopback and in a lab, and the limits of a sweep.

A lab is a scenario that lists [[nodes]], and loopback is one that runs on simulated radios without
them. A point is one combination of the swept values.
"""

import math

from testbed.scenario.schema import Scenario
from testbed.scenario.sweep import FULL_NAMES, sweep_axes
from testbed.scenario.toml_text import BadKey, Key
from testbed.scenario.validation import check_unique
from testbed.sizes import MAX_ROUNDS

# Every point is checked before the run, which must not take long.
_MAX_CHECKED_POINTS = 10_000
_LAB_ONLY = ("source_level_dbfs", "interferer_level_dbfs")

# Keys and whole tables that cannot be swept, each with the reason and what to do instead.
_NEVER = {
    **dict.fromkeys(("name", "notes"), "it describes the whole run. Remove it from [sweep]."),
    "rounds": "every point has the same rounds, so that points can be paired. Set it once.",
    **dict.fromkeys(
        ("algorithms", "algorithm_files"),
        "every algorithm is measured at every point. List them all in algorithms.",
    ),
    "control": "it sets up the control network, and changes nothing that is measured. Set it once.",
    "nodes": "each radio is set up once, when its agent joins. Sweep relay_sets or the levels in "
    "dBFS, or make one run for each value.",
    "sweep": "it is a sweep already. Write its keys directly under [sweep].",
}
_NOT_IN_A_LAB = {
    **dict.fromkeys(
        ("network.snr_db", "network.inr_db", "network.total_power_dbw"),
        "it is measured and not set. Sweep source_level_dbfs, interferer_level_dbfs or "
        "radio.relay_level_dbfs instead.",
    ),
    "network.sources": "the list of nodes sets it. Sweep interferer_level_dbfs instead.",
    **dict.fromkeys(
        ("radio.carrier_hz", "radio.sample_rate_hz"),
        "each radio is tuned once, when its agent joins. Make one run for each value.",
    ),
    **dict.fromkeys(
        ("sim", "propagation"),
        "the radios and the room are real, or belong to a rehearsal's own air. "
        "Sweep it on loopback, in a scenario without [[nodes]].",
    ),
}


def place(name: str) -> Key:
    """Where a swept key stands in the scenario."""
    return "sweep", *name.split(".")


def check_sweepable(name: str, is_lab: bool) -> None:
    """Refuse a key that cannot change within a run, with the reason."""
    key = FULL_NAMES.get(name, name)
    table = key.partition(".")[0]
    if reason := _NEVER.get(table):
        raise BadKey(place(name), f"cannot be swept, because {reason}")
    if is_lab and (reason := _NOT_IN_A_LAB.get(key) or _NOT_IN_A_LAB.get(table)):
        raise BadKey(place(name), f"cannot be swept in a lab, where {reason}")
    if not is_lab and name in _LAB_ONLY:
        raise BadKey(place(name), "is for a lab. On loopback, sweep snr_db or inr_db.")


def check_sweep(scenario: Scenario) -> None:
    """Refuse a sweep whose lists contradict each other or the network, or that is too large."""
    axes = sweep_axes(scenario)
    for name, values in axes.items():
        check_sweepable(name, scenario.is_lab)
        if name == "relay_sets":
            values = ["+".join(sorted(members)) for members in scenario.sweep.relay_sets]
        check_unique(values, place(name))
        if FULL_NAMES.get(name) in axes:
            raise BadKey(place(name), f"and sweep.{FULL_NAMES[name]} are one key. Remove one.")
    for name in {"relays", "network.relays"} & axes.keys():
        if "relay_sets" in axes:
            raise BadKey(
                "sweep.relay_sets", f"and sweep.{name} both choose the relays. Remove one."
            )
        if (most := max(map(int, axes[name]))) > scenario.network.relays:
            raise BadKey(
                place(name),
                f"goes up to {most}, but the network has {scenario.network.relays} "
                "relays. Shorten the sweep, or add relays.",
            )
    if "network.sources" in axes and scenario.sim.channels:
        raise BadKey(
            place("network.sources"),
            f"cannot be swept, because {scenario.sim.channels} sets it. Sweep inr_db instead.",
        )
    points = math.prod(map(len, axes.values()))
    if scenario.rounds * points > MAX_ROUNDS:
        raise BadKey(
            "rounds",
            f"is {scenario.rounds} at each of {points} sweep points, and the limit is "
            f"{MAX_ROUNDS} rounds in all. Use fewer rounds or fewer points.",
        )
    if math.prod(map(len, scenario.sweep.keys.values())) > _MAX_CHECKED_POINTS:
        raise BadKey(
            "sweep", f"has {points} points, and the limit is {_MAX_CHECKED_POINTS}. Use fewer."
        )
