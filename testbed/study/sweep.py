"""The paper's two figures: every algorithm at every point, on the same draws."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import msgspec
import numpy as np
from scipy.special import stdtrit

from testbed.beamforming.algorithms import BOUND, AlgorithmError, solve
from testbed.beamforming.model import Real, arrivals, sinr_of
from testbed.beamforming.plugins import anchored
from testbed.study.bit_errors import qpsk_ber
from testbed.study.plan import Study
from testbed.study.workers import Workers


@dataclass(frozen=True)
class Row:
    """One algorithm at one point. An interval is its half width, and None for a single draw."""

    relays: int
    snr_db: float
    inr_db: float
    algorithm: str
    sinr_db: float | None  # the mean of the draws' dB values; None if any draw had no signal
    ci95_db: float | None
    ber: float
    ber_ci95: float | None
    relays_used: float  # with a gain other than zero
    relays_used_ci95: float | None
    draws: int


def sweep(
    study: Study, workers: Workers | None = None, advance: Callable[[int], None] | None = None
) -> list[Row]:
    """A row for each point and algorithm. The bound is added if the study does not name it."""
    study.check()
    names = study.algorithms if BOUND in study.algorithms else (*study.algorithms, BOUND)
    files = {name: anchored(name) for name in names} | study.options.files
    options = msgspec.structs.replace(study.options, files=files)
    work = functools.partial(_sums, dataclasses.replace(study, algorithms=names, options=options))
    sums, squares = np.sum((workers or Workers()).map(work, study.batches, advance), axis=0)
    means = sums / study.draws
    intervals = _ci95(means, squares, study.draws)
    return [
        Row(
            relays=relays,
            snr_db=snr_db,
            inr_db=study.inr_db,
            algorithm=name,
            sinr_db=_known(mean[0]),
            ci95_db=_known(interval[0]),
            ber=float(mean[1]),
            ber_ci95=_known(interval[1]),
            relays_used=float(mean[2]),
            relays_used_ci95=_known(interval[2]),
            draws=study.draws,
        )
        for (relays, snr_db), *point in zip(study.points, means, intervals, strict=True)
        for name, mean, interval in zip(names, *point, strict=True)
    ]


def _sums(study: Study, draws: range) -> Real:
    """The sums of SINR in dB, BER and relays used, and of their squares.

    Shape (2, points, algorithms, 3).
    """
    values = np.array([_one_draw(study, draw) for draw in draws])
    return np.array([values.sum(axis=0), (values**2).sum(axis=0)])


def _one_draw(study: Study, draw: int) -> Real:
    arrived, used = [], []
    for (relays, snr_db), network in zip(study.points, study.networks(draw), strict=True):
        for name in study.algorithms:
            try:
                gains = solve(
                    name,
                    network,
                    study.options,
                    seed=(study.seed, draw),
                    available=range(relays),
                    pass_messages=False,
                ).gains
            except AlgorithmError as error:
                raise AlgorithmError(
                    f"Draw {draw}, with {relays} relays at SNR {snr_db:g} dB: {error}"
                ) from error
            arrived.append(arrivals(network, gains))
            used.append(np.count_nonzero(gains))
    amplitudes, noise = map(np.array, zip(*arrived, strict=True))
    ratios = sinr_of(amplitudes, noise)
    levels_db = 10 * np.log10(np.where(ratios > 0, ratios, math.nan))
    values = np.column_stack([levels_db, qpsk_ber(amplitudes, noise), used])
    return values.reshape(len(study.points), len(study.algorithms), 3)


def _ci95(means: Real, squares: Real, draws: int) -> Real:
    """Student's t interval of each mean."""
    if draws < 2:
        return np.full_like(means, math.nan)
    variance = np.maximum(squares - draws * means**2, 0) / (draws - 1)
    half_width: Real = stdtrit(draws - 1, 0.975) * np.sqrt(variance / draws)
    return half_width


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
