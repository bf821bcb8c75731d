"""Puts a burst onto a receiver's sample clock, by a windowed-sinc filter.

This is most of the air's work, so it is arranged as matrix products. Signals are held in columns:
sample n is at [n % COLUMN, n // COLUMN]. One matrix then filters every column at once, and what
changes slowly, such as phase noise or fading, needs only one value for each column.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from nodes.radio import Samples

COLUMN = 32
# The filter reaches this many samples to each side. It is flat to 0.42 of the sample rate.
REACH = 16

_KAISER_BETA = 7.5
# Filters are kept for this many fractions of a sample, each with its derivative.
_FRACTIONS = 64
# One filter and its derivative serve while the delay moves by at most this many samples. A longer
# burst is cut into parts.
_SLIP = 0.04
_NEGLIGIBLE_SLIP = 2e-4
_MOST_COLUMNS = 512
# The column number of each I and Q value, and each sample's position in its column, from 0 to 1.
_ACROSS = np.arange(_MOST_COLUMNS, dtype=np.float32).repeat(2)
_DOWN_A_COLUMN = np.arange(COLUMN, dtype=np.float32)[:, None] / COLUMN


def windowed_sinc(offsets: NDArray[np.float64]) -> NDArray[np.float64]:
    """The weight of a sample that lies `offsets` samples from the instant that is wanted."""
    inside = np.maximum(0.0, 1 - (offsets / REACH) ** 2)
    window = (np.i0(_KAISER_BETA * np.sqrt(inside)) - 1) / (np.i0(_KAISER_BETA) - 1)
    weights: NDArray[np.float64] = np.sinc(offsets) * window
    return weights


def resample(samples: Samples, first: float, columns: int, stretch: float) -> Samples:
    """The signal at positions `first + n·(1 + stretch)`, as an array (COLUMN, columns).

    It is zero outside `samples`. `stretch` is the small ratio by which two sample clocks differ.
    """
    slip = stretch * COLUMN  # from one column to the next
    step = max(1, int(_SLIP / max(abs(slip), _SLIP / _MOST_COLUMNS)))
    parts = [
        _resample_part(samples, first + done * (COLUMN + slip), min(step, columns - done), slip)
        for done in range(0, columns, step)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _resample_part(samples: Samples, first: float, columns: int, slip: float) -> Samples:
    whole, fraction = divmod(round((first + slip * columns / 2) * _FRACTIONS), _FRACTIONS)
    # Each column of the output needs 2·REACH samples more than it has.
    begin, size = whole - REACH + 1, columns * COLUMN + 2 * REACH
    if begin >= 0 and begin + size <= samples.size:
        near = samples[begin : begin + size]
    else:
        near = np.zeros(size, np.complex64)
        known = samples[max(0, begin) : max(0, begin + size)]
        near[max(0, -begin) :][: known.size] = known
    shape, strides = (COLUMN + 2 * REACH, columns), (near.itemsize, near.itemsize * COLUMN)
    inputs = np.ndarray(shape, np.complex64, near.data, strides=strides).copy()
    both = _filters()[fraction] @ inputs.view(np.float32)
    value, slope = both[:COLUMN], both[COLUMN:]
    # How far each sample lies from where the filter puts it.
    left = _ACROSS[: 2 * columns] * slip + (first - whole - fraction / _FRACTIONS)
    slope *= left + slip * _DOWN_A_COLUMN if abs(slip) > _NEGLIGIBLE_SLIP else left
    value += slope
    out: Samples = value.view(np.complex64)
    return out


@cache
def _filters() -> NDArray[np.float32]:
    """For each fraction, the matrix that gives a column's values and, below them, their slopes."""
    lags = np.arange(-COLUMN + 1, COLUMN + 2 * REACH)
    offsets = lags - (REACH - 1) - np.arange(_FRACTIONS)[:, None] / _FRACTIONS
    values = windowed_sinc(offsets)
    slopes = (windowed_sinc(offsets - 1e-4) - windowed_sinc(offsets + 1e-4)) / 2e-4
    toeplitz = np.arange(COLUMN + 2 * REACH) - np.arange(COLUMN)[:, None] + COLUMN - 1
    both = np.concatenate([values[:, toeplitz], slopes[:, toeplitz]], axis=1)
    return np.ascontiguousarray(both, np.float32)
