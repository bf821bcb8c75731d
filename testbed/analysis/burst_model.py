"""Computes the SINR that one burst's gains would give on other paths than the estimated ones.

There are M relays and K sources, of which the first is wanted. `F` (M, K) holds the channels to the
relays and `g` (M,) those to the destination. A path is their product, g_m f_mk. Powers are relative
to the noise, which is 1 at every receiver.

Random changes use fixed draws, so that a run's numbers are the same at every reading.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from testbed.beamforming.model import Network, arrivals, relay_powers, sinr_of
from testbed.runs.records import Complex, Real

_DRAWS = 512


@dataclass(frozen=True)
class BurstModel:
    """Gains (M,) on an estimated network. Each method returns an SINR in dB, or 512 draws of it."""

    network: Network
    gains: Complex

    def sinr_db(self) -> float:
        return float(_db(*arrivals(self.network, self.gains)))

    def on_paths(self, paths: Complex) -> float:
        """With these paths (M, K) in place of the estimated ones."""
        amplitudes = self.gains @ paths * np.sqrt(self.network.powers)
        return float(_db(amplitudes, self._noise()))

    def with_phase_noise(self, variance: Real | float) -> Real:
        """Draws in which each relay's phase is off at random, with this variance in rad²."""
        turns = np.exp(1j * np.sqrt(variance) * normal_draws(len(self.gains), 0))
        return _db(turns @ self._arriving(), self._noise())

    def with_path_changes(self, variance: Real) -> Real:
        """Draws in which each path changes on its own, by a relative variance (M,) of up to 2."""
        # A path with the correlation ρ (`kept`) to its old value has changed by the relative
        # variance 2 (1 − ρ), and the share 1 − ρ² of its power is new.
        kept, arriving = 1 - np.minimum(variance, 2) / 2, self._arriving()
        errors = self._errors((1 - kept**2) @ np.abs(arriving) ** 2)
        return _db(kept @ arriving + errors, self._noise())

    def with_estimation_errors(self, variance: Real) -> Real:
        """Draws of the true paths, given the variance (M, K) of the estimated ones' errors."""
        network, gains = self.network, self.gains
        paths = network.g[:, None] * network.F
        # Of a path that is barely above the noise, much of the estimate is noise. `trust` is the
        # Wiener factor that shrinks it, with a floor so that no path vanishes. An estimate that is
        # too large also overstates |g|, and with it the noise that the relay forwards.
        power = np.mean(np.abs(paths) ** 2, axis=1, keepdims=True)
        trust = np.clip(1 - variance / np.maximum(power, 1e-100), 0.1, 1)
        errors = self._errors(np.abs(gains) ** 2 @ (trust * variance))
        noise = 1 + float(np.abs(network.g * gains) ** 2 @ trust.mean(axis=1))
        return _db((gains @ (trust * paths) + errors) * np.sqrt(network.powers), noise)

    def with_clipping(self, clipped: Mapping[int | None, float]) -> float:
        """With each node's distortion added, as noise that follows the signal's path.

        `clipped` has each node's fraction of clipped samples. The relays are numbered first, then
        the sources, and the destination is None.
        """
        amplitudes, noise = arrivals(self.network, self.gains)
        arriving = np.abs(amplitudes) ** 2
        everything = float(arriving.sum()) + noise
        forwarded = np.abs(self.network.g) ** 2 * relay_powers(self.network, self.gains)
        through = (*forwarded, *arriving)
        for node, fraction in clipped.items():
            noise += clipping_distortion(fraction) * (everything if node is None else through[node])
        return float(_db(amplitudes, noise))

    def _arriving(self) -> Complex:
        """Each source's amplitude at the destination through each relay, (M, K)."""
        network = self.network
        return (network.g * self.gains)[:, None] * network.F * np.sqrt(network.powers)

    def _noise(self) -> float:
        return arrivals(self.network, self.gains)[1]

    @staticmethod
    def _errors(variance: Real) -> Complex:
        """Draws of complex Gaussian errors in the K sources' amplitudes."""
        real, imaginary = (normal_draws(len(variance), stream) for stream in (2, 3))
        return np.sqrt(variance / 2) * (real + 1j * imaginary)


def clipping_distortion(fraction: float) -> float:
    """The power cut off a Gaussian signal, over its own, when this share of samples clips."""
    # A sample can clip in four ways: I or Q, at the positive or the negative limit.
    tail = min(max(fraction, 1e-12), 0.9) / 4
    unit = NormalDist()
    level = -unit.inv_cdf(tail)
    return 2 * ((1 + level**2) * tail - level * unit.pdf(level))


@cache
def normal_draws(width: int, stream: int) -> Real:
    """Fixed standard normal draws (512, width), in mirrored pairs. Streams are independent."""
    half = np.random.default_rng([width, stream]).standard_normal((_DRAWS // 2, width))
    return np.concatenate([half, -half])


def _db(amplitudes: Complex, noise: float) -> Real:
    """SINR from the sources' amplitudes at the destination, (..., K)."""
    level: Real = 10 * np.log10(np.maximum(sinr_of(amplitudes, noise), 1e-20))
    return level
