"""The paper's two-hop network (equations 1 to 3), with noise of power 1 at every receiver.

M relays hear K sources, of which the first is wanted. Relay m multiplies what it receives by the
gain a_m, and the destination hears the sum of the relays.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Network:
    """Channels and powers, all linear."""

    F: Complex  # (M, K): from each source to each relay
    g: Complex  # (M,): from each relay to the destination
    powers: Real  # (K,): of the sources
    budget: float  # for all relays together
    limits: Real | None = None  # (M,): for each relay
    # (M, K): the error variance of each estimated path g[m] * F[m, k]. None for exact channels.
    path_variance: Real | None = None

    def __post_init__(self) -> None:
        arrays = (self.F, self.g, self.powers, self.g if self.limits is None else self.limits)
        if not all(isinstance(array, np.ndarray) for array in arrays):
            raise InputError("A network's F, g, powers and limits must be numpy arrays.")
        # Numpy would broadcast a wrong shape into a plausible wrong answer.
        limits = self.g.shape if self.limits is None else self.limits.shape
        fits = self.F.shape == self.g.shape + self.powers.shape and limits == self.g.shape
        if not fits or self.g.ndim != 1 or self.powers.ndim != 1:
            raise InputError(
                "A network needs F (relays, sources), g (relays,), powers (sources,) and limits "
                f"(relays,), not {self.F.shape}, {self.g.shape}, {self.powers.shape} and {limits}."
            )
        variance = self.path_variance
        if variance is not None and not (
            isinstance(variance, np.ndarray)
            and variance.shape == self.F.shape
            and variance.dtype.kind in "iuf"
            and (variance >= 0).all()
        ):
            raise InputError(
                "A network's path_variance must be None, or a numpy array of real numbers from 0 "
                f"up, with the shape of F, {self.F.shape}."
            )

    def part(self, relays: Sequence[int]) -> "Network":
        """A copy that has only these relays, numbered from 0."""
        rows = np.array(relays, dtype=np.intp)
        limits = None if self.limits is None else self.limits[rows]
        variance = None if self.path_variance is None else self.path_variance[rows]
        return Network(
            self.F[rows], self.g[rows], self.powers.copy(), self.budget, limits, variance
        )


@dataclass(frozen=True)
class Outcome:
    """What the destination reports back to an algorithm about the gains that it last returned.

    `measured_sinr_db` is the SINR of that burst in dB. It is None if the burst failed, or was too
    weak to measure.
    """

    measured_sinr_db: float | None


def from_db(level_db: float) -> float:
    return float(10 ** (level_db / 10))


def source_powers(snr_db: float, inr_db: float, sources: int) -> Real:
    """P_1 from the SNR, and every other P_k from the INR. Shape (K,)."""
    return np.array([from_db(snr_db)] + [from_db(inr_db)] * (sources - 1))


def relay_limits(power_dbw: float | tuple[float, ...] | None, relays: int) -> Real | None:
    """The linear limits (relays,), from one level for all or from a level for each."""
    if power_dbw is None:
        return None
    if not isinstance(power_dbw, tuple):
        return np.full(relays, from_db(power_dbw))
    if len(power_dbw) != relays:
        raise InputError(
            f"The relays' own power limits number {len(power_dbw)}, but the relays {relays}. "
            "Give --relay-power-dbw, or network.relay_power_dbw, one value or one for each relay."
        )
    return np.array([from_db(level) for level in power_dbw])


def received_power(network: Network) -> Real:
    """D_m = Σ_k |f_mk|² P_k + 1. Shape (M,)."""
    received: Real = np.abs(network.F) ** 2 @ network.powers + 1
    return received


def relay_powers(network: Network, gains: Complex) -> Real:
    """|a_m|² D_m, which each relay transmits. Shape (M,)."""
    powers: Real = np.abs(gains) ** 2 * received_power(network)
    return powers


def total_power(network: Network, gains: Complex) -> float:
    return float(relay_powers(network, gains).sum())


def load(network: Network, gains: Complex) -> float:
    """Power as a fraction of the tightest limit, the budget included. Above 1 is too much."""
    powers = relay_powers(network, gains)
    worst = float(powers.sum()) / network.budget
    if network.limits is None:
        return worst
    sending = powers > 0
    return float(np.max(powers[sending] / network.limits[sending], initial=worst))


def arrivals(network: Network, gains: Complex) -> tuple[Complex, float]:
    """At the destination: each source's amplitude √P_k Σ_m g_m a_m f_mk (K,), and noise power."""
    forwarded = network.g * gains
    noise = float(np.vdot(forwarded, forwarded).real) + 1
    return forwarded @ network.F * np.sqrt(network.powers), noise


def sinr(network: Network, gains: Complex) -> float:
    """S_1 / (Σ_{k>1} S_k + Σ_m |g_m a_m|² + 1), where S_k is the power arriving from source k."""
    return float(sinr_of(*arrivals(network, gains)))


def sinr_of(amplitudes: Complex, noise: Real | float) -> Real:
    """The same from `arrivals`, or from a stack of them: (..., K) and (...)."""
    powers = np.abs(amplitudes) ** 2
    ratio: Real = powers[..., 0] / (powers[..., 1:].sum(axis=-1) + noise)
    return ratio


def sinr_db(network: Network, gains: Complex) -> float | None:
    """None when nothing of the wanted source arrives."""
    ratio = sinr(network, gains)
    return 10 * math.log10(ratio) if ratio > 0 else None
