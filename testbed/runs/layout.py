"""How a round's records lie in SQLite. docs/run-format.md describes every column.

The numbers that people query have columns. Every other field of the records is in the round's
`details`. A released layout never changes: a new one takes the next FORMAT_VERSION, with a step in
`upgrade`, and the reader keeps every older one.
"""

import json
import math
import sqlite3
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.runs.details import Tree, pack, unpack
from testbed.runs.records import Measurement, Round

STORE_NAME = "run.sqlite"
FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"RlyB", "big")

_COMPLEX = "<c16"
_REAL = "<f8"
_RECHECK = -1  # the number, in the table `soundings`, of the sounding after a round's last data

SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE run (
    run_id TEXT NOT NULL, software_version TEXT NOT NULL, started_unix_s REAL NOT NULL,
    ended_unix_s REAL, status TEXT NOT NULL, cause TEXT, seed INTEGER NOT NULL,
    scenario TEXT NOT NULL, replay_of TEXT, save_iq INTEGER NOT NULL
);
CREATE TABLE nodes (name TEXT NOT NULL UNIQUE, info TEXT NOT NULL);
CREATE TABLE events (
    time_unix_s REAL NOT NULL, round INTEGER, kind TEXT NOT NULL, node TEXT, text TEXT NOT NULL
);
CREATE TABLE rounds (
    round INTEGER PRIMARY KEY, point TEXT NOT NULL, time_unix_s REAL, air_time_s REAL,
    powers BLOB NOT NULL, budget REAL, limits BLOB, available TEXT NOT NULL,
    true_f BLOB, true_g BLOB, sim_end_s REAL, details BLOB
);
CREATE TABLE soundings (
    round INTEGER NOT NULL, sounding INTEGER NOT NULL,
    f BLOB NOT NULL, g BLOB NOT NULL, path_variance BLOB NOT NULL,
    PRIMARY KEY (round, sounding)
);
CREATE TABLE measurements (
    round INTEGER NOT NULL, position INTEGER NOT NULL, algorithm TEXT NOT NULL,
    selected TEXT NOT NULL, gains BLOB NOT NULL, power REAL, exchanges INTEGER, sounding INTEGER,
    measured_sinr_db REAL, predicted_sinr_db REAL, ideal_sinr_db REAL,
    ci95_low_db REAL, ci95_high_db REAL, signal REAL, interference REAL, noise REAL, evm REAL,
    bit_errors INTEGER, bits INTEGER, constellation BLOB,
    failure TEXT, failure_node TEXT, reason TEXT, clipped TEXT NOT NULL,
    PRIMARY KEY (round, position)
);
CREATE TABLE calibration (
    round INTEGER NOT NULL, position INTEGER NOT NULL, node TEXT NOT NULL,
    offset_hz REAL, rx_gain_db REAL, noise_dbfs REAL, delay_samples REAL,
    leakage_re REAL, leakage_im REAL, leakage_weight REAL,
    PRIMARY KEY (round, position)
);
"""


def upgrade(db: sqlite3.Connection) -> None:
    """Bring an older store to this format, inside the caller's transaction. Its rows stay."""
    if db.execute("PRAGMA user_version").fetchone()[0] == 1:
        db.execute("ALTER TABLE rounds ADD COLUMN details BLOB")
        db.execute("PRAGMA user_version = 2")


def insert(db: sqlite3.Connection, table: str, values: Mapping[str, object]) -> None:
    """Add one row. The table's and columns' names come from this package, never from a user."""
    marks = ", ".join("?" * len(values))
    db.execute(
        f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks})",
        [storable(value) for value in values.values()],
    )


def storable(value: object) -> object:
    """A value as SQLite can hold it."""
    if isinstance(value, np.generic):
        # sqlite3 would keep a numpy integer as its raw bytes.
        value = value.item()
    if isinstance(value, str):
        # A message may quote a file name that is not valid Unicode.
        return value.encode(errors="backslashreplace").decode()
    return value


