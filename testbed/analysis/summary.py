"""A run's results, for each algorithm at each sweep point.

Means are means of dB values. Whatever stands beside a measured mean is taken on the same valid
rounds, and what failed is counted.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from msgspec import Struct

from testbed.analysis.gap_breakdown import LEAST_GAP_DB, Account, Accountant, Cause, leading
from testbed.analysis.means import Mean, difference, mean_of
from testbed.analysis.phase_steps import Wander
from testbed.analysis.rows import Row, row_of
from testbed.beamforming.algorithms import BOUND, AlgorithmError, solve
from testbed.beamforming.model import Network, relay_powers, sinr_db
from testbed.runs.records import UNHEARD_POWER, FailureKind, Point, Real, Round
from testbed.runs.store import Run
from testbed.scenario.plan import planned_relays

SINGLE = "best-single"
PointKey = tuple[tuple[str, float | str], ...]


class Failures(Struct, frozen=True, kw_only=True):
    kind: FailureKind
    node: str | None
    count: int
    reason: str  # of the first


class Blame(Struct, frozen=True, kw_only=True):
    cause: Cause
    node: str | None
    count: int


class MeanAccount(Struct, frozen=True, kw_only=True):
    """The mean parts of the gap. Wander's expected share lies within `unexplained_db`."""

    drift_db: float | None
    estimation_db: float | None
    clipping_db: float | None
    unexplained_db: float | None
    wander_db: float | None
    cause: Cause | None  # of most measurements, or else of the mean gap if that is significant
    node: str | None
    causes: tuple[Blame, ...]  # of single measurements, commonest first


class Result(Struct, frozen=True, kw_only=True):
    """One algorithm at one point."""

    algorithm: str
    point: Point
    valid: int
    failed: int
    failures: tuple[Failures, ...]
    measured: Mean | None
    predicted: Mean | None
    ideal: Mean | None
    measured_minus_predicted: Mean | None
    measured_minus_ideal: Mean | None
    median_abs_measured_minus_ideal_db: float | None
    predicted_with_failed: Mean | None
    biased_up: bool  # the weaker bursts failed, so the valid ones flatter the algorithm
    gain_over_best_single: Mean | None
    ber: float | None
    selected_share: tuple[float, ...]  # (M,): of the rounds in which gains were sent
    relay_power: tuple[float, ...]  # (M,): the mean over those rounds
    account: MeanAccount


class Conditions(Struct, frozen=True, kw_only=True):
    """One sweep point, over its rounds that have a sounding. In a lab the powers are measured."""

    point: Point
    rounds: int
    snr: Mean | None
    inr: tuple[Mean | None, ...]
    model_bound: Mean | None  # max-sinr on the estimated channels, when it was not run


class RelayDrift(Struct, frozen=True, kw_only=True):
    name: str
    or_names: tuple[str, ...]
    rounds: int
    median_abs_phase_deg: float
    median_gain_db: float


class Summary(Struct, frozen=True, kw_only=True):
    run_id: str
    replay_of: str | None
    simulated: bool
    lab: bool  # its powers are measured, and it has no ideal SINR
    relays: tuple[str, ...]
    rounds: int
    rechecked_rounds: int
    missing_relays: dict[str, int]  # the sounded rounds in which each should have taken part
    valid: int
    failed: int
    gain_basis: Literal["measured", "model"]
    wander_deg: float | None  # rms, of one relay's path phase in one burst
    wander_ci95_deg: tuple[float, float] | None
    drifts: tuple[RelayDrift, ...]
    points: tuple[Conditions, ...]
    results: tuple[Result, ...]


@dataclass(frozen=True, slots=True)
class _Entry:
    row: Row
    wander_db: float | None
    gain_db: float | None
    relay_power: Real | None


def summarise(run: Run) -> Summary:
    return analyse(run)[1]


