"""One flat row for each measurement: what `compare --json` lists and `export` writes as CSV.

A row has three SINRs. The measured one comes from the destination's samples. The predicted one is
the model's, with the gains that were sent, on the estimated channels. The ideal one is the model's,
with the algorithm solved again on the true channels, which only the simulator knows. Powers are
linear, in units of a receiver's own noise. `runs/records.py` defines the fields that are copied.
"""

from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec import Struct

from testbed.analysis.gap_breakdown import GapBreakdown
from testbed.analysis.means import finite
from testbed.runs.records import FailureKind, Measurement, Point, Round


class StepRow(Struct, frozen=True, kw_only=True):
    """One of an algorithm's `loop.steps` in a round."""

    step: int  # from 0
    measured_sinr_db: float | None
    predicted_sinr_db: float | None
    ideal_sinr_db: float | None
    failure: FailureKind | None
    age_s: float | None


class MeasurementRow(Struct, frozen=True, kw_only=True):
    """One algorithm's last step in one round. docs/results.md explains each field."""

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
    account: GapBreakdown | None  # the parts of measured less predicted SINR
    outage: bool  # it failed because the signal was too weak to measure
    age_s: float | None
    position: int | None
    repeats: int
    agreement_s: float | None
    agreement_iterations: int | None
    agreement_messages: int | None
    agreement_bytes: int | None
    agreement_distance: float | None
    steps: tuple[StepRow, ...]  # empty when there was only one


def row_of(record: Round, measurement: Measurement, account: GapBreakdown | None) -> MeasurementRow:
    """Flatten one of a round's measurements. What is unknown or not finite becomes None."""
    found, failure, agreement = measurement.reception, measurement.failure, measurement.agreement
    position = measurement.position
    if position is None and all(each.position is None for each in record.measurements):
        # Rounds that store no positions ran their algorithms in the scenario's order.
        position = [each.algorithm for each in record.measurements].index(measurement.algorithm)
    return MeasurementRow(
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
        outage=failure is not None and failure.kind == "weak",
        age_s=measurement.age_s,
        position=position,
        repeats=measurement.repeats,
        agreement_s=agreement.duration_s if agreement else None,
        agreement_iterations=agreement.iterations if agreement else None,
        agreement_messages=agreement.messages if agreement else None,
        agreement_bytes=agreement.bytes if agreement else None,
        agreement_distance=finite(agreement.distance) if agreement else None,
        steps=steps_of(measurement) if len(measurement.steps) > 1 else (),
    )


def steps_of(measurement: Measurement) -> tuple[StepRow, ...]:
    return tuple(
        StepRow(
            step=number,
            measured_sinr_db=finite(step.measured_sinr_db),
            predicted_sinr_db=finite(step.predicted_sinr_db),
            ideal_sinr_db=finite(step.ideal_sinr_db),
            failure=step.failure,
            age_s=step.age_s,
        )
        for number, step in enumerate(measurement.steps)
    )


def as_json(row: Struct, point: Point) -> dict[str, Any]:
    """A row's fields, with the sweep point's keys beside them."""
    return dict(point) | msgspec.structs.asdict(row)


def as_table(rows: Sequence[MeasurementRow], simulated: bool) -> tuple[list[str], list[list[Any]]]:
    """A header, and a line for each row with one plain value in each cell."""
    header = ["round", "algorithm", *_point_keys(rows), *_COLUMNS]
    lines = []
    for row in rows:
        cells = as_json(row, row.point) | {"simulated": simulated}
        cells["selected"] = " ".join(map(str, row.selected))
        cells["available"] = " ".join(map(str, row.available))
        cells["ci95_low_db"], cells["ci95_high_db"] = row.ci95_db or (None, None)
        if row.account is not None:
            cells |= msgspec.structs.asdict(row.account) | {"cause_node": row.account.node}
        lines.append([cells.get(column) for column in header])
    return header, lines


def as_step_table(
    rows: Sequence[MeasurementRow], simulated: bool
) -> tuple[list[str], list[list[Any]]]:
    """Like `as_table`, with a line for each step. A row without steps of its own is step 0."""
    header = ["round", "algorithm", *_point_keys(rows), *StepRow.__struct_fields__]
    header += ["outage", "simulated"]
    lines = []
    for row in rows:
        whole = as_json(row, row.point) | {"step": 0, "simulated": simulated}
        for own in [msgspec.structs.asdict(step) for step in row.steps] or [{}]:
            cells = whole | own
            cells["outage"] = cells["failure"] == "weak"
            lines.append([cells.get(column) for column in header])
    return header, lines


def _point_keys(rows: Sequence[MeasurementRow]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row.point))


# Scripts may read columns by position, so a further column goes at the end.
_COLUMNS = (
    *("selected", "measured_sinr_db", "predicted_sinr_db", "ideal_sinr_db"),
    *("ci95_low_db", "ci95_high_db", "failure", "failure_node", "reason"),
    *("signal", "interference", "noise", "evm", "ber", "bit_errors", "bits"),
    *("power", "exchanges", "available"),
    *("gap_db", "drift_db", "estimation_db", "clipping_db", "unexplained_db"),
    *("cause", "cause_node", "diagnosis", "outage", "simulated"),
    *("age_s", "position", "repeats", "agreement_s", "agreement_iterations"),
    *("agreement_messages", "agreement_bytes", "agreement_distance"),
)