def write_round(db: sqlite3.Connection, record: Round) -> None:
    """Add a round's rows to all the tables, inside the caller's transaction."""
    key = {"round": record.index}
    truth = record.truth
    row: dict[str, object] = {
        "point": _json(record.point),
        "time_unix_s": record.time_unix_s,
        "air_time_s": record.air_time_s,
        "powers": _blob(record.powers, _REAL),
        "budget": record.budget,
        "limits": None if record.limits is None else _blob(record.limits, _REAL),
        "available": _json(record.available),
        "details": pack(record),
    }
    if truth is not None:
        row["true_f"] = _blob(truth.channels.F, _COMPLEX)
        row["true_g"] = _blob(truth.channels.g, _COMPLEX)
        row["sim_end_s"] = truth.end_s
    insert(db, "rounds", key | row)

    estimates = dict(enumerate(record.soundings))
    if record.recheck is not None:
        estimates[_RECHECK] = record.recheck
    for number, estimate in estimates.items():
        row = {
            "sounding": number,
            "f": _blob(estimate.F, _COMPLEX),
            "g": _blob(estimate.g, _COMPLEX),
            "path_variance": _blob(estimate.path_variance, _REAL),
        }
        insert(db, "soundings", key | row)
    # This column is the place in the scenario's list. `Measurement.position` is the running order.
    for position, measurement in enumerate(record.measurements):
        insert(db, "measurements", key | {"position": position} | _measurement_row(measurement))
    for position, (node, learnt) in enumerate(record.calibration.items()):
        row = {
            "position": position,
            "node": node,
            "offset_hz": learnt.offset_hz,
            "rx_gain_db": learnt.rx_gain_db,
            "noise_dbfs": learnt.noise_dbfs,
            "delay_samples": learnt.delay_samples,
            "leakage_re": learnt.leakage[0],
            "leakage_im": learnt.leakage[1],
            "leakage_weight": learnt.leakage_weight,
        }
        insert(db, "calibration", key | row)


def read_rounds(db: sqlite3.Connection, first: int, last: int) -> list[Round]:
    """The rounds with indices from `first` to `last`, both included."""

    def grouped(table: str, order: str) -> dict[int, list[sqlite3.Row]]:
        groups = defaultdict(list)
        query = f"SELECT * FROM {table} WHERE round BETWEEN ? AND ? ORDER BY round, {order}"
        for row in db.execute(query, (first, last)):
            groups[row["round"]].append(row)
        return groups

    soundings = grouped("soundings", "sounding")
    measurements = grouped("measurements", "position")
    calibration = grouped("calibration", "position")
    return [
        _round(row, soundings[index], measurements[index], calibration[index])
        for index, (row,) in grouped("rounds", "round").items()
    ]


def _measurement_row(measurement: Measurement) -> dict[str, object]:
    """A measurement as the columns of its table."""
    row: dict[str, object] = {
        "algorithm": measurement.algorithm,
        "selected": _json(measurement.selected),
        "gains": _blob(measurement.gains, _COMPLEX),
        "power": measurement.power,
        "exchanges": measurement.exchanges,
        "sounding": measurement.sounding,
        "predicted_sinr_db": measurement.predicted_sinr_db,
        "ideal_sinr_db": measurement.ideal_sinr_db,
        "clipped": _json(measurement.clipped),
    }
    if (reception := measurement.reception) is not None:
        row |= {
            "measured_sinr_db": reception.sinr_db,
            "ci95_low_db": reception.ci95_db[0],
            "ci95_high_db": reception.ci95_db[1],
            "signal": reception.signal,
            "interference": reception.interference,
            "noise": reception.noise,
            "evm": reception.evm,
            "bit_errors": reception.bit_errors,
            "bits": reception.bits,
            "constellation": _blob(reception.constellation, _COMPLEX),
        }
    if (failure := measurement.failure) is not None:
        row |= {"failure": failure.kind, "failure_node": failure.node, "reason": failure.reason}
    return row