def analyse(run: Run) -> tuple[list[Row], Summary]:
    """Every row with its account, and their summary. It reads the run twice."""
    scenario = run.scenario
    relays = scenario.names("relay")
    accountant = Accountant(scenario, run.rounds())
    rows: list[Row] = []
    entries: dict[tuple[PointKey, str], list[_Entry]] = defaultdict(list)
    conditions: dict[PointKey, list[tuple[Real | None, float | None]]] = defaultdict(list)
    rechecked = 0
    missing: Counter[str] = Counter()
    for record in run.rounds():
        key = tuple(record.point.items())
        for entry in _entries(record, accountant, SINGLE in scenario.algorithms):
            rows.append(entry.row)
            entries[key, entry.row.algorithm].append(entry)
        # Where nothing could be measured, the sounding may be noise, and so would its bound be.
        heard = any(measurement.reception for measurement in record.measurements)
        bound_db = _model_db(BOUND, record) if heard and BOUND not in scenario.algorithms else None
        conditions[key].append((record.powers if record.soundings else None, bound_db))
        rechecked += bool(record.soundings and record.recheck)
        planned = planned_relays(record.point, relays) if record.soundings else ()
        missing.update(relays[m] for m in planned if m not in record.available)
    results = tuple(_result(found, len(relays)) for found in entries.values())
    wander_deg, wander_ci95_deg = _wander_deg(accountant.wander)
    return rows, Summary(
        run_id=run.run_id,
        replay_of=run.replay_of,
        simulated=run.simulated,
        lab=scenario.is_lab,
        relays=relays,
        rounds=run.rounds_done,
        rechecked_rounds=rechecked,
        missing_relays=dict(missing.most_common()),
        valid=sum(result.valid for result in results),
        failed=sum(result.failed for result in results),
        gain_basis="measured" if SINGLE in scenario.algorithms else "model",
        wander_deg=wander_deg,
        wander_ci95_deg=wander_ci95_deg,
        drifts=_drifts(rows),
        points=tuple(_conditions(dict(key), found) for key, found in conditions.items()),
        results=results,
    )


def _entries(record: Round, accountant: Accountant, single_ran: bool) -> Iterable[_Entry]:
    accounts = accountant.accounts(record)
    rows = [row_of(record, m, a) for m, (a, _) in zip(record.measurements, accounts, strict=True)]
    if single_ran:
        single_db = next((row.measured_sinr_db for row in rows if row.algorithm == SINGLE), None)
    else:
        single_db = _model_db(SINGLE, record)
    for measurement, row, (_, wander_db) in zip(record.measurements, rows, accounts, strict=True):
        # Like against like: a measurement against a measurement, or the model against the model.
        own_db = row.measured_sinr_db if single_ran else row.predicted_sinr_db
        power = None
        if measurement.sounding is not None and measurement.selected:
            power = relay_powers(_network(record, measurement.sounding), measurement.gains)
        yield _Entry(row, wander_db, difference(own_db, single_db), power)


def _network(record: Round, sounding: int) -> Network:
    estimate = record.soundings[sounding]
    return Network(estimate.F, estimate.g, record.powers, record.budget, record.limits)


def _model_db(algorithm: str, record: Round) -> float | None:
    if not record.soundings:
        return None
    network = _network(record, 0)
    try:
        return sinr_db(network, solve(algorithm, network, available=record.available).gains)
    except AlgorithmError:
        return None


def _result(entries: Sequence[_Entry], relays: int) -> Result:
    rows = [entry.row for entry in entries]
    good = [entry for entry in entries if entry.row.measured_sinr_db is not None]
    valid = [entry.row for entry in good]
    errors = [difference(row.measured_sinr_db, row.ideal_sinr_db) for row in valid]
    sizes = [abs(error) for error in errors if error is not None]
    gap = mean_of(difference(row.measured_sinr_db, row.predicted_sinr_db) for row in valid)
    bits = sum(row.bits or 0 for row in valid)
    sent = [(e.row.selected, e.relay_power) for e in entries if e.relay_power is not None]
    chosen = Counter(relay for selected, _ in sent for relay in selected)
    power = sum((power for _, power in sent), np.zeros(relays)) / max(len(sent), 1)
    return Result(
        algorithm=rows[0].algorithm,
        point=rows[0].point,
        valid=len(valid),
        failed=len(rows) - len(valid),
        failures=count_failures(rows),
        measured=mean_of(row.measured_sinr_db for row in valid),
        predicted=mean_of(row.predicted_sinr_db for row in valid),
        ideal=mean_of(row.ideal_sinr_db for row in valid),
        measured_minus_predicted=gap,
        measured_minus_ideal=mean_of(errors),
        median_abs_measured_minus_ideal_db=float(np.median(sizes)) if sizes else None,
        predicted_with_failed=mean_of(row.predicted_sinr_db for row in rows),
        biased_up=_biased_up(rows),
        gain_over_best_single=mean_of(entry.gain_db for entry in good),
        ber=sum(row.bit_errors or 0 for row in valid) / bits if bits else None,
        selected_share=tuple(chosen[relay] / max(len(sent), 1) for relay in range(relays)),
        relay_power=tuple(power.tolist()),
        account=_mean_account(entries, gap),
    )


def count_failures(rows: Iterable[Row]) -> tuple[Failures, ...]:
    reasons: dict[tuple[FailureKind, str | None], list[str]] = defaultdict(list)
    for row in rows:
        if row.failure is not None:
            reasons[row.failure, row.failure_node].append(row.reason or "")
    found = (
        Failures(kind=kind, node=node, count=len(texts), reason=texts[0])
        for (kind, node), texts in reasons.items()
    )
    return tuple(sorted(found, key=lambda failures: -failures.count))


