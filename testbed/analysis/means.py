"""Means of dB values, with their confidence intervals and a count of the outages left out."""

import math
from collections.abc import Iterable

import numpy as np
from msgspec import Struct
from scipy.special import stdtrit


class Mean(Struct, frozen=True, kw_only=True):
    """The mean of `count` values in dB."""

    mean_db: float
    ci95_db: tuple[float, float] | None  # Student's interval for the mean; None for one value
    count: int
    # Rounds that are not in it because a burst was too weak to measure. A mean SINR that lacks
    # any is an upper bound, and a mean difference that lacks any may be off in either direction.
    outages: int = 0


def mean_of(values_db: Iterable[float | None], outages: int = 0) -> Mean | None:
    """The mean of the values that are not None, or None if there are none."""
    known = np.array([value for value in values_db if value is not None])
    if not len(known):
        return None
    mean, interval = float(known.mean()), None
    if len(known) > 1:
        half = float(stdtrit(len(known) - 1, 0.975) * known.std(ddof=1)) / math.sqrt(len(known))
        interval = (mean - half, mean + half)
    return Mean(mean_db=mean, ci95_db=interval, count=len(known), outages=outages)


def difference(first: float | None, second: float | None) -> float | None:
    """`first` less `second`, when both are known."""
    return None if first is None or second is None else first - second


def finite(value: float | None) -> float | None:
    """None in place of an infinite value or NaN."""
    return value if value is not None and math.isfinite(value) else None
