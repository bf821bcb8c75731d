"""Sums up the rows of one algorithm at one sweep point.

Means are means of dB values. A measured mean covers the valid rounds, and counts the outages
(bursts too weak to measure) that it leaves out. The ideal mean covers every round, whether or not
its burst could be measured. `rows.py` explains the measured, predicted and ideal SINRs, and
`gap_breakdown.py` the gap, measured less predicted, and its parts. M is the number of relays.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from testbed.analysis.causes import FaultCause
from testbed.analysis.gap_breakdown import LEAST_GAP_DB, GapBreakdown, GapPart, leading
from testbed.analysis.means import Mean, difference, mean_of
from testbed.analysis.rows import MeasurementRow
from testbed.runs.records import FailureKind, Point, Real


class FailureCount(Struct, frozen=True, kw_only=True):
    """The measurements that failed in one way at one node."""

    kind: FailureKind
    node: str | None
    count: int
    reason: str  # of the first


class CauseCount(Struct, frozen=True, kw_only=True):
    """The measurements whose gap had one leading part and node."""

    cause: GapPart
    node: str | None
    count: int


class MeanBreakdown(Struct, frozen=True, kw_only=True):
    """The mean parts of the gap. Phase noise's expected share lies within `unexplained_db`."""

    drift_db: float | None
    estimation_db: float | None
    clipping_db: float | None
    unexplained_db: float | None
    wander_db: float | None  # the expected change of SINR from phase noise
    cause: GapPart | None  # the leading part of the mean gap, if that is significant
    node: str | None
    causes: tuple[CauseCount, ...]  # of single measurements, commonest first
    diagnosis: FaultCause | None  # the one that most of the mean gap comes with


class AlgorithmResult(Struct, frozen=True, kw_only=True):
    """One algorithm at one sweep point. docs/results.md explains each field."""

    algorithm: str
    point: Point
    valid: int
    failed: int
    outages: int  # the failed measurements that were too weak
    failures: tuple[FailureCount, ...]
    measured: Mean | None
    predicted: Mean | None  # over the valid rounds
    ideal: Mean | None  # over all rounds
    measured_minus_predicted: Mean | None
    measured_minus_ideal: Mean | None
    median_abs_measured_minus_ideal_db: float | None
    predicted_with_failed: Mean | None  # over all rounds in which gains were chosen
    biased_up: bool  # weaker bursts failed, so the measured mean is an upper bound
    gain_over_best_single: Mean | None
    ber: float | None
    selected_share: tuple[float, ...]  # (M,): of the rounds in which gains were sent
    relay_power: tuple[float, ...]  # (M,): the mean linear transmit power over those rounds
    account: MeanBreakdown
    median_age_s: float | None
    mean_position: float | None
    repeats: int
    median_agreement_s: float | None


@dataclass(frozen=True, slots=True)
class AnalysedRow:
    """A row, and what its result needs besides."""

    row: MeasurementRow
    wander_db: float | None  # the expected change of SINR from phase noise
    gain_db: float | None  # over the best single relay
    gain_outage: bool  # there is no gain because one of its two bursts was too weak
    relay_power: Real | None  # (M,), if gains were sent


def result_of(entries: Sequence[AnalysedRow], relays: int) -> AlgorithmResult:
    """The result of one algorithm's rows at one point, in a network of so many relays."""
    rows = [entry.row for entry in entries]
    valid = [row for row in rows if row.measured_sinr_db is not None]
    outages = sum(row.outage for row in rows)
    errors = [difference(row.measured_sinr_db, row.ideal_sinr_db) for row in valid]
    gap = mean_of((difference(r.measured_sinr_db, r.predicted_sinr_db) for r in valid), outages)
    bits = sum(row.bits or 0 for row in valid)
    sent = [(e.row.selected, e.relay_power) for e in entries if e.relay_power is not None]
    chosen = Counter(relay for selected, _ in sent for relay in selected)
    power = sum((power for _, power in sent), np.zeros(relays)) / max(len(sent), 1)
    positions = [row.position for row in rows if row.position is not None]
    return AlgorithmResult(
        algorithm=rows[0].algorithm,
        point=rows[0].point,
        valid=len(valid),
        failed=len(rows) - len(valid),
        outages=outages,
        failures=_count_failures(rows),
        measured=mean_of((row.measured_sinr_db for row in valid), outages),
        predicted=mean_of((row.predicted_sinr_db for row in valid), outages),
        ideal=mean_of(row.ideal_sinr_db for row in rows),
        measured_minus_predicted=gap,
        measured_minus_ideal=mean_of(errors, outages),
        median_abs_measured_minus_ideal_db=_median(abs(e) for e in errors if e is not None),
        predicted_with_failed=mean_of(row.predicted_sinr_db for row in rows),
        biased_up=_biased_up(rows),
        gain_over_best_single=mean_of(
            (entry.gain_db for entry in entries), sum(entry.gain_outage for entry in entries)
        ),
        ber=sum(row.bit_errors or 0 for row in valid) / bits if bits else None,
        selected_share=tuple(chosen[relay] / max(len(sent), 1) for relay in range(relays)),
        relay_power=tuple(power.tolist()),
        account=_mean_breakdown(entries, gap),
        median_age_s=_median(row.age_s for row in rows),
        mean_position=float(np.mean(positions)) if positions else None,
        repeats=sum(row.repeats for row in rows),
        median_agreement_s=_median(row.agreement_s for row in rows),
    )


