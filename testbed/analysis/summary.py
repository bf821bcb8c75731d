"""Turns a stored run into its rows and its summary: results, conditions, repeats and diagnoses.

A row is one algorithm's measurement in one round (`rows.py`). Its gap is measured less predicted
SINR, and its `account` holds the parts of that gap (`gap_breakdown.py`). A sounding estimates the
paths from the sources through the relays to the destination.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct

from testbed.analysis.causes import Diagnosis, FaultCause
from testbed.analysis.diagnoses import name_causes, worst_first
from testbed.analysis.gap_breakdown import LEAST_GAP_DB, BurstAnalysis, GapAnalyser
from testbed.analysis.means import Mean, difference, mean_of
from testbed.analysis.results import AlgorithmResult, AnalysedRow, result_of
from testbed.analysis.rows import MeasurementRow, row_of
from testbed.analysis.soundings import paths_of
from testbed.analysis.symptoms import Symptoms
from testbed.beamforming.algorithms import BOUND, AlgorithmError, solve
from testbed.beamforming.model import Network, relay_powers, sinr_db
from testbed.runs.records import UNHEARD_POWER, FailureKind, Point, Real, Round
from testbed.runs.store import Run
from testbed.scenario.sweep import PointValue, planned_relays, scenario_at

SINGLE = "best-single"
PointKey = tuple[tuple[str, PointValue], ...]


class PointConditions(Struct, frozen=True, kw_only=True):
    """One sweep point, over its rounds that have a sounding. In a lab the powers are measured."""

    point: Point
    rounds: int
    snr: Mean | None
    inr: tuple[Mean | None, ...]  # one for each interferer
    model_bound: Mean | None  # max-sinr on the estimated channels, when it was not run


class RelayDrift(Struct, frozen=True, kw_only=True):
    """A relay whose paths stepped in some rounds, and by how much."""

    name: str
    or_names: tuple[str, ...]
    rounds: int
    median_abs_phase_deg: float
    median_gain_db: float


class RepeatCount(Struct, frozen=True, kw_only=True):
    """How often one part of a round was done again, for one kind of fault at one node."""

    part: str  # "calibration", "sounding" or "data"
    kind: FailureKind
    node: str | None
    count: int
    reason: str  # of the first


class RunSummary(Struct, frozen=True, kw_only=True):
    """The `summary` of `compare --json`. docs/results.md explains each field."""

    run_id: str
    replay_of: str | None
    simulated: bool
    lab: bool  # its powers are measured, and it has no ideal SINR
    relays: tuple[str, ...]
    rounds: int
    rechecked_rounds: int  # those with a sounding after the data as well as before
    missing_relays: dict[str, int]  # the sounded rounds that each was planned for, but missed
    valid: int
    failed: int
    outages: int  # the failed measurements that were too weak
    gain_basis: Literal["measured", "model"]  # of the gain over the best single relay
    wander_deg: float | None  # rms phase noise of one relay's paths in one burst
    wander_ci95_deg: tuple[float, float] | None
    moving: bool  # the paths changed steadily within rounds
    drifts: tuple[RelayDrift, ...]
    repeats: tuple[RepeatCount, ...]
    diagnoses: tuple[Diagnosis, ...]
    points: tuple[PointConditions, ...]
    results: tuple[AlgorithmResult, ...]


def summarise(run: Run) -> RunSummary:
    return analyse(run)[1]


def analyse(run: Run) -> tuple[list[MeasurementRow], RunSummary]:
    """Every row with the breakdown of its gap, and the run's summary.

    The run is read twice: first to learn how its paths normally change, then to judge each round.
    Rounds whose sweep points differ in a setting, such as loop.forward_delay_s, are judged apart.
    """
    scenario, tally = run.scenario, _RoundTally(run)
    entries: list[AnalysedRow] = []
    diagnoses: list[Diagnosis] = []
    analysers, rounds = [], run.rounds()
    for settings, alike in groupby(run.rounds(), _settings):
        analysers.append(analyser := GapAnalyser(scenario_at(scenario, settings), alike))
        symptoms, costs = Symptoms(), []
        own: list[AnalysedRow] = []
        for record in islice(rounds, analyser.rounds):
            analyses = analyser.analyse(record)
            costs += symptoms.add(record, analyses)
            own += _analysed_rows(record, analyses, SINGLE in scenario.algorithms)
            tally.add(record)
        named = name_causes(symptoms, analyser)
        entries += [_with_diagnosis(*pair, named) for pair in zip(own, costs, strict=True)]
        diagnoses += [msgspec.structs.replace(d, point=d.point or settings) for d in named]

    rows = [entry.row for entry in entries]
    grouped: dict[tuple[PointKey, str], list[AnalysedRow]] = defaultdict(list)
    for entry in entries:
        grouped[tuple(entry.row.point.items()), entry.row.algorithm].append(entry)
    results = tuple(result_of(found, len(tally.relays)) for found in grouped.values())
    wander_deg, wander_ci95_deg = max(
        (analyser.wander_deg() for analyser in analysers),
        key=lambda wander: -1.0 if wander[0] is None else wander[0],
        default=(None, None),
    )
    return rows, RunSummary(
        run_id=run.run_id,
        replay_of=run.replay_of,
        simulated=run.simulated,
        lab=scenario.is_lab,
        relays=tally.relays,
        rounds=run.rounds_done,
        rechecked_rounds=tally.rechecked,
        missing_relays=dict(tally.missing.most_common()),
        valid=sum(result.valid for result in results),
        failed=sum(result.failed for result in results),
        outages=sum(result.outages for result in results),
        gain_basis="measured" if SINGLE in scenario.algorithms else "model",
        wander_deg=wander_deg,
        wander_ci95_deg=wander_ci95_deg,
        moving=any(a.dynamics.moving for a in analysers),
        drifts=_drifts(rows),
        repeats=tally.repeats(),
        diagnoses=worst_first(diagnoses),
        points=tally.conditions(),
        results=results,
    )


class _RoundTally:
    """Counts what belongs to whole rounds: conditions, lost relays and repeated parts."""

    def __init__(self, run: Run) -> None:
        self.relays = run.scenario.names("relay")
        self.rechecked = 0
        self.missing: Counter[str] = Counter()
        self._needs_bound = BOUND not in run.scenario.algorithms
        self._points: dict[PointKey, list[tuple[Real | None, float | None]]] = defaultdict(list)
        self._repeats: Counter[tuple[str, FailureKind, str | None]] = Counter()
        self._reasons: dict[tuple[str, FailureKind, str | None], str] = {}

    def add(self, record: Round) -> None:
        bound_db = _model_db(BOUND, record) if self._needs_bound and _heard(record) else None
        powers = record.powers if record.soundings else None
        self._points[tuple(record.point.items())].append((powers, bound_db))
        self.rechecked += bool(record.soundings and record.recheck)
        planned = planned_relays(record.point, self.relays) if record.soundings else ()
        self.missing.update(self.relays[m] for m in planned if m not in record.available)
        for repeat in record.repeats:
            key = repeat.part, repeat.failure.kind, repeat.failure.node
            self._repeats[key] += 1
            self._reasons.setdefault(key, repeat.failure.reason)

    def repeats(self) -> tuple[RepeatCount, ...]:
        return tuple(
            RepeatCount(part=key[0], kind=key[1], node=key[2], count=n, reason=self._reasons[key])
            for key, n in self._repeats.most_common()
        )

    def conditions(self) -> tuple[PointConditions, ...]:
        return tuple(_conditions(dict(key), found) for key, found in self._points.items())


def _settings(record: Round) -> Point:
    """The swept keys with a dot, such as loop.steps. Short ones set only powers and relays."""
    return {key: value for key, value in record.point.items() if "." in key}


def _analysed_rows(
    record: Round, analyses: Sequence[BurstAnalysis], single_ran: bool
) -> Iterator[AnalysedRow]:
    pairs = list(zip(record.measurements, analyses, strict=True))
    rows = [row_of(record, measurement, analysis.breakdown) for measurement, analysis in pairs]
    single = next((row for row in rows if row.algorithm == SINGLE), None)
    single_db = single.measured_sinr_db if single else None
    if not single_ran:
        single_db = _model_db(SINGLE, record)
    for (measurement, analysis), row in zip(pairs, rows, strict=True):
        # Like against like: a measurement against a measurement, or the model against the model.
        own_db = row.measured_sinr_db if single_ran else row.predicted_sinr_db
        outage = single is not None and (single.outage or row.outage)
        power = None
        if measurement.sounding is not None and measurement.selected:
            power = relay_powers(_network(record, measurement.sounding), measurement.gains)
        yield AnalysedRow(row, analysis.wander_db, difference(own_db, single_db), outage, power)


def _with_diagnosis(
    entry: AnalysedRow, costs_db: dict[FaultCause, float], named: Sequence[Diagnosis]
) -> AnalysedRow:
    """Give a row whose gap is not small the run's diagnosis that costs it the most."""
    account = entry.row.account
    if account is None or not named or abs(account.gap_db or 0.0) < LEAST_GAP_DB:
        return entry
    cause = max((each.cause for each in named), key=lambda cause: costs_db.get(cause, 0.0))
    if costs_db.get(cause, 0.0) < abs(account.gap_db or 0.0) / 10:
        return entry
    account = msgspec.structs.replace(account, diagnosis=cause)
    return replace(entry, row=msgspec.structs.replace(entry.row, account=account))


