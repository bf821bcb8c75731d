"""Checks each key and value against the schema, and says what a mistaken one should have been.

msgspec would refuse the same values, but it knows no letter cases, near misses or units.
"""

import difflib
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from numbers import Integral, Real
from typing import Any

import numpy as np
from msgspec import inspect

from testbed.files.text import UNREADABLE, quote
from testbed.scenario.schema import Scenario, SweepTable
from testbed.scenario.toml_text import LISTS_OF_TABLES, BadKey, Key, dotted

_MAX_ENTRIES = 10_000
# For each ending of a key: its unit, and those that people mean instead, likeliest first.
_UNITS = {
    "_hz": ("hertz", {"MHz": 1e6, "kHz": 1e3, "GHz": 1e9}),
    "_s": ("seconds", {"ms": 1e-3, "µs": 1e-6}),
}


def tidy(data: object) -> dict[str, Any]:
    """Check a scenario's nested dictionaries, and spell and type their keys as the schema does.

    No default is filled in. Raises BadKey for the first mistake.
    """
    tidied: dict[str, Any] = _value(data, _schema(), ())
    return tidied


def all_keys() -> list[Key]:
    """Every table and key of the schema."""
    return list(_keys(_schema(), ()))


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that a misspelt word most likely means, if any is close."""
    by_lower = {choice.lower(): choice for choice in choices}
    word = word.lower()[:100]
    # `carrier` and `carrier_mhz` are far from `carrier_hz` in letters, but not in meaning.
    stems = [c for c in by_lower if c.rpartition("_")[0] in (word, word.rpartition("_")[0] or word)]
    close = difflib.get_close_matches(word, by_lower, n=1, cutoff=0.8) or stems
    close = close or difflib.get_close_matches(word, by_lower, n=1, cutoff=0.6)
    return by_lower[close[0]] if close else None


def choose(value: object, choices: Iterable[str], key: Key) -> str:
    """The choice that a value names, in any letter case."""
    choices = list(choices)
    word = value.strip() if isinstance(value, str) else ""
    for choice in choices:
        if choice.lower() == word.lower():
            return choice
    guess = nearest(word, choices)
    listed = ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
    hint = f" Did you mean {guess}?" if guess else ""
    raise BadKey(key, f"is {quote(value)}, but must be one of: {listed}.{hint}")


def check_unique(values: Sequence[object], key: Key) -> None:
    """Refuse a list that has a value twice."""
    seen = set()
    for value in values:
        if value in seen:
            raise BadKey(key, f"has {quote(value)} twice. Remove one.")
        seen.add(value)


@cache
def _schema() -> inspect.Type:
    return inspect.type_info(Scenario)


def _keys(kind: inspect.Type, key: Key) -> Iterator[Key]:
    if isinstance(kind, inspect.VarTupleType):
        kind = kind.item_type
    if isinstance(kind, inspect.StructType):
        for field in kind.fields:
            yield (*key, field.name)
            yield from _keys(field.type, (*key, field.name))


def _value(value: object, kind: inspect.Type, key: Key) -> Any:
    """Check the value of `key` against its type in the schema, and return it in that type."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    match kind:
        case inspect.UnionType():
            kinds = [k for k in kind.types if not isinstance(k, inspect.NoneType)]
            lists = [k for k in kinds if isinstance(k, inspect.VarTupleType)]
            is_list = isinstance(value, list | tuple | range)
            return _value(value, (lists if is_list and lists else kinds)[0], key)
        case inspect.StructType() if kind.cls is SweepTable:
            return _sweep(value, kind, key)
        case inspect.StructType():
            return _table(value, kind, key)
        case inspect.DictType():
            items = _mapping(value, key).items()
            return {name: _value(item, kind.value_type, (*key, name)) for name, item in items}
        case inspect.VarTupleType():
            return _list(value, kind.item_type, key)
        case inspect.TupleType():
            if not isinstance(value, list | tuple) or len(value) != len(kind.item_types):
                raise BadKey(key, f"is {quote(value)}, but must be a pair, such as [0, 1].")
            pairs = enumerate(zip(value, kind.item_types, strict=True))
            return [_value(item, item_kind, (*key, n)) for n, (item, item_kind) in pairs]
        case inspect.LiteralType():
            return choose(value, map(str, kind.values), key)
        case inspect.IntType() | inspect.FloatType():
            return _number(value, kind, key)
        case inspect.StrType():
            return _text(value, kind, key)
        case inspect.BoolType() if not isinstance(value, bool):
            raise BadKey(key, f"is {quote(value)}. Write true or false, without quotation marks.")
    return value


