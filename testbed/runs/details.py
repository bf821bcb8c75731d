"""The fields of a round that have no SQL column, as one compressed MessagePack document.

The document mirrors `records.Round`, less the fields that the columns hold. It is made from the
records' own definitions, so a new field with a default is stored with no change here, and reads
as that default from a run that lacks it.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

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
    return msgspec.convert(columns, Round, strict=False, dec_hook=_decode)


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


def _decode(kind: type, value: Any) -> object:
    if kind is complex:
        return complex(*value)
    if isinstance(value, np.ndarray):
        return value
    return np.frombuffer(value["data"], value["dtype"]).reshape(value["shape"]).copy()


def _escaped(tree: Any) -> Any:
    """Escape text that is not valid Unicode, such as a file name in a message."""
    if isinstance(tree, str):
        return tree.encode(errors="backslashreplace").decode()
    if isinstance(tree, dict):
        return {_escaped(name): _escaped(item) for name, item in tree.items()}
    return [_escaped(item) for item in tree] if isinstance(tree, list | tuple) else tree