def _network(record: Round, sounding: int) -> Network:
    estimate = record.soundings[sounding]
    return Network(estimate.F, estimate.g, record.powers, record.budget, record.limits)


def _heard(record: Round) -> bool:
    """Whether the wanted source's paths stand over their errors. A bound on noise would mislead."""
    if not record.soundings:
        return False
    first = paths_of(record.soundings[0])
    known = np.isfinite(first.variance[:, 0])
    return bool(np.sum(np.abs(first.paths[known, 0]) ** 2) > 2 * first.variance[known, 0].sum())


def _model_db(algorithm: str, record: Round) -> float | None:
    """The SINR that a built-in algorithm would get on a round's first estimated channels."""
    if not record.soundings:
        return None
    network = _network(record, 0)
    try:
        return sinr_db(network, solve(algorithm, network, available=record.available).gains)
    except AlgorithmError:
        return None


def _conditions(
    point: Point, rounds: Sequence[tuple[Real | None, float | None]]
) -> PointConditions:
    """Average one point's rounds, each given as its linear source powers and its bound in dB."""
    sources = zip(*(powers for powers, _ in rounds if powers is not None), strict=True)
    levels = [mean_of(10 * math.log10(p) for p in own if p > UNHEARD_POWER) for own in sources]
    return PointConditions(
        point=point,
        rounds=len(rounds),
        snr=levels[0] if levels else None,
        inr=tuple(levels[1:]),
        model_bound=mean_of(bound_db for _, bound_db in rounds),
    )


def _drifts(rows: Iterable[MeasurementRow]) -> tuple[RelayDrift, ...]:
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