def _mapping(value: object, key: Key) -> dict[str, object]:
    if not isinstance(value, Mapping):
        name = dotted(tuple(part for part in key if isinstance(part, str)))
        header = f"[[{name}]]" if key and isinstance(key[-1], int) else f"[{name}]"
        fix = f"Write its keys under {header}." if key else "Give a dictionary."
        raise BadKey(key, f"must be a table, not {quote(value)}. {fix}")
    return {str(name): item for name, item in value.items()}


def _table(value: object, kind: inspect.StructType, key: Key) -> dict[str, Any]:
    """Check a table's keys, which may have any letter case, and then each value."""
    fields = {field.name: field for field in kind.fields}
    table: dict[str, Any] = {}
    for spelling, item in _mapping(value, key).items():
        name = spelling.strip().lower()
        if name not in fields:
            raise BadKey((*key, spelling), f"is not a key. {_meant(name, list(fields), key)}")
        if name in table:
            raise BadKey((*key, name), "is given twice, in different letter cases. Remove one.")
        # TOML has no None. From Python, it asks for the default.
        if item is not None:
            table[name] = _value(item, fields[name].type, (*key, name))
    for name, field in fields.items():
        if field.required and name not in table:
            raise BadKey((*key, name), "is missing. Add it.")
    return table


def _sweep(value: object, kind: inspect.StructType, key: Key) -> dict[str, Any]:
    """Check the [sweep] table, and gather full names such as `loop.steps` under `keys`."""
    own = {field.name for field in kind.fields}
    short: dict[str, object] = {}
    full: list[tuple[str, object]] = []
    for spelling, item in _mapping(value, key).items():
        name = spelling.strip().lower()
        if name == "keys":
            full += _mapping({} if item is None else item, (*key, name)).items()
        elif name in own:
            short[spelling] = item
        else:
            full.append((spelling, item))
    swept: dict[str, list[Any]] = {}
    for name, values in (axis for pair in full for axis in _axes(*pair, _schema(), key)):
        if name in swept:
            raise BadKey((*key, *name.split(".")), "is given twice. Remove one.")
        if values:
            swept[name] = values
    return _table(short, kind, key) | {"keys": swept}


def _axes(
    spelling: str, value: object, kind: inspect.Type, key: Key
) -> Iterator[tuple[str, list[Any]]]:
    """The full names and the checked values that one entry of [sweep] holds.

    TOML makes nested tables of `loop.steps`, and one name of the quoted `"loop.steps"`.
    """
    for part in spelling.split("."):
        if isinstance(kind, inspect.DictType):
            # Only the nodes of a scenario with no [[nodes]] can be named here, all in lower case.
            kind, key = kind.value_type, (*key, part.strip().lower())
            continue
        fields = {field.name: field.type for field in getattr(kind, "fields", ())}
        name = part.strip().lower()
        if name not in fields:
            raise BadKey((*key, part), f"is not a key. {_meant_in_sweep(name, key)}")
        kind, key = fields[name], (*key, name)
        if name in ("nodes", "sweep") and len(key) == 2:
            # Nothing inside these can be swept, and the rules of a sweep will say why.
            yield name, [None]
            return
    if isinstance(kind, inspect.StructType | inspect.DictType):
        if not isinstance(value, Mapping):
            raise BadKey(key, f"is a table. Sweep one of its keys, as {dotted(key[1:])}.KEY.")
        for inner, item in value.items():
            yield from _axes(str(inner), item, kind, key)
    elif value is not None:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        listed = value if isinstance(value, list | tuple | range) else [value]
        yield ".".join(map(str, key[1:])), _list(listed, kind, key)


def _meant_in_sweep(name: str, key: Key) -> str:
    inside = [other for other in all_keys() if other[:-1] == key[1:] and other[0] != "sweep"]
    candidates = inside if key[1:] else all_keys()
    # Of two keys with one name, such as snr_db, the later one is the sweep's own.
    by_name = {str(other[-1]): other for other in candidates}
    if guess := name if name in by_name else nearest(name, by_name):
        return f"Did you mean sweep.{dotted(by_name[guess]).removeprefix('sweep.')}?"
    return "Name any key in full, such as loop.forward_delay_s."


def _meant(name: str, siblings: list[str], key: Key) -> str:
    """What to write in place of an unknown key."""
    homes = [other[:-1] for other in all_keys() if other[-1] == name]
    if homes:
        return f"It belongs {' or '.join(_home(home) for home in homes)}."
    if guess := nearest(name, siblings):
        return f"Did you mean {dotted((*key, guess))}?"
    if guess := nearest(name, (str(other[-1]) for other in all_keys())):
        home = next(other[:-1] for other in all_keys() if other[-1] == guess)
        return f"Did you mean {guess}, {_home(home)}?"
    return f"The keys here are: {', '.join(siblings)}."


