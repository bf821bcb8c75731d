"""The two-hop network of Ruan and de Lamare (arXiv 1707.00953, equations 1 to 3).

M relays hear K sources, of which the first is wanted. Source k sends the power P_k, and reaches
relay m through the channel f_mk. The relay multiplies what it receives by the gain a_m, and reaches
the destination through g_m. The destination hears the sum. Noise has power 1 at every receiver.

A function that takes `AnyNetwork` also works on a batch of N networks. In its shapes, `...` stands
for N in a batch, and for nothing in a single network.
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
    """The channels and powers of M relays and K sources: all that an algorithm is given.

    Everything is linear, not in dB, and powers are relative to the noise at a receiver.

    Attributes:
        F: Complex channels from each source to each relay, (M, K). Column 0 is the wanted source.
        g: Complex channels from each relay to the destination, (M,).
        powers: The sources' transmit powers, (K,).
        budget: The most power that all relays together may transmit.
        limits: The most that each relay may transmit, (M,), or None for no such limits.
        path_variance: The error variance of each estimated path `g[m] * F[m, k]`, (M, K), or None
            when the channels are exact.

    Example:
        >>> F, g = np.ones((4, 1), dtype=complex), np.ones(4, dtype=complex)
        >>> Network(F, g, powers=np.array([10.0]), budget=1.0).part([0, 2]).F.shape
        (2, 1)
    """

    F: Complex
    g: Complex
    powers: Real
    budget: float
    limits: Real | None = None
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
        """Return a copy that has only these relays, which it numbers from 0 in the order given."""
        rows = np.array(relays, dtype=np.intp)
        limits = None if self.limits is None else self.limits[rows]
        variance = None if self.path_variance is None else self.path_variance[rows]
        return Network(
            self.F[rows], self.g[rows], self.powers.copy(), self.budget, limits, variance
        )


@dataclass(frozen=True)
class NetworkBatch:
    """N networks that differ only in their channels. The fields mean what they do in `Network`."""

    F: Complex  # (N, M, K)
    g: Complex  # (N, M)
    powers: Real  # (K,)
    budget: float
    limits: Real | None = None  # (M,)
    path_variance: Real | None = None  # (N, M, K)

    def network(self, index: int) -> Network:
        """Return one of the networks."""
        variance = None if self.path_variance is None else self.path_variance[index]
        return Network(
            self.F[index], self.g[index], self.powers, self.budget, self.limits, variance
        )

    def section(self, networks: slice = slice(None), relays: slice = slice(None)) -> "NetworkBatch":
        """Return a batch of only some of the networks, or with only some of the relays."""
        both = networks, relays
        limits = None if self.limits is None else self.limits[relays]
        variance = None if self.path_variance is None else self.path_variance[both]
        return NetworkBatch(self.F[both], self.g[both], self.powers, self.budget, limits, variance)


AnyNetwork = Network | NetworkBatch


@dataclass(frozen=True)
class Outcome:
    """What the destination reports back to an algorithm about the gains that it last returned.

    Attributes:
        measured_sinr_db: The SINR of that burst in dB. It is None if the burst failed, or was too
            weak to measure.

    Example:
        >>> Outcome(measured_sinr_db=12.5).measured_sinr_db
        12.5
    """

    measured_sinr_db: float | None


def from_db(level_db: float) -> float:
    """Convert a power in dB to a linear one."""
    return float(10 ** (level_db / 10))


def source_powers(snr_db: float, inr_db: float, sources: int) -> Real:
    """Return the linear powers (K,): P_1 from the SNR, and every other P_k from the INR."""
    return np.array([from_db(snr_db)] + [from_db(inr_db)] * (sources - 1))


def relay_limits(power_dbw: float | tuple[float, ...] | None, relays: int) -> Real | None:
    """Return the relays' linear power limits (M,), from one level for all or a level for each."""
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


def received_power(network: AnyNetwork) -> Real:
    """Return the power that each relay receives, D_m = Σ_k |f_mk|² P_k + 1. Shape (..., M)."""
    received: Real = np.abs(network.F) ** 2 @ network.powers + 1
    return received


def relay_powers(network: AnyNetwork, gains: Complex) -> Real:
    """Return the power that each relay transmits, |a_m|² D_m. Shape (..., M)."""
    powers: Real = np.abs(gains) ** 2 * received_power(network)
    return powers


def total_power(network: Network, gains: Complex) -> float:
    """Return the power that all relays together transmit with these gains (M,)."""
    return float(relay_powers(network, gains).sum())


def load(network: Network, gains: Complex) -> float:
    """Return the power of these gains as a share of the tightest limit. Above 1 is too much."""
    return float(load_of(network, relay_powers(network, gains)))


def load_of(network: AnyNetwork, powers: Real) -> Real:
    """Return the `load` (...) from the powers (..., M) that the relays transmit."""
    worst: Real = np.add.reduce(powers, axis=-1) / network.budget
    if network.limits is None:
        return worst
    # A silent relay is within its limit, even if that is 0.
    shares = powers / np.where(powers > 0, network.limits, 1)
    tightest: Real = np.maximum(worst, np.maximum.reduce(shares, axis=-1))
    return tightest


def scaled_into_limits(network: AnyNetwork, gains: Complex) -> Complex:
    """Scale gains (..., M) down by one factor, if they exceed the budget or a relay's limit."""
    excess = np.maximum(load_of(network, relay_powers(network, gains)), 1)
    scaled: Complex = gains / np.sqrt(excess)[..., None]
    return scaled


def arrivals(network: Network, gains: Complex) -> tuple[Complex, float]:
    """Return what arrives at the destination of one network, as `batch_arrivals` does."""
    amplitudes, noise = batch_arrivals(network, gains)
    return amplitudes, float(noise)


def batch_arrivals(network: AnyNetwork, gains: Complex) -> tuple[Complex, Real]:
    """Return each source's amplitude at the destination (..., K), and the noise power there (...).

    They are √P_k Σ_m g_m a_m f_mk and Σ_m |g_m a_m|² + 1.
    """
    forwarded = network.g * gains
    amplitudes = (forwarded[..., None, :] @ network.F)[..., 0, :] * np.sqrt(network.powers)
    return amplitudes, np.vecdot(forwarded, forwarded).real + 1


def sinr(network: Network, gains: Complex) -> float:
    """Return the linear SINR at the destination, S_1 / (Σ_{k>1} S_k + Σ_m |g_m a_m|² + 1).

    S_k is the power that arrives from source k.
    """
    return float(sinr_of(*arrivals(network, gains)))


def sinr_of(amplitudes: Complex, noise: Real | float) -> Real:
    """Return the linear SINR (...) from the amplitudes (..., K) and noise (...) that arrive."""
    powers = np.abs(amplitudes) ** 2
    ratio: Real = powers[..., 0] / (powers[..., 1:].sum(axis=-1) + noise)
    return ratio


def sinr_db(network: Network, gains: Complex) -> float | None:
    """Return the SINR in dB, or None when nothing of the wanted source arrives."""
    ratio = sinr(network, gains)
    return 10 * math.log10(ratio) if ratio > 0 else None