def learning_curve(rows: Sequence[MeasurementRow]) -> tuple[list[Mean | None], list[Mean | None]]:
    """The mean measured and ideal SINR at each step, over the rounds of one algorithm."""
    measured, ideal = [], []
    for number in range(max(len(row.steps) for row in rows)):
        steps = [row.steps[number] for row in rows if number < len(row.steps)]
        outages = sum(step.failure == "weak" for step in steps)
        measured.append(mean_of((step.measured_sinr_db for step in steps), outages))
        ideal.append(mean_of(step.ideal_sinr_db for step in steps))
    return measured, ideal


def _median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def _count_failures(rows: Iterable[MeasurementRow]) -> tuple[FailureCount, ...]:
    reasons: dict[tuple[FailureKind, str | None], list[str]] = defaultdict(list)
    for row in rows:
        if row.failure is not None:
            reasons[row.failure, row.failure_node].append(row.reason or "")
    found = (
        FailureCount(kind=kind, node=node, count=len(texts), reason=texts[0])
        for (kind, node), texts in reasons.items()
    )
    return tuple(sorted(found, key=lambda failures: -failures.count))


def _biased_up(rows: Sequence[MeasurementRow]) -> bool:
    """Whether the bursts that failed were probably weaker than the valid ones."""
    if all(row.failure is not None for row in rows):
        return False
    # A wanted signal that went missing at no particular node may have been cancelled on its way.
    if any(row.outage or (row.failure, row.failure_node) == ("missing", None) for row in rows):
        return True
    valid = mean_of(row.predicted_sinr_db for row in rows if row.failure is None)
    failed = mean_of(row.predicted_sinr_db for row in rows if row.failure is not None)
    return valid is not None and failed is not None and failed.mean_db < valid.mean_db - 3


def _mean_breakdown(entries: Sequence[AnalysedRow], gap: Mean | None) -> MeanBreakdown:
    """Average the parts, and name the leading one unless the mean gap is small."""
    accounts = [entry.row.account for entry in entries if entry.row.account is not None]
    blamed = Counter((account.cause, account.node) for account in accounts if account.cause)
    causes = tuple(CauseCount(cause=c, node=node, count=n) for (c, node), n in blamed.most_common())
    wander = mean_of(entry.wander_db for entry in entries)
    parts = _mean_parts(accounts)
    kinds = Counter(cause for cause, _ in blamed.elements())
    cause: GapPart | None = None
    weights: dict[FaultCause, float] = defaultdict(float)
    if 2 * sum(account.gap_db is None for account in accounts) >= len(entries):
        # Bursts that failed by clipping have no gap.
        cause, weights["compression"] = "clipping", 1.0
    elif gap is not None and abs(gap.mean_db) >= LEAST_GAP_DB:
        for account in accounts:
            if account.diagnosis and account.gap_db:
                weights[account.diagnosis] += abs(account.gap_db)
        expected_db = wander.mean_db if wander else 0.0
        excess_db = gap.mean_db - expected_db
        low_db, high_db = gap.ci95_db if gap.ci95_db and gap.count > 2 else (-math.inf, math.inf)
        # A few large gaps have a wide interval, but each was judged on its own.
        sure = not low_db <= expected_db <= high_db or 4 * blamed.total() >= len(accounts)
        if 2 * max(kinds.values(), default=0) >= len(entries):
            cause = kinds.most_common(1)[0][0]
        # The expected loss from phase noise is only an estimate, so the limit grows by half of it.
        elif sure and abs(excess_db) >= LEAST_GAP_DB + abs(expected_db) / 2:
            cause = leading(parts | {"unexplained": parts["unexplained"] - expected_db}, excess_db)
    return MeanBreakdown(
        drift_db=parts.get("drift"),
        estimation_db=parts.get("estimation"),
        clipping_db=parts.get("clipping"),
        unexplained_db=parts.get("unexplained"),
        wander_db=wander.mean_db if wander else None,
        cause=cause,
        node=next((count.node for count in causes if count.cause == cause), None),
        causes=causes,
        diagnosis=max(weights, key=lambda name: weights[name], default=None),
    )


def _mean_parts(accounts: Sequence[GapBreakdown]) -> dict[GapPart, float]:
    means: dict[GapPart, Mean | None] = {
        "drift": mean_of(account.drift_db for account in accounts),
        "estimation": mean_of(account.estimation_db for account in accounts),
        "clipping": mean_of(account.clipping_db for account in accounts),
        "unexplained": mean_of(account.unexplained_db for account in accounts),
    }
    return {cause: mean.mean_db for cause, mean in means.items() if mean is not None}
