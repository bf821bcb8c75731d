"""Finds a round's soundings as they were measured, and those on either side of a data burst.

A sounding estimates, from pilots, the path g_m f_mk from each source k through each relay m to the
destination. f_mk is the channel to the relay (the array `F`), and g_m the channel from it.

A run without `Round.history` has one sounding before all its bursts and one after, and no times.
"""

from dataclasses import dataclass

import numpy as np

from testbed.runs.records import Complex, Estimate, Measurement, Real, Round


@dataclass(frozen=True)
class SoundedPaths:
    """The paths through M relays from K sources. The paths of one source share an unknown phase."""

    paths: Complex  # (M, K)
    variance: Real  # (M, K): of each path's error. Infinite for a path that was not sounded
    time_s: float | None = None  # the middle of the sounding, within its round
    source_times_s: Real | None = None  # (K,): the middle of each source's pilots


def paths_of(estimate: Estimate) -> SoundedPaths:
    """The paths of an estimate, which marks one that was not sounded with zeros."""
    paths, variance = estimate.g[:, None] * estimate.F, estimate.path_variance
    return SoundedPaths(paths, np.where((paths != 0) | (variance > 0), variance, np.inf))


def raw_soundings(record: Round) -> list[SoundedPaths]:
    """A round's soundings in time order, before any averaging or prediction."""
    if not record.history:
        return [paths_of(each) for each in (*record.soundings, record.recheck) if each]
    found = []
    for sounding in record.history:
        seen = np.isfinite(sounding.variance)
        if seen.any():
            counts = seen.sum(axis=0)
            times_s = np.sum(sounding.time_s, axis=0, where=seen) / np.where(counts, counts, np.nan)
            paths, variance = sounding.paths / np.sqrt(record.powers), sounding.variance
            middle_s = float(np.nanmean(times_s))
            found.append(SoundedPaths(paths, variance / record.powers, middle_s, times_s))
    return found


def either_side(
    record: Round, raw: list[SoundedPaths], measurement: Measurement
) -> tuple[SoundedPaths | None, SoundedPaths | None]:
    """Of the round's `raw` soundings, the last before a measurement's burst and the first after."""
    if measurement.sounding is None:
        return None, None
    if not record.history:
        return raw[measurement.sounding], raw[-1] if record.recheck else None
    time_s = measurement.steps[-1].time_s if measurement.steps else None
    if time_s is None:
        return None, None
    earlier = sum((sounding.time_s or 0.0) < time_s for sounding in raw)
    return raw[earlier - 1] if earlier else None, raw[earlier] if earlier < len(raw) else None


def interpolate(before: SoundedPaths, after: SoundedPaths, time_s: float) -> Complex:
    """The paths (M, K) at a moment between two soundings that have times."""
    assert before.time_s is not None and after.time_s is not None
    share = (time_s - before.time_s) / max(after.time_s - before.time_s, 1e-9)
    # Each source's unknown phase is the one that makes the change smallest.
    common = np.exp(1j * np.angle(np.sum(before.paths * after.paths.conj(), axis=0)))
    start = np.where(np.isfinite(before.variance), before.paths, after.paths * common)
    end = np.where(np.isfinite(after.variance), after.paths * common, start)
    # A straight line would shrink a path that turns, so its size is interpolated on its own.
    size = np.abs(start) + share * (np.abs(end) - np.abs(start))
    paths: Complex = size * np.exp(1j * np.angle(start + share * (end - start)))
    return paths