def _biased_up(rows: Sequence[Row]) -> bool:
    valid = mean_of(row.predicted_sinr_db for row in rows if row.failure is None)
    failed = mean_of(row.predicted_sinr_db for row in rows if row.failure is not None)
    if valid is None:
        return False
    # These fail because they are weak. Other kinds count when the model shows that they were.
    if any(row.failure == "weak" for row in rows):
        return True
    return failed is not None and failed.mean_db < valid.mean_db - 3


def _mean_account(entries: Sequence[_Entry], gap: Mean | None) -> MeanAccount:
    accounts = [entry.row.account for entry in entries if entry.row.account is not None]
    blamed = Counter((account.cause, account.node) for account in accounts if account.cause)
    causes = tuple(Blame(cause=c, node=node, count=n) for (c, node), n in blamed.most_common())
    wander = mean_of(entry.wander_db for entry in entries)
    parts = _mean_parts(accounts)
    cause: Cause | None = None
    kinds = Counter(cause for cause, _ in blamed.elements())
    if 2 * max(kinds.values(), default=0) >= len(entries):
        # Gaps of both signs cancel in the mean, and clipped bursts have none.
        cause = kinds.most_common(1)[0][0]
    elif gap is not None and parts:
        expected_db = wander.mean_db if wander else 0.0
        excess_db = gap.mean_db - expected_db
        low_db, high_db = gap.ci95_db or (-math.inf, math.inf)
        # A few large gaps have a wide interval, but each was judged on its own.
        sure = not low_db <= expected_db <= high_db or 4 * blamed.total() >= len(accounts)
        # Wander's expected loss is itself an estimate.
        if sure and abs(excess_db) >= LEAST_GAP_DB + abs(expected_db) / 2:
            cause = leading(parts | {"unexplained": parts["unexplained"] - expected_db}, excess_db)
    node = next((blame.node for blame in causes if blame.cause == cause), None)
    return MeanAccount(
        drift_db=parts.get("drift"),
        estimation_db=parts.get("estimation"),
        clipping_db=parts.get("clipping"),
        unexplained_db=parts.get("unexplained"),
        wander_db=wander.mean_db if wander else None,
        cause=cause,
        node=node,
        causes=causes,
    )


def _mean_parts(accounts: Sequence[Account]) -> dict[Cause, float]:
    means: dict[Cause, Mean | None] = {
        "drift": mean_of(account.drift_db for account in accounts),
        "estimation": mean_of(account.estimation_db for account in accounts),
        "clipping": mean_of(account.clipping_db for account in accounts),
        "unexplained": mean_of(account.unexplained_db for account in accounts),
    }
    return {cause: mean.mean_db for cause, mean in means.items() if mean is not None}


def _conditions(point: Point, rounds: Sequence[tuple[Real | None, float | None]]) -> Conditions:
    sources = zip(*(powers for powers, _ in rounds if powers is not None), strict=True)
    levels = [mean_of(10 * math.log10(p) for p in own if p > UNHEARD_POWER) for own in sources]
    return Conditions(
        point=point,
        rounds=len(rounds),
        snr=levels[0] if levels else None,
        inr=tuple(levels[1:]),
        model_bound=mean_of(bound_db for _, bound_db in rounds),
    )


def _drifts(rows: Iterable[Row]) -> tuple[RelayDrift, ...]:
    seen: dict[tuple[str, ...], dict[int, tuple[float, float]]] = defaultdict(dict)
    for row in rows:
        for drift in row.account.drifted if row.account else ():
            names = tuple(sorted((drift.name, *drift.or_names)))
            seen[names].setdefault(row.round, (abs(drift.phase_deg), drift.gain_db))
    found = (
        RelayDrift(
            name=names[0],
            or_names=names[1:],
            rounds=len(rounds),
            median_abs_phase_deg=float(np.median([phase for phase, _ in rounds.values()])),
            median_gain_db=float(np.median([gain for _, gain in rounds.values()])),
        )
        for names, rounds in seen.items()
    )
    return tuple(sorted(found, key=lambda drift: -drift.rounds))


def _wander_deg(wander: Wander) -> tuple[float | None, tuple[float, float] | None]:
    if (scatter := wander.measured) is None:
        return None, None
    # The change between two soundings holds the wander of both.
    middle, low, high = (
        math.degrees(math.sqrt(variance / 2))
        for variance in (scatter.variance, *map(scatter.variance_quantile, (0.025, 0.975)))
    )
    return middle, (low, high)
