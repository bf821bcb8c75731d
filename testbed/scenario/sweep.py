"""The points of a sweep, and the scenario that is in force at each.

A point is one combination of the values that the scenario's [sweep] table lists.
"""

import itertools
import json
import operator
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import msgspec

from testbed.scenario.schema import FILE_KEYS, Scenario

# A swept value as it is recorded. A list or a table is its JSON text, and a file is its name.
PointValue = bool | int | float | str
# Each swept key, named as the scenario names it, with its value at one point.
Point = dict[str, PointValue]

# The short names that [sweep] has for keys of [network].
FULL_NAMES = {name: f"network.{name}" for name in ("snr_db", "inr_db", "total_power_dbw", "relays")}


def sweep_axes(scenario: Scenario) -> dict[str, list[PointValue]]:
    """Each swept key with its values as points record them. The last key changes fastest."""
    short = msgspec.structs.asdict(scenario.sweep)
    full = short.pop("keys")
    short["relay_sets"] = ["+".join(names) for names in short["relay_sets"]]
    axes = {key: list(values) for key, values in short.items() if values}
    return axes | {key: _recorded(key, values) for key, values in full.items()}


def sweep_points(scenario: Scenario) -> list[Point]:
    """Every combination of the swept values, in the order of the run. No sweep is one point."""
    axes = sweep_axes(scenario)
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def scenario_at(scenario: Scenario, point: Point) -> Scenario:
    """The scenario with the values of one point in place.

    A sweep of relays leaves `network.relays` alone, since every relay keeps its position in the
    arrays: `planned_relays` says which take part. Keys of the point that this scenario does not
    sweep are ignored, such as the `sim` keys of the run that is being replayed.
    """
    for name, recorded in point.items():
        key = FULL_NAMES.get(name, name)
        if key == "network.relays":
            continue
        if name in FULL_NAMES:
            scenario = with_value(scenario, key, recorded)
        elif values := scenario.sweep.keys.get(key):
            scenario = with_value(scenario, key, values[_recorded(key, values).index(recorded)])
    return scenario


def planned_relays(point: Point, names: Sequence[str]) -> tuple[int, ...]:
    """The positions, among the relays' `names`, of those that should take part at a point."""
    if "relay_sets" in point:
        chosen = str(point["relay_sets"]).split("+")
        return tuple(m for m, name in enumerate(names) if name in chosen)
    return tuple(range(int(point.get("relays", point.get("network.relays", len(names))))))


def value_of(scenario: Scenario, key: str) -> Any:
    """The value of a key that is given by its full name, such as "loop.steps"."""
    return operator.attrgetter(key)(scenario)


def with_value(scenario: Scenario, key: str, value: object) -> Scenario:
    """A copy of the scenario in which one key, such as "loop.steps", has another value."""
    top = key.partition(".")[0]
    data = {top: msgspec.to_builtins(getattr(scenario, top))}
    put(data, key, value)
    changed = getattr(msgspec.convert(data, Scenario), top)
    return msgspec.structs.replace(scenario, **{top: changed})


def put(data: dict[str, Any], key: str, value: object) -> None:
    """Set a key, given by its full name, in a scenario's nested dictionaries."""
    *tables, name = key.split(".")
    for table in tables:
        data = data.setdefault(table, {})
    data[name] = value


def _recorded(key: str, values: Sequence[Any]) -> list[PointValue]:
    if key in FILE_KEYS:
        names: list[PointValue] = [PurePath(path).name for path in values]
        return names if len(set(names)) == len(names) else list(values)
    return [json.dumps(value) if isinstance(value, list | dict) else value for value in values]