def _round(
    row: sqlite3.Row,
    soundings: list[sqlite3.Row],
    measurements: list[sqlite3.Row],
    calibration: list[sqlite3.Row],
) -> Round:
    """Put a round together from its rows in the four tables."""
    powers = _array(row["powers"], _REAL)
    estimates = {found["sounding"]: _estimate(found, len(powers)) for found in soundings}
    recheck = estimates.pop(_RECHECK, None)
    truth = None
    if row["true_g"] is not None:
        g = _array(row["true_g"], _COMPLEX)
        F = _array(row["true_f"], _COMPLEX).reshape(len(g), len(powers))
        truth = {"channels": {"F": F, "g": g}, "end_s": _number(row["sim_end_s"])}
    columns = {
        "index": row["round"],
        "point": dict(json.loads(row["point"])),
        "time_unix_s": _number(row["time_unix_s"]),
        "air_time_s": _number(row["air_time_s"]),
        "powers": powers,
        "budget": _number(row["budget"]),
        "limits": None if row["limits"] is None else _array(row["limits"], _REAL),
        "available": list(map(int, json.loads(row["available"]))),
        "soundings": list(estimates.values()),
        "recheck": recheck,
        "measurements": [_measurement(found, len(estimates)) for found in measurements],
        "calibration": {found["node"]: _calibration(found) for found in calibration},
        "truth": truth,
    }
    return unpack(columns, dict(row).get("details"))


def _estimate(row: sqlite3.Row, sources: int) -> Tree:
    g = _array(row["g"], _COMPLEX)
    return {
        "F": _array(row["f"], _COMPLEX).reshape(len(g), sources),
        "g": g,
        "path_variance": _array(row["path_variance"], _REAL).reshape(len(g), sources),
    }


def _measurement(row: sqlite3.Row, soundings: int) -> Tree:
    """The fields of a measurement that its columns hold. Its round has so many `soundings`."""
    if row["sounding"] is not None and not 0 <= row["sounding"] < soundings:
        raise ValueError(f"round {row['round']} lacks a sounding that it refers to")
    reception = failure = None
    if row["bits"] is not None:
        reception = {
            "sinr_db": _number(row["measured_sinr_db"]),
            "ci95_db": (_number(row["ci95_low_db"]), _number(row["ci95_high_db"])),
            "signal": _number(row["signal"]),
            "interference": _number(row["interference"]),
            "noise": _number(row["noise"]),
            "evm": _number(row["evm"]),
            "bit_errors": int(row["bit_errors"]),
            "bits": int(row["bits"]),
            "constellation": _array(row["constellation"], _COMPLEX),
        }
    if row["failure"] is not None:
        failure = {"kind": row["failure"], "node": row["failure_node"], "reason": row["reason"]}
    return {
        "algorithm": row["algorithm"],
        "selected": list(map(int, json.loads(row["selected"]))),
        "gains": _array(row["gains"], _COMPLEX),
        "power": _number(row["power"]),
        "exchanges": row["exchanges"],
        "sounding": row["sounding"],
        "predicted_sinr_db": _optional(row["predicted_sinr_db"]),
        "ideal_sinr_db": _optional(row["ideal_sinr_db"]),
        "reception": reception,
        "failure": failure,
        "clipped": dict(json.loads(row["clipped"])),
    }


def _calibration(row: sqlite3.Row) -> Tree:
    return {
        "offset_hz": _optional(row["offset_hz"]),
        "rx_gain_db": _optional(row["rx_gain_db"]),
        "noise_dbfs": _optional(row["noise_dbfs"]),
        "delay_samples": _optional(row["delay_samples"]),
        "leakage": (_number(row["leakage_re"]), _number(row["leakage_im"])),
        "leakage_weight": _number(row["leakage_weight"]),
    }


def _json(value: object) -> str:
    return json.dumps(value, default=lambda scalar: scalar.item())


def _blob(values: NDArray[Any], dtype: str) -> bytes:
    return np.asarray(values, dtype=dtype).tobytes()


def _array(blob: bytes, dtype: str) -> NDArray[Any]:
    return np.frombuffer(blob, dtype=dtype).copy()


def _number(value: float | None) -> float:
    # SQLite stores NaN as NULL.
    return math.nan if value is None else float(value)


def _optional(value: float | None) -> float | None:
    return None if value is None else float(value)