def _home(table: Key) -> str:
    if not table:
        return "at the top of the file, above the first [table]"
    is_list = dotted(table) in LISTS_OF_TABLES
    return f"under [[{dotted(table)}]]" if is_list else f"under [{dotted(table)}]"


def _list(value: object, kind: inspect.Type, key: Key) -> list[Any]:
    if isinstance(value, list | tuple | range):
        items = value
    elif isinstance(kind, inspect.StructType):
        raise BadKey(key, f"must be a list of tables. Write [[{dotted(key)}]] above each.")
    elif isinstance(key[-1], int):
        # ["a", "b"] could be one set of two or two sets of one.
        raise BadKey(key, f'is {quote(value)}, but must be a list. Write [["a", "b"], ["a"]].')
    else:
        items = [value]
    if len(items) > _MAX_ENTRIES:
        raise BadKey(key, f"has {len(items)} entries, and the limit is {_MAX_ENTRIES}. Use fewer.")
    return [_value(item, kind, (*key, n)) for n, item in enumerate(items)]


def _text(value: object, kind: inspect.StrType, key: Key) -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, str):
        raise BadKey(key, f'must be text, not {quote(value)}. Put it in "quotation marks".')
    if UNREADABLE in value:
        raise BadKey(key, "has a character of an unknown code page. Save the file as UTF-8.")
    if "\0" in value:
        raise BadKey(key, "has a null character. Remove it.")
    if kind.max_length is not None and len(value) > kind.max_length:
        raise BadKey(key, f"is longer than {kind.max_length} characters. Shorten it.")
    return value


def _number(value: object, kind: inspect.IntType | inspect.FloatType, key: Key) -> float:
    """Check that a value is a finite number within the key's range, and whole if it must be."""
    if isinstance(value, bool) or not isinstance(value, Real):
        fix = "Write one, with no unit or quotation marks."
        if isinstance(value, list) and key[0] != "sweep" and key in all_keys():
            short = key[0] == "network" and ("sweep", key[-1]) in all_keys()
            fix = f"To try several values, use sweep.{key[-1] if short else dotted(key)}."
        raise BadKey(key, f"must be a number, not {quote(value)}. {fix}")
    number = int(value) if isinstance(value, Integral) else float(value)
    if isinstance(number, float) and not math.isfinite(number):
        raise BadKey(key, f"is {number}. Write a finite number.")
    if not _within(number, kind):
        raise BadKey(
            key, f"is {quote(number)}, but must be {_range(kind)}.{_unit(number, kind, key)}"
        )
    if isinstance(kind, inspect.FloatType):
        return float(number)
    if number != int(number):
        raise BadKey(key, f"is {number}, but must be a whole number.")
    return int(number)


def _within(number: float, kind: inspect.IntType | inspect.FloatType) -> bool:
    return (
        abs(number) < 2**63
        and (kind.ge is None or number >= kind.ge)
        and (kind.gt is None or number > kind.gt)
        and (kind.le is None or number <= kind.le)
    )


def _range(kind: inspect.IntType | inspect.FloatType) -> str:
    bounds = {"at least": kind.ge, "above": kind.gt, "at most": kind.le}
    words = [f"{word} {_plain(bound)}" for word, bound in bounds.items() if bound is not None]
    return " and ".join(words if kind.le is not None else [*words, "below 2^63"])


def _plain(number: float) -> str:
    return (
        str(number)
        if isinstance(number, int)
        else f"{number:g}".replace("e+0", "e").replace("e+", "e")
    )


def _unit(number: float, kind: inspect.IntType | inspect.FloatType, key: Key) -> str:
    """A hint for a number that is out of range because it was written in another unit."""
    name = next(part for part in reversed(key) if isinstance(part, str))
    if name.endswith("_dbfs") and number > 0:
        return " Levels are in dB relative to full scale, so they are negative."
    for ending, (unit, others) in _UNITS.items():
        if name.endswith(ending):
            if name == "carrier_hz" and 0 < number < 10:  # nobody means 2.4 MHz
                others = {"GHz": 1e9}
            for other, factor in others.items():
                if abs(number) < 1e12 and _within(number * factor, kind):
                    meant = f"{number:g}e{round(math.log10(factor))}"
                    return f" It is in {unit}: for {number:g} {other}, write {meant}."
            return f" It is in {unit}."
    return ""
