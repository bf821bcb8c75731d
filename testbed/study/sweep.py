"""A Monte Carlo sweep: every algorithm at every point, on the same draws of the channels.

Each batch of draws is reduced to sums and sums of squares, which are added up in the batches'
order. Memory therefore does not grow with the draws, and no digit depends on the workers.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np
from scipy.special import betaincinv, stdtrit

from testbed.beamforming.algorithms import AlgorithmError
from testbed.beamforming.batch import BatchError, solve_batch, to_db
from testbed.beamforming.built_in import BOUND, ONE_BIT
from testbed.beamforming.model import Complex, NetworkBatch, Real, batch_arrivals, from_db
from testbed.beamforming.plugins import anchored
from testbed.study.bit_errors import qpsk_ber
from testbed.study.plan import Study
from testbed.study.workers import Workers


@dataclass(frozen=True)
class StudyRow:
    """One algorithm at one point, which is a number of relays and an SNR.

    A `ci95` is half the width of a 95% interval, or None.
    """

    relays: int
    snr_db: float
    inr_db: float
    algorithm: str
    sinr_db: float | None  # the mean of the draws' dB values; None if any draw had no signal
    ci95_db: float | None
    ber: float
    ber_ci95: float | None
    relays_used: float  # the mean number of relays with a gain other than zero
    relays_used_ci95: float | None
    draws: int
    rate_bit_per_s_hz: float  # the mean of ½ log2(1 + SINR), as the two hops take turns
    rate_ci95: float | None
    outage: float | None  # the share of draws under the study's `outage_db`, if it has one
    outage_low: float | None  # the ends of its 95% interval
    outage_high: float | None
    over_max_sinr_db: float | None  # the mean difference from `max-sinr` on the same draws
    over_max_sinr_ci95_db: float | None
    bound_sinr_db: float | None  # the mean of `max-sinr` when it knows the channels exactly


@dataclass(frozen=True)
class LearningRow:
    """The mean SINR of an algorithm that takes feedback, at one point and in one step."""

    relays: int
    snr_db: float
    algorithm: str
    step: int  # counted from 0
    sinr_db: float | None
    ci95_db: float | None


class SweepResults(NamedTuple):
    rows: list[StudyRow]
    learning: list[LearningRow]  # empty unless an algorithm took several steps


class _Measures(NamedTuple):
    """What is averaged over the draws. Each field holds an array of the same shape."""

    sinr_db: Real
    ber: Real
    relays_used: Real
    rate: Real
    outage: Real
    over_max_sinr_db: Real
    bound_sinr_db: Real


# For each point and algorithm, the sums and the sums of squares (2, values). The values are the
# _Measures, and then the SINR in dB of each step.
_Sums = dict[tuple[int, float, str], Real]
_MEASURES = len(_Measures._fields)


def sweep(
    study: Study, workers: Workers | None = None, advance: Callable[[int], None] | None = None
) -> SweepResults:
    """Run a study, with `max-sinr` added if it lacks it. `advance` is told of finished draws."""
    study.check()
    names = study.algorithms if BOUND in study.algorithms else (*study.algorithms, BOUND)
    files = {name: anchored(name) for name in names} | study.options.files
    options = msgspec.structs.replace(study.options, files=files)
    study = dataclasses.replace(study, algorithms=names, options=options)
    totals: _Sums = {}

    def add(sums: _Sums) -> None:
        totals.update({key: totals.get(key, 0) + own for key, own in sums.items()})

    (workers or Workers()).run(functools.partial(_sums, study), study.batches, add, advance)
    results = SweepResults([], [])
    for key, (sums, squares) in totals.items():
        means = sums / study.draws
        intervals = _ci95(means, squares, study.draws)
        mean, interval = _Measures(*means[:_MEASURES]), _Measures(*intervals[:_MEASURES])
        results.rows.append(_row(study, *key, mean, interval))
        if len(steps := list(zip(means[_MEASURES:], intervals[_MEASURES:], strict=True))) > 1:
            results.learning.extend(
                LearningRow(*key, step, _known(level_db), _known(half_width))
                for step, (level_db, half_width) in enumerate(steps)
            )
    return results


def _sums(study: Study, draws: range) -> _Sums:
    """Solve one batch of draws at every point. This is what a worker runs."""
    sums: _Sums = {}
    threshold = 0.0 if study.outage_db is None else from_db(study.outage_db)
    for point, (true, known) in zip(study.points, study.draw(draws), strict=True):
        solved = {
            # A one-bit relay uses no estimate, only the power that it really receives.
            name: _solve(study, draws, point, name, true if name == ONE_BIT else known, true)
            for name in study.algorithms
        }
        bound = solved[BOUND] if known is true else _solve(study, draws, point, BOUND, true, true)
        plain_db, bound_db = to_db(solved[BOUND][1][:, -1]), to_db(bound[1][:, -1])
        for name, (gains, ratios) in solved.items():
            levels_db, last = to_db(ratios), ratios[:, -1]
            measures = _Measures(
                sinr_db=levels_db[:, -1],
                ber=qpsk_ber(*batch_arrivals(true, gains)),
                relays_used=np.count_nonzero(gains, axis=1),
                rate=np.log1p(last) / (2 * math.log(2)),
                outage=(last < threshold).astype(np.float64),
                over_max_sinr_db=levels_db[:, -1] - plain_db,
                bound_sinr_db=bound_db,
            )
            values = np.array([*measures, *levels_db.T])
            sums[*point, name] = np.array([values.sum(axis=1), (values**2).sum(axis=1)])
    return sums


def _solve(
    study: Study,
    draws: range,
    point: tuple[int, float],
    name: str,
    known: NetworkBatch,
    true: NetworkBatch,
) -> tuple[Complex, Real]:
    """Call `solve_batch`, and name the draw and the point if it fails."""
    (relays, snr_db), seeds = point, [(study.seed, draw) for draw in draws]
    try:
        return solve_batch(
            name, known, true, study.options, seeds, steps=study.steps, relays=relays
        )
    except BatchError as error:
        raise AlgorithmError(
            f"Draw {draws[error.index]}, with {relays} relays at SNR {snr_db:g} dB: {error}"
        ) from error


def _row(
    study: Study, relays: int, snr_db: float, name: str, mean: _Measures, interval: _Measures
) -> StudyRow:
    asked = study.outage_db is not None
    low, high = _share_interval(round(float(mean.outage) * study.draws), study.draws)
    return StudyRow(
        relays=relays,
        snr_db=snr_db,
        inr_db=study.inr_db,
        algorithm=name,
        sinr_db=_known(mean.sinr_db),
        ci95_db=_known(interval.sinr_db),
        ber=float(mean.ber),
        ber_ci95=_known(interval.ber),
        relays_used=float(mean.relays_used),
        relays_used_ci95=_known(interval.relays_used),
        draws=study.draws,
        rate_bit_per_s_hz=float(mean.rate),
        rate_ci95=_known(interval.rate),
        outage=float(mean.outage) if asked else None,
        outage_low=low if asked else None,
        outage_high=high if asked else None,
        over_max_sinr_db=_known(mean.over_max_sinr_db),
        over_max_sinr_ci95_db=_known(interval.over_max_sinr_db),
        bound_sinr_db=_known(mean.bound_sinr_db),
    )


def _ci95(means: Real, squares: Real, draws: int) -> Real:
    """Return half the width of Student's t interval for each mean, or NaN for a single draw."""
    if draws < 2:
        return np.full_like(means, math.nan)
    variance = np.maximum(squares - draws * means**2, 0) / (draws - 1)
    half_width: Real = stdtrit(draws - 1, 0.975) * np.sqrt(variance / draws)
    return half_width


def _share_interval(events: int, draws: int) -> tuple[float, float]:
    """Return Clopper and Pearson's 95% interval, which holds even if no event was seen."""
    low = float(betaincinv(events, draws - events + 1, 0.025)) if events else 0.0
    high = float(betaincinv(events + 1, draws - events, 0.975)) if events < draws else 1.0
    return low, high


def _known(value: Real | float) -> float | None:
    return float(value) if math.isfinite(value) else None
