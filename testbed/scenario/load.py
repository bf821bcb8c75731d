"""From what a user wrote to a resolved scenario: every default filled in, every rule checked.

`schema` defines the keys. A scenario that lists [[nodes]] is a lab, and any other runs on
loopback, with simulated radios on this host. A point is one combination of the swept values.
"""

import functools
import operator
import os
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import msgspec

from nodes.errors import InputError
from testbed.beamforming import algorithms, plugins
from testbed.files.channels import read_channels
from testbed.scenario.lab import resolve_lab
from testbed.scenario.rules import check_points
from testbed.scenario.schema import FILE_KEYS, LOOPBACK_CARRIER_HZ, Scenario
from testbed.scenario.sweep import put
from testbed.scenario.sweep_rules import check_sweep, check_sweepable, place
from testbed.scenario.toml_text import BadKey, Key, dotted, line_of, read_toml
from testbed.scenario.validation import check_unique, choose, tidy

_DEFAULT = Scenario()
_TABLES = ("network", "radio", "loop", "control", "sim", "sweep")


def load_scenario(
    path: Path | str | None, *, rounds: int | None = None, seed: int | None = None
) -> Scenario:
    """Read a scenario file, or take every default for None. `rounds` and `seed` replace its own."""
    if path is None:
        return scenario_from_dict({}, rounds=rounds, seed=seed)
    path = Path(path)
    data, content = read_toml(path)
    overrides = _overrides(rounds, seed)
    try:
        return _resolve(tidy(data), overrides, path.parent)
    except BadKey as error:
        line = None if error.key and error.key[0] in overrides else line_of(content, error.key)
        raise InputError(f"{path}{f', line {line}' if line else ''}: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def scenario_from_dict(
    data: Mapping[str, Any],
    folder: Path | str = ".",
    *,
    rounds: int | None = None,
    seed: int | None = None,
) -> Scenario:
    """Resolve a scenario given as nested dictionaries, whose paths are relative to `folder`."""
    try:
        return _resolve(tidy(data), _overrides(rounds, seed), Path(folder))
    except BadKey as error:
        raise InputError(str(error)) from None


def _overrides(rounds: int | None, seed: int | None) -> dict[str, Any]:
    try:
        return tidy({"rounds": rounds, "seed": seed})
    except BadKey as error:
        raise InputError(f"The option {error}") from None


def _resolve(data: dict[str, Any], overrides: dict[str, Any], folder: Path) -> Scenario:
    """Apply the overrides, fill in the defaults, and check every point of the sweep.

    `data` holds only the keys that the user gave, so a missing key asks for its default.
    """
    data |= overrides
    for table in _TABLES:
        data.setdefault(table, {})
    swept = data["sweep"].setdefault("keys", {})
    for key, values in swept.items():
        check_sweepable(key, bool(data.get("nodes")))
        if overrides.get(key, values[0]) != values[0]:
            raise BadKey(place(key), f"is swept, so --{key} cannot replace it. Remove one.")
        # Outside a point, a swept key has its first value, and the network its largest size.
        if key != "network.relays":
            put(data, key, max(values) if key == "network.sources" else deepcopy(values[0]))
    for key, values in swept.items():
        if not isinstance(values[0], int | float):
            swept[key] = [_resolve_swept(data, key, n, folder) for n in range(len(values))]
    scenario = _fill_in(data, folder)
    check_sweep(scenario)
    check_points(scenario)
    return scenario


def _resolve_swept(data: dict[str, Any], key: str, number: int, folder: Path) -> object:
    """One value of a swept key, with any path or node's name in it resolved."""
    one: dict[str, Any] = deepcopy(data | {"sweep": {}})
    one["sweep"] = {"relays": _swept_relays(data)}
    put(one, key, deepcopy(data["sweep"]["keys"][key][number]))
    try:
        resolved = _fill_in(one, folder)
    except BadKey as error:
        if dotted(error.key).startswith(key):
            raise BadKey((*place(key), number), error.problem) from None
        raise
    if key == "sim.channels":
        # Fix the size and rounds from the first file, so that a later one is refused if it is
        # shorter or of another size.
        data["network"] |= {"relays": resolved.network.relays, "sources": resolved.network.sources}
        data["rounds"] = resolved.rounds
    return functools.reduce(operator.getitem, key.split("."), one)


def _swept_relays(data: dict[str, Any]) -> list[int]:
    sweep = data["sweep"]
    return [*sweep.get("relays", ()), *sweep.get("keys", {}).get("network.relays", ())]


