"""Tells whether a steady turn of the relays' paths comes from their drifting oscillators.

A relay holds each sample for the forward delay T, so its frequency offset f adds the phase 2π f T
to the paths through it. An offset that drifts therefore turns them at 2π T df/dt, just as a Doppler
shift would. The calibrations measure f in every round, so the two rates can be compared.
"""

import numpy as np

from testbed.runs.records import Real

_LEAST_CORRELATION = 0.7  # between the expected and the seen rates of turn
# Their sizes may differ by this factor, since the rounds' lengths give the time between
# calibrations only roughly.
_MOST_RATIO = 3.0


def explaining_drift(
    turn_rates: Real, offsets_hz: Real, durations_s: Real, forward_delay_s: float
) -> Real | None:
    """Each relay's rms drift (M,) in Hz/s, if the drifts explain the turns. Otherwise None.

    `turn_rates` in rad/s and `offsets_hz` are (R, M), for M relays and R successive rounds of
    `durations_s` (R,). What was not measured is NaN.
    """
    if len(durations_s) < 2:
        return None
    drifts = np.diff(offsets_hz, axis=0) / np.maximum(durations_s[:-1, None], 1e-3)
    known = np.isfinite(drifts + turn_rates[:-1])
    # Only the differences between relays show in the paths.
    due, seen = (_less_mean(each, known) for each in (drifts, turn_rates[:-1]))
    expected = 2 * np.pi * forward_delay_s * due
    sizes = np.linalg.norm(expected), np.linalg.norm(seen)
    agree = abs(np.sum(expected * seen)) > _LEAST_CORRELATION * sizes[0] * sizes[1]
    if not agree or max(sizes) > _MOST_RATIO * min(sizes):
        return None
    rms: Real = np.sqrt(np.sum(due**2, axis=0) / np.maximum(known.sum(axis=0), 1))
    return rms


def _less_mean(values: Real, known: np.ndarray) -> Real:
    counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
    return np.where(known, values - np.sum(values, axis=1, where=known, keepdims=True) / counts, 0)
