"""One flat row for each measurement: what `compare --json` lists and `export` writes as CSV."""

from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec import Struct

from testbed.analysis.gap_breakdown import Account
from testbed.analysis.means import finite
from testbed.runs.records import FailureKind, Measurement, Point, Round


class Row(Struct, frozen=True, kw_only=True):
    round: int
    algorithm: str
    point: Point
    selected: tuple[int, ...]
    available: tuple[int, ...]
    measured_sinr_db: float | None
    predicted_sinr_db: float | None
    ideal_sinr_db: float | None
    ci95_db: tuple[float, float] | None
    failure: FailureKind | None
    failure_node: str | None
    reason: str | None
    signal: float | None
    interference: float | None
    noise: float | None
    evm: float | None
    ber: float | None
    bit_errors: int | None
    bits: int | None
    power: float
    exchanges: int | None
    account: Account | None


def row_of(record: Round, measurement: Measurement, account: Account | None) -> Row:
    found, failure = measurement.reception, measurement.failure
    return Row(
        round=record.index,
        algorithm=measurement.algorithm,
        point=record.point,
        selected=tuple(sorted(measurement.selected)),
        available=record.available,
        measured_sinr_db=finite(found.sinr_db) if found else None,
        predicted_sinr_db=finite(measurement.predicted_sinr_db),
        ideal_sinr_db=finite(measurement.ideal_sinr_db),
        ci95_db=found.ci95_db if found else None,
        failure=failure.kind if failure else None,
        failure_node=failure.node if failure else None,
        reason=failure.reason if failure else None,
        signal=found.signal if found else None,
        interference=found.interference if found else None,
        noise=found.noise if found else None,
        evm=found.evm if found else None,
        ber=found.bit_errors / found.bits if found and found.bits else None,
        bit_errors=found.bit_errors if found else None,
        bits=found.bits if found else None,
        power=measurement.power,
        exchanges=measurement.exchanges,
        account=account,
    )


def as_json(row: Struct, point: Point) -> dict[str, Any]:
    """The fields, with the sweep point's keys beside them."""
    return dict(point) | msgspec.structs.asdict(row)


def as_table(rows: Sequence[Row], point_keys: Sequence[str]) -> tuple[list[str], list[list[Any]]]:
    """A header and lines with one plain value in each cell. A run without rows keeps the header."""
    plain = [name for name in Row.__struct_fields__ if name not in _NESTED]
    header = [*plain[:2], *point_keys, "selected", *plain[2:5], "ci95_low_db", "ci95_high_db"]
    header += [*plain[5:], "available", *_ACCOUNT_COLUMNS]
    lines = []
    for row in rows:
        cells = as_json(row, row.point)
        cells["selected"] = " ".join(map(str, row.selected))
        cells["available"] = " ".join(map(str, row.available))
        cells["ci95_low_db"], cells["ci95_high_db"] = row.ci95_db or (None, None)
        if row.account is not None:
            cells |= {key: getattr(row.account, name) for key, name in _ACCOUNT_COLUMNS.items()}
        lines.append([cells.get(column) for column in header])
    return header, lines


_NESTED = ("point", "selected", "available", "ci95_db", "account")
_ACCOUNT_COLUMNS = {
    "gap_db": "gap_db",
    "drift_db": "drift_db",
    "estimation_db": "estimation_db",
    "clipping_db": "clipping_db",
    "unexplained_db": "unexplained_db",
    "cause": "cause",
    "cause_node": "node",
}
