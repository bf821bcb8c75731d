"""Compares two runs round against round. Only rounds on the same channels are ever paired.

A replay is a simulated run on the channels that another run stored. `rows.py` explains the
measured, predicted and ideal SINRs. The last two are the model's.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from msgspec import Struct

from nodes.errors import InputError
from testbed.analysis.means import Mean, difference, mean_of
from testbed.analysis.rows import MeasurementRow, row_of
from testbed.runs.records import Point, Round
from testbed.runs.store import Run

# Why two runs share channels: one replays the other, both replay one run, both are copies of one
# run, or the simulator stored equal true channels for them.
PairingBasis = Literal["replay", "same-original", "same-run", "same-channels"]
# These sweep keys show in a round's powers, so a sweep's point can pair with a plain run.
_POWER_KEYS = ("snr_db", "inr_db", "total_power_dbw")


class RowPair(Struct, frozen=True, kw_only=True):
    """One measurement of each run. The differences are the second's less the first's."""

    point: Point
    measured_difference_db: float | None
    predicted_difference_db: float | None
    ideal_difference_db: float | None
    first: MeasurementRow
    second: MeasurementRow


class PairedResult(Struct, frozen=True, kw_only=True):
    """One algorithm at one sweep point, in both runs.

    Measured means cover the pairs in which both measurements are valid, and count the pairs that an
    outage kept out. The model's differences cover every pair, whether or not it could be measured.
    """

    algorithm: str
    first_algorithm: str
    point: Point
    pairs: int
    valid: int
    first_failed: int
    second_failed: int
    first_outages: int  # the failed measurements that were too weak
    second_outages: int
    first_measured: Mean | None
    second_measured: Mean | None
    measured_difference: Mean | None
    predicted_difference: Mean | None
    ideal_difference: Mean | None


class PairedSummary(Struct, frozen=True, kw_only=True):
    """Why two runs could be paired, how many rounds were, and the mean differences."""

    simulated: bool  # true if either run was
    basis: PairingBasis
    paired_rounds: int
    unlike_rounds: int  # paired, but with other relays to choose from
    first_unpaired_rounds: int
    second_unpaired_rounds: int
    results: tuple[PairedResult, ...]


@dataclass(frozen=True)
class _Side:
    """One run's rows, and digests of the true channels that it met."""

    rows: dict[
        Hashable, dict[str, MeasurementRow]
    ]  # by what makes two rounds the same, then by algorithm
    channels: set[bytes]


def pair_runs(first: Run, second: Run) -> tuple[list[RowPair], PairedSummary]:
    """Pair the measurements of two runs, or raise InputError if they share no channels.

    Algorithms pair by name. One that only the second run has is compared with the first run's
    first algorithm.
    """
    basis = _basis(first, second)
    ours, theirs = _side(first, basis), _side(second, basis)
    shared = [key for key in theirs.rows if key in ours.rows]
    if not shared:
        raise _refusal(first, second, _why_not(first, second, basis, ours, theirs))
    pairs = []
    groups = defaultdict(list)
    for key in shared:
        rows = ours.rows[key]
        for name, row in theirs.rows[key].items():
            other = rows.get(name if name in first.scenario.algorithms else next(iter(rows), ""))
            if other is not None:
                pairs.append(pair := _pair(other, row))
                groups[tuple(pair.point.items()), name, other.algorithm].append(pair)
    return pairs, PairedSummary(
        simulated=first.simulated or second.simulated,
        basis=basis,
        paired_rounds=len(shared),
        unlike_rounds=len({pair.second.round for pair in pairs if _is_unlike(pair)}),
        first_unpaired_rounds=first.rounds_done - len(shared),
        second_unpaired_rounds=second.rounds_done - len(shared),
        results=tuple(_result(group) for group in groups.values()),
    )


def _basis(first: Run, second: Run) -> PairingBasis:
    if first.run_id == second.run_id:
        return "same-run"
    if first.run_id == second.replay_of or second.run_id == first.replay_of:
        return "replay"
    if first.replay_of is not None and first.replay_of == second.replay_of:
        return "same-original"
    for run in (first, second):
        if run.scenario.is_lab:
            raise _refusal(
                first,
                second,
                f"{run.folder} is a lab run, and no other run had its channels unless it is a "
                f"replay of it. Make one with `relaybeam replay {run.folder} --out DIR`.",
            )
    return "same-channels"