def _fill_in(data: dict[str, Any], folder: Path) -> Scenario:
    """Set the defaults that depend on other keys, and resolve paths and names, in place."""
    is_lab = bool(data.get("nodes"))
    if is_lab:
        _fix_sizes(data, resolve_lab(data), "the list of nodes")
    else:
        data["radio"].setdefault("carrier_hz", LOOPBACK_CARRIER_HZ)
    data["network"].setdefault("source_powers", "measured" if is_lab else "stated")
    data["control"]["keys"] = _absolute(data["control"].get("keys", _DEFAULT.control.keys), folder)
    for key in FILE_KEYS:
        table, name = key.split(".")
        if name in data[table]:
            if not data[table][name].strip():
                raise BadKey(key, "is empty. Name a file, or remove the key.")
            data[table][name] = _absolute(data[table][name], folder)
    if "channels" in data["sim"]:
        _resolve_channels(data)
    elif "channel_layout" in data["sim"]:
        raise BadKey("sim.channel_layout", "describes sim.channels. Set that, or remove this key.")
    data["network"].setdefault("relays", max([_DEFAULT.network.relays, *_swept_relays(data)]))
    _resolve_algorithms(data, folder)
    _resolve_node_names(data, msgspec.convert(data, Scenario))
    return msgspec.convert(data, Scenario)


def _absolute(name: str, folder: Path) -> str:
    path = folder / os.path.expanduser(name)  # noqa: PTH111 (Path raises for an unknown user)
    if "\\" in name and not os.path.lexists(path):  # written on Windows
        path = folder / name.replace("\\", "/")
    return os.path.realpath(path)


def _fix_sizes(data: dict[str, Any], sizes: dict[str, int], origin: str) -> None:
    for name, size in sizes.items():
        stated = data["network"].setdefault(name, size)
        if stated != size:
            raise BadKey(
                ("network", name), f"is {stated}, but {origin} has {size}. Remove this key."
            )


def _resolve_channels(data: dict[str, Any]) -> None:
    """Take the network's size from the file of channels, whose rows also limit the rounds."""
    path = data["sim"]["channels"]
    try:
        rows, relays, sources = read_channels(path, data["sim"].get("channel_layout"))[0].shape
    except InputError as error:
        raise BadKey("sim.channels", f"cannot be used. {error}") from None
    network = data["network"]
    if data.get("nodes") and (relays, sources) != (network["relays"], network["sources"]):
        raise BadKey(
            "sim.channels",
            f"has {relays} relays and {sources} sources, but the lab has {network['relays']} and "
            f"{network['sources']}. Use a file of the lab's size.",
        )
    _fix_sizes(data, {"relays": relays, "sources": sources}, path)
    # With an interval, the rows are a time series and not one for each round.
    by_round = rows > 1 and "channel_interval_s" not in data["sim"]
    if by_round and data.setdefault("rounds", min(_DEFAULT.rounds, rows)) > rows:
        raise BadKey(
            "rounds",
            f"is {data['rounds']}, but {path} holds only {rows} rounds. Ask for at most {rows}.",
        )


def _resolve_algorithms(data: dict[str, Any], folder: Path) -> None:
    """Spell the built-in algorithms' names, and find the files of users' own. None is run."""
    names = [name.strip() for name in data.get("algorithms", _DEFAULT.algorithms)]
    if not names:
        raise BadKey("algorithms", "is empty. Name at least one, or remove the key.")
    places = {name: name for name in names} | data.get("algorithm_files", {})
    files = {name: file for name, text in places.items() if (file := _file_of(text, folder))}
    data["algorithm_files"] = files
    data["algorithms"] = [
        name if ":" in name or name in files else _known_algorithm(name, ("algorithms", index))
        for index, name in enumerate(names)
    ]
    check_unique(data["algorithms"], ("algorithms",))


def _file_of(reference: str, folder: Path) -> str | None:
    """`/path/file.py:function`, unless the algorithm is built in or installed."""
    module, colon, function = reference.rpartition(":")
    if module.endswith(".py"):
        return f"{_absolute(module, folder)}:{function}"
    beside = _absolute(f"{module.replace('.', '/')}.py", folder)
    return f"{beside}:{function}" if colon and os.path.isfile(beside) else None  # noqa: PTH113


def _known_algorithm(name: str, key: Key) -> str:
    if name in algorithms.BUILT_IN or name in plugins.registered():
        return name
    return choose(name, [*algorithms.BUILT_IN, *plugins.registered()], key)


def _resolve_node_names(data: dict[str, Any], scenario: Scenario) -> None:
    """Spell each reference to a node as the node's own name, or refuse it."""
    everyone = [node.name for node in scenario.roster]
    for index, fault in enumerate(data["sim"].get("faults", ())):
        fault["node"] = choose(fault["node"], everyone, ("sim", "faults", index, "node"))
    for table in ("soapy_args", "nodes"):
        if given := data["sim"].get(table):
            names = [choose(name, everyone, ("sim", table)) for name in given]
            check_unique(names, ("sim", table))
            data["sim"][table] = dict(zip(names, given.values(), strict=True))
    for index, members in enumerate(data["sweep"].get("relay_sets", ())):
        key = ("sweep", "relay_sets", index)
        if not members:
            raise BadKey(key, "is empty. Name at least one relay.")
        members[:] = [choose(m, scenario.names("relay"), (*key, n)) for n, m in enumerate(members)]
        check_unique(members, key)
