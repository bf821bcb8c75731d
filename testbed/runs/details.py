"""The fields of a round that have no SQL column, as one compressed MessagePack document.

The document mirrors `records.Round`, less the fields that the columns hold. It is made from the
records' own definitions, so a new field with a default is stored with no change here, and reads
as that default from a run that lacks it.
"""

import zlib
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import msgspec
import numpy as np
from msgspec import inspect
from numpy.typing import NDArray

from testbed.runs.records import Round

# A record as nested dictionaries and lists.
Tree = dict[str, Any]

_ESTIMATE = dict.fromkeys(["F", "g", "path_variance"])
_RECEPTION = dict.fromkeys(
    [
        *("sinr_db", "ci95_db", "signal", "interference", "noise"),
        *("evm", "bit_errors", "bits", "constellation"),
    ]
)
_MEASUREMENT = {
    **dict.fromkeys(["algorithm", "selected", "gains", "power", "exchanges", "sounding"]),
    **dict.fromkeys(["predicted_sinr_db", "ideal_sinr_db", "clipped"]),
    "reception": _RECEPTION,
    "failure": dict.fromkeys(["kind", "node", "reason"]),
}
_CALIBRATION = dict.fromkeys(
    ["offset_hz", "rx_gain_db", "noise_dbfs", "delay_samples", "leakage", "leakage_weight"]
)
# The fields that the columns hold: None for a whole field, or those of the records inside it.
_IN_COLUMNS: Mapping[str, Any] = {
    **dict.fromkeys(["index", "point", "time_unix_s", "air_time_s"]),
    **dict.fromkeys(["powers", "budget", "limits", "available"]),
    "soundings": _ESTIMATE,
    "recheck": _ESTIMATE,
    "measurements": _MEASUREMENT,
    "calibration": _CALIBRATION,
    "truth": {"channels": dict.fromkeys(["F", "g"]), "end_s": None},
}


def pack(record: Round) -> bytes:
    """Encode all of a round that the columns do not hold."""
    rest = _without(record, _IN_COLUMNS)
    try:
        document = msgspec.msgpack.encode(rest, enc_hook=_encode)
    except UnicodeEncodeError:
        tree = msgspec.to_builtins(rest, builtin_types=(bytes,), enc_hook=_encode)
        document = msgspec.msgpack.encode(_escaped(tree))
    return zlib.compress(document, level=1)


def unpack(columns: Tree, details: bytes | None) -> Round:
    """Put a round together from its columns and its details. Format 1 stored no details."""
    if details is not None:
        try:
            _merge(columns, msgspec.msgpack.decode(zlib.decompress(details)))
        except zlib.error as error:
            raise ValueError(f"the details of round {columns['index']}: {error}") from None
    record: Round = _round_builder()(columns)
    return record


def _without(value: Any, stored: Mapping[str, Any]) -> Any:
    """A record, or each record in a tuple or a dictionary, less the `stored` fields."""
    if isinstance(value, msgspec.Struct):
        return {
            name: _without(field, stored[name]) if name in stored else field
            for name, field in msgspec.structs.asdict(value).items()
            if stored.get(name, True) is not None
        }
    if isinstance(value, dict):
        return {name: _without(item, stored) for name, item in value.items()}
    return None if value is None else [_without(item, stored) for item in value]


def _merge(columns: Any, details: Any) -> None:
    """Add the details to the columns' tree, in place. Their shapes must agree."""
    if isinstance(columns, list):
        for one, other in zip(columns, details, strict=True):
            _merge(one, other)
    elif isinstance(columns, dict) and isinstance(details, dict):
        for name, value in details.items():
            if name in columns:
                _merge(columns[name], value)
            else:
                columns[name] = value
    elif columns is not None or details is not None:
        raise ValueError("a round's columns and its details do not belong together")


def _encode(value: object) -> object:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return {"dtype": value.dtype.str, "shape": value.shape, "data": value.tobytes()}
    if isinstance(value, complex | np.complexfloating):
        return float(value.real), float(value.imag)
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot be stored in a run")


@cache
def _round_builder() -> Callable[[Any], Any]:
    return _builder(inspect.type_info(Round))


def _builder(kind: inspect.Type) -> Callable[[Any], Any]:
    """Make the function that turns plain data into a value of this type.

    `msgspec.convert` would also enforce each field's range. Nothing checks those when a record is
    made, so one estimate that rounding took out of its range would leave a run unreadable.
    """
    match kind:
        case inspect.StructType(cls=struct):
            fields = {field.name: _builder(field.type) for field in kind.fields}
            return _optional(
                lambda tree: struct(**{n: fields[n](v) for n, v in tree.items() if n in fields})
            )
        case inspect.VarTupleType():
            item = _builder(kind.item_type)
            return _optional(lambda items: tuple(map(item, items)))
        case inspect.TupleType():
            parts = [_builder(part) for part in kind.item_types]
            return _optional(lambda items: tuple(f(v) for f, v in zip(parts, items, strict=True)))
        case inspect.DictType():
            item = _builder(kind.value_type)
            return _optional(lambda items: {key: item(value) for key, value in items.items()})
        case inspect.UnionType():
            # Each union is of plain values, or of one type and None.
            return _builder(next(k for k in kind.types if not isinstance(k, inspect.NoneType)))
        case inspect.CustomType():
            return _optional(_complex if kind.cls is complex else _array)
    return lambda value: value


def _optional(build: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: None if value is None else build(value)


def _complex(stored: Any) -> complex:
    return complex(*stored) if isinstance(stored, list) else complex(stored)


def _array(stored: Any) -> NDArray[Any]:
    if isinstance(stored, np.ndarray):  # from a column
        return stored
    return np.frombuffer(stored["data"], stored["dtype"]).reshape(stored["shape"]).copy()


def _escaped(tree: Any) -> Any:
    """Escape text that is not valid Unicode, such as a file name in a message."""
    if isinstance(tree, str):
        return tree.encode(errors="backslashreplace").decode()
    if isinstance(tree, dict):
        return {_escaped(name): _escaped(item) for name, item in tree.items()}
    return [_escaped(item) for item in tree] if isinstance(tree, list | tuple) else tree