def _side(run: Run, basis: PairingBasis) -> _Side:
    side = _Side({}, set())
    seen: Counter[Hashable] = Counter()
    for record in run.rounds():
        key: Hashable = record.index
        if basis == "same-run":
            # Copies of a run that were resumed apart share only their early rounds.
            key = (record.index, record.time_unix_s)
        elif basis == "same-channels":
            if record.truth is None:
                continue
            channels = _digest(record.truth.channels.F, record.truth.channels.g)
            side.channels.add(channels)
            key = (channels, _setting(record))
        # A file of channels may repeat a row. Each round is still used once.
        seen[key] += 1
        side.rows[key, seen[key]] = {
            m.algorithm: row_of(record, m, None) for m in record.measurements
        }
    return side


def _setting(record: Round) -> Hashable:
    """What must match besides the channels: the powers, and the rest of the sweep point."""
    rest = frozenset(item for item in record.point.items() if item[0] not in _POWER_KEYS)
    return _digest(record.powers, np.array(record.budget)), rest


def _digest(*arrays: np.ndarray) -> bytes:
    # Single precision, since two machines may round the same draw differently in the last bit.
    parts = (repr(a.shape).encode() + a.astype(np.complex64).tobytes() for a in arrays)
    return hashlib.sha256(b"".join(parts)).digest()


def _why_not(first: Run, second: Run, basis: PairingBasis, ours: _Side, theirs: _Side) -> str:
    """The reason why two runs have no round to pair, and what to do about it."""
    for run in (first, second):
        if not run.rounds_done:
            return f"{run.folder} has no rounds yet."
    if basis != "same-channels":
        return "they have no round in common. Let the shorter one finish."
    if ours.channels & theirs.channels:
        return (
            "they share channels, but not the SNR, INR, total power and sweep point with them. "
            "Use the same values in both, or put both values in one run's [sweep]."
        )
    one, two = first.scenario, second.scenario
    why = "their channel files or models differ"
    if (one.network.relays, one.network.sources) != (two.network.relays, two.network.sources):
        why = " against ".join(
            f"{n.relays} relays and {n.sources} sources" for n in (one.network, two.network)
        )
    elif one.seed != two.seed and one.sim.channels is None and two.sim.channels is None:
        why = f"seed {one.seed} against seed {two.seed}"
    return (
        f"no round had the same channels ({why}), and neither is a replay of the other. "
        "Run both with the same seed and network, or use `relaybeam replay`."
    )


def _refusal(first: Run, second: Run, why: str) -> InputError:
    return InputError(f"{first.folder} and {second.folder} cannot be paired: {why}")


def _pair(first: MeasurementRow, second: MeasurementRow) -> RowPair:
    return RowPair(
        point=second.point | first.point,
        measured_difference_db=difference(second.measured_sinr_db, first.measured_sinr_db),
        predicted_difference_db=difference(second.predicted_sinr_db, first.predicted_sinr_db),
        ideal_difference_db=difference(second.ideal_sinr_db, first.ideal_sinr_db),
        first=first,
        second=second,
    )


def _is_unlike(pair: RowPair) -> bool:
    """Whether one of two valid measurements had a relay that the other lacked."""
    valid = pair.measured_difference_db is not None
    return valid and pair.first.available != pair.second.available


def _result(pairs: Sequence[RowPair]) -> PairedResult:
    valid = [pair for pair in pairs if pair.measured_difference_db is not None]
    outages = sum(pair.first.outage or pair.second.outage for pair in pairs)
    return PairedResult(
        algorithm=pairs[0].second.algorithm,
        first_algorithm=pairs[0].first.algorithm,
        point=pairs[0].point,
        pairs=len(pairs),
        valid=len(valid),
        first_failed=sum(pair.first.measured_sinr_db is None for pair in pairs),
        second_failed=sum(pair.second.measured_sinr_db is None for pair in pairs),
        first_outages=sum(pair.first.outage for pair in pairs),
        second_outages=sum(pair.second.outage for pair in pairs),
        first_measured=mean_of((pair.first.measured_sinr_db for pair in valid), outages),
        second_measured=mean_of((pair.second.measured_sinr_db for pair in valid), outages),
        measured_difference=mean_of((pair.measured_difference_db for pair in valid), outages),
        predicted_difference=mean_of(pair.predicted_difference_db for pair in pairs),
        ideal_difference=mean_of(pair.ideal_difference_db for pair in pairs),
    )
