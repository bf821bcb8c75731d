"""From what a user wrote to a resolved scenario: every default filled in, every rule checked."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec

from nodes.errors import InputError
from testbed.beamforming import algorithms, plugins
from testbed.files.channels import read_channels
from testbed.files.text import quote
from testbed.scenario import plan
from testbed.scenario.lab import resolve_lab
from testbed.scenario.schema import LOOPBACK_CARRIER_HZ, Scenario
from testbed.scenario.toml_text import BadKey, Key, line_of, read_toml
from testbed.scenario.validation import choose, tidy
from testbed.sizes import MAX_ROUNDS

_DEFAULT = Scenario()
_TABLES = ("network", "radio", "loop", "control", "sim", "sweep")
_LOOPBACK_SWEEPS = ("snr_db", "inr_db", "total_power_dbw")
_LAB_SWEEPS = ("source_level_dbfs", "interferer_level_dbfs")


def load_scenario(
    path: Path | str | None, *, rounds: int | None = None, seed: int | None = None
) -> Scenario:
    """Read a scenario file, or take the paper's network. `rounds` and `seed` replace its own."""
    if path is None:
        return scenario_from_dict({}, rounds=rounds, seed=seed)
    path = Path(path)
    data, content = read_toml(path)
    overrides = _overrides(rounds, seed)
    try:
        return _resolve(tidy(data) | overrides, path.parent)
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
    """The same for nested dictionaries, whose paths are relative to `folder`."""
    try:
        return _resolve(tidy(data) | _overrides(rounds, seed), Path(folder))
    except BadKey as error:
        raise InputError(str(error)) from None


def _overrides(rounds: int | None, seed: int | None) -> dict[str, Any]:
    try:
        return tidy({"rounds": rounds, "seed": seed})
    except BadKey as error:
        raise InputError(f"The option {error}") from None


def _resolve(data: dict[str, Any], folder: Path) -> Scenario:
    """`data` holds only the keys that were given, which is how a default differs from a choice."""
    for table in _TABLES:
        data.setdefault(table, {})
    if data.get("nodes"):
        _fix_sizes(data, resolve_lab(data), "the list of nodes")
    else:
        data["radio"].setdefault("carrier_hz", LOOPBACK_CARRIER_HZ)
    data["control"]["keys"] = _absolute(data["control"].get("keys", _DEFAULT.control.keys), folder)
    if "channels" in data["sim"]:
        _resolve_channels(data, folder)
    data["network"].setdefault(
        "relays", max([_DEFAULT.network.relays, *data["sweep"].get("relays", ())])
    )
    _resolve_algorithms(data, folder)
    _resolve_node_names(data, msgspec.convert(data, Scenario))
    scenario = msgspec.convert(data, Scenario)
    _check_sweep(scenario)
    _check_relay_limits(scenario)
    _check_positions(scenario)
    _check_pipeline_delays(scenario)
    algorithms.check(scenario.algorithms, scenario.network.relays, scenario.options)
    plan.check_timing(scenario)
    return scenario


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


def _resolve_channels(data: dict[str, Any], folder: Path) -> None:
    if not data["sim"]["channels"].strip():
        raise BadKey("sim.channels", "is empty. Name a file, or remove the key to draw channels.")
    path = data["sim"]["channels"] = _absolute(data["sim"]["channels"], folder)
    try:
        rows, relays, sources = read_channels(path)[0].shape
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
    if rows > 1 and data.setdefault("rounds", min(_DEFAULT.rounds, rows)) > rows:
        raise BadKey(
            "rounds",
            f"is {data['rounds']}, but {path} holds only {rows} rounds. Ask for at most {rows}.",
        )


def _resolve_algorithms(data: dict[str, Any], folder: Path) -> None:
    names = [name.strip() for name in data.get("algorithms", _DEFAULT.algorithms)]
    if not names:
        raise BadKey("algorithms", "is empty. Name at least one, or remove the key.")
    places = {name: name for name in names} | data.get("algorithm_files", {})
    files = {name: file for name, place in places.items() if (file := _file_of(place, folder))}
    data["algorithm_files"] = files
    data["algorithms"] = [
        name if ":" in name or name in files else _known_algorithm(name, ("algorithms", index))
        for index, name in enumerate(names)
    ]
    _check_unique(data["algorithms"], ("algorithms",))


