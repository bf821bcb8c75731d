"""Fits how each relay's paths changed between two soundings.

The path h_mk is the channel from source k through relay m to the destination, and a sounding
estimates all paths from pilots. With h before and h' after, the fit is h'_mk = d_m c_k h_mk, where
d_m is the relay's change. A sounding knows each source's paths only up to a common phase. The
factor c_k takes that up, along with any change in the source's level. The phases of d keep one
common unknown, which `phase_steps` removes by comparing the relays with each other.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from testbed.analysis.soundings import SoundedPaths
from testbed.runs.records import Complex, Real

# However strong a path is, timing and frequency errors leave this share of its amplitude unknown.
_RELATIVE_ERROR = 0.01
# Below about 10 dB of SNR, the error of a relay's phase is too far from Gaussian to be tested.
_MAX_VARIANCE = 0.1  # of d_m
_PASSES = 3  # of the alternating fit


@dataclass(frozen=True)
class PathChange:
    """The factor d_m on the paths of each of the N relays that both soundings saw well enough."""

    relays: NDArray[np.intp]  # (N,) positions
    factor: Complex  # (N,) d_m
    variance: Real  # (N,) of d_m, from the soundings' noise

    @property
    def phase_variance(self) -> Real:
        """The variance of the angle of d_m, in rad²."""
        # Half of the noise is the second sounding's, and it counts for more in a path that shrank.
        power = np.maximum(np.abs(self.factor) ** 2, 1e-12)
        variance: Real = self.variance / 4 * (1 + 1 / power)
        return variance


def fit_change(before: SoundedPaths, after: SoundedPaths) -> PathChange:
    """Fit d_m and c_k by alternating weighted least squares, and return d_m."""
    noise = before.variance + after.variance
    known = np.isfinite(before.paths + after.paths + noise)
    relays = np.flatnonzero(known.any(axis=1))
    if not len(relays):
        return PathChange(relays, np.zeros(0, dtype=np.complex128), np.zeros(0))
    old, new = (np.where(known, each.paths, 0)[relays] for each in (before, after))
    error = np.where(known, noise, np.inf)[relays] + _RELATIVE_ERROR**2 * np.abs(old) ** 2
    weight = 1 / np.maximum(error, 1e-100)
    cross = weight * new * old.conj()
    # Noise adds to the power of an estimate, which would make every weak path seem to shrink.
    power = weight * np.maximum(np.abs(old) ** 2 - before.variance[relays], 0)

    # The fit has rank one whichever relay drifted, so the clearest relay is a safe start.
    sources = np.exp(1j * np.angle(cross[np.argmax(np.abs(cross).min(axis=1))]))
    for _ in range(_PASSES):
        factor = _ratio(cross @ sources.conj(), power @ np.abs(sources) ** 2)
        sources = _ratio(factor.conj() @ cross, np.abs(factor) ** 2 @ power)
        sources /= max(np.sort(np.abs(sources))[len(sources) // 2], 1e-12)
    information = power @ np.abs(sources) ** 2
    factor = _ratio(cross @ sources.conj(), information)

    # What the fit leaves over shows when there was more noise than the error bars say. Only sizes
    # count: sources are sounded in turn, so phase noise makes their phases disagree a little.
    freedom = (old.shape[0] - 1) * (old.shape[1] - 1)
    left = np.abs(new) - np.abs(np.outer(factor, sources) * old)
    misfit = 2 * float(np.sum(weight * left**2))
    excess = max(misfit / freedom, 1.0) if freedom else 1.0
    seen = information * _MAX_VARIANCE > excess
    return PathChange(relays[seen], factor[seen], excess / information[seen])


def _ratio(cross: Complex, power: Real) -> Complex:
    return np.where(power > 0, cross / np.maximum(power, 1e-100), 0)