def _file_of(place: str, folder: Path) -> str | None:
    """`/path/file.py:function`, unless the algorithm is built in or installed."""
    module, colon, function = place.rpartition(":")
    if module.endswith(".py"):
        return f"{_absolute(module, folder)}:{function}"
    beside = _absolute(f"{module.replace('.', '/')}.py", folder)
    return f"{beside}:{function}" if colon and os.path.isfile(beside) else None  # noqa: PTH113


def _known_algorithm(name: str, key: Key) -> str:
    if name in algorithms.BUILT_IN or name in plugins.registered():
        return name
    return choose(name, [*algorithms.BUILT_IN, *plugins.registered()], key)


def _resolve_node_names(data: dict[str, Any], scenario: Scenario) -> None:
    everyone = [node.name for node in scenario.roster]
    for index, fault in enumerate(data["sim"].get("faults", ())):
        fault["node"] = choose(fault["node"], everyone, ("sim", "faults", index, "node"))
    given = data["sim"].get("soapy_args", {})
    names = [choose(name, everyone, ("sim", "soapy_args")) for name in given]
    _check_unique(names, ("sim", "soapy_args"))
    data["sim"]["soapy_args"] = dict(zip(names, given.values(), strict=True))
    for index, members in enumerate(data["sweep"].get("relay_sets", ())):
        key = ("sweep", "relay_sets", index)
        if not members:
            raise BadKey(key, "is empty. Name at least one relay.")
        members[:] = [choose(m, scenario.names("relay"), (*key, n)) for n, m in enumerate(members)]
        _check_unique(members, key)


def _check_unique(values: Sequence[object], key: Key) -> None:
    seen = set()
    for value in values:
        if value in seen:
            raise BadKey(key, f"has {quote(value)} twice. Remove one.")
        seen.add(value)


def _check_sweep(scenario: Scenario) -> None:
    sweep = scenario.sweep
    lists = {name: values for name, values in msgspec.structs.asdict(sweep).items() if values}
    for name, values in lists.items():
        if scenario.is_lab and name in _LOOPBACK_SWEEPS:
            raise BadKey(
                ("sweep", name),
                "cannot be swept in a lab, where it is measured and not set. "
                "Sweep source_level_dbfs or interferer_level_dbfs instead.",
            )
        if not scenario.is_lab and name in _LAB_SWEEPS:
            raise BadKey(("sweep", name), "is for a lab. On loopback, sweep snr_db or inr_db.")
        if name == "relay_sets":
            values = ["+".join(sorted(members)) for members in values]
        _check_unique(values, ("sweep", name))
    if sweep.relays and sweep.relay_sets:
        raise BadKey("sweep.relay_sets", "and sweep.relays both choose the relays. Remove one.")
    if max(sweep.relays, default=0) > scenario.network.relays:
        raise BadKey(
            "sweep.relays",
            f"goes up to {max(sweep.relays)}, but the network has {scenario.network.relays} "
            "relays. Shorten the sweep, or add relays.",
        )
    fewest = min([*sweep.relays, *map(len, sweep.relay_sets)], default=None)
    for name in ("min_relays", "fixed_relays"):
        if fewest is not None and (needed := getattr(scenario.selection, name) or 0) > fewest:
            raise BadKey(
                ("selection", name),
                f"is {needed}, but only {fewest} take part at one point of the sweep. "
                "Lower it, or drop that point.",
            )
    points = math.prod(map(len, lists.values()))
    if scenario.rounds * points > MAX_ROUNDS:
        raise BadKey(
            "rounds",
            f"is {scenario.rounds} at each of {points} sweep points, and the limit is "
            f"{MAX_ROUNDS} rounds in all. Use fewer rounds or fewer points.",
        )


def _check_relay_limits(scenario: Scenario) -> None:
    limits, relays = scenario.network.relay_power_dbw, scenario.network.relays
    if isinstance(limits, tuple) and len(limits) != relays:
        raise BadKey(
            "network.relay_power_dbw",
            f"has {len(limits)} entries for {relays} relays. Give one for each, or one number.",
        )


def _check_positions(scenario: Scenario) -> None:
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
