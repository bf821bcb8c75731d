"""`max-sinr`, the gains with the highest SINR within the power limits, and `robust-max-sinr`.

Relay m of M receives the power D_m through the channels f_mk from K sources of power P_k, of which
the first is wanted. It applies the gain a_m, and reaches the destination through g_m. All relays
share the power budget P_T, and noise has power 1. With u_m = a_m √D_m, relay m sends |u_m|², and

    SINR = |bᴴu|² / (uᴴ (B Bᴴ + diag(n)) u + 1)

where b and the columns of B are the conjugates of the wanted and the interfering paths,
√P_k g_m f_mk / √D_m, and n_m = |g_m|² / D_m. At the optimum some limit is met exactly, so the 1
can be written as a sum, with weights μ, of the shares of each limit that are used. That leaves a
Rayleigh quotient, whose maximum is at

    u ∝ A⁻¹ b,   A = B Bᴴ + diag(n + μ_0 / P_T + μ_m / p_m),   μ ≥ 0,   Σ μ = 1

Without limits p_m on single relays, μ_0 = 1. With them, every μ gives an upper bound bᴴA⁻¹b on the
SINR, and the least of these bounds is reached. Its logarithm is convex in μ.

`robust-max-sinr` is for paths that were estimated with independent errors of variance σ²_mk. On
average, the errors let Σ_m |a_m|² Σ_{k>1} P_k σ²_mk more interference through, wherever the nulls
are steered. That has the form of forwarded noise, so it is added to n_m and the rest is the same.
"""

import math
from dataclasses import dataclass

import numpy as np

from nodes.errors import RunError
from testbed.beamforming.model import AnyNetwork, Complex, Real, load_of

# The relative distance to the proven bound at which the search stops, and the most that it accepts
# when rounding keeps it from getting there.
_GAP = 1e-10
_WORST_GAP = 1e-5
_MAX_STEPS = 200
_MAX_HALVINGS = 30
_TINY = 1e-300


def max_sinr(network: AnyNetwork, received: Real, variance: Real | None = None) -> Complex:
    """Return the gains (..., M), given the power (..., M) that each relay receives.

    With the paths' error `variance` (..., M, K), they are the robust gains. The cost is linear in
    M, except in a network where a relay's own limit binds, which needs a search of its own.
    """
    budget, limits = network.budget, network.limits
    scale = received**-0.5
    scaled_g = network.g * scale
    if limits is not None:
        scaled_g = scaled_g * (limits > 0)
    noise = np.abs(scaled_g) ** 2
    if variance is not None:
        # An infinite variance says that nothing is known about a path. An interferer's may then
        # carry all that the relay sends, and a relay with such a wanted path stays off.
        unknown = np.isinf(variance)
        leaking = np.where(unknown, 0, variance)[..., 1:] @ network.powers[1:] / received
        noise = noise + leaking + np.abs(network.g) ** 2 * unknown[..., 1:].any(axis=-1)
        scaled_g = scaled_g * ~unknown[..., 0]
    paths = np.conj(network.F * scaled_g[..., None] * np.sqrt(network.powers))
    # Only the direction of b matters, and at a size of 1 its square cannot underflow. Adding _TINY
    # changes no other number, and gives zero gains where nothing of the wanted source arrives.
    wanted = paths[..., 0]
    wanted /= np.maximum.reduce(np.abs(wanted), axis=-1, keepdims=True) + _TINY
    outputs = _Inverse(paths, noise + 1 / budget).direction
    outputs *= np.sqrt(budget / (np.vecdot(outputs, outputs).real + _TINY * budget))[..., None]
    if limits is not None:
        over = np.logical_or.reduce(np.abs(outputs) ** 2 > limits, axis=-1)
        for index in map(tuple, np.argwhere(over)):  # a single network's index is ()
            used = scaled_g[index] != 0
            found = np.zeros_like(outputs[index])
            found[used] = _limited(paths[index][used], noise[index][used], budget, limits[used])
            outputs[index] = found / math.sqrt(load_of(network, np.abs(found) ** 2))
    return outputs * scale


class _Inverse:
    """A⁻¹b and bᴴA⁻¹b for A = B Bᴴ + diag(d), where `paths` (..., M, K) is [b, B].

    Woodbury's identity would subtract nearly equal numbers when the interferers are strong. The
    singular vectors of B/√d split b into a part that they shrink and a part that they leave.
    """

    def __init__(self, paths: Complex, diagonal: Real) -> None:
        self._root = diagonal**-0.5
        white = paths * self._root[..., None]
        self._basis, strengths, _ = np.linalg.svd(white[..., 1:], full_matrices=False)
        self._shrink = 1 / (1 + strengths**2)
        adjoint, wanted = self._basis.conj().mT, white[..., :1]
        self._inside = adjoint @ wanted
        self._outside = wanted - self._basis @ self._inside
        self._outside -= self._basis @ (adjoint @ self._outside)  # what rounding left of the inside
        kept = self._outside + self._basis @ (self._shrink[..., None] * self._inside)
        self.direction: Complex = kept[..., 0] * self._root
        # A relay that hears or reaches nothing stays off, whatever the rounding.
        self.direction *= np.logical_or.reduce(paths, axis=-1)

    def bound(self) -> float:
        """Return bᴴA⁻¹b of a single network."""
        outside = np.vdot(self._outside, self._outside).real
        return float(outside + self._shrink @ np.abs(self._inside[:, 0]) ** 2)

    def curvature(self) -> Real:
        """Return the second derivatives of a single network's bound in d. Shape (M, M)."""
        white = self.direction * self._root
        mixed = self._basis * white.conj()[:, None]
        lost = ((mixed * (1 - self._shrink)) @ mixed.conj().T).real
        curvature: Real = 2 * (np.diag(np.abs(white) ** 2) - lost)
        return curvature


@dataclass(frozen=True)
class _Dual:
    """The upper bound on the SINR, as a function of the limits' multipliers μ."""

    paths: Complex
    noise: Real
    shares: Real  # (M + 1, M): row i turns the relays' powers into the load on limit i

    def at(self, mu: Real) -> _Inverse:
        return _Inverse(self.paths, self.noise + mu @ self.shares)

    def descend(self, mu: Real, bound: float, step: Real, barrier: float, fall: float) -> Real:
        """Follow `step` until log(bound) - barrier Σ log μ has fallen by a part of `fall`."""
        length = _inside(mu, step)
        for _ in range(_MAX_HALVINGS):
            trial = mu + length * step
            if length * fall < 1e-12:  # too small a fall to see in floating point
                break
            change = math.log(self.at(trial).bound() / bound)
            if change - barrier * np.log(trial / mu).sum() <= -0.01 * length * fall:
                break
            length /= 2
        return trial / float(trial.sum())


def _limited(paths: Complex, noise: Real, budget: float, limits: Real) -> Complex:
    """Minimise the bound over μ by a primal-dual interior-point method, and return A⁻¹b there."""
    dual = _Dual(paths, noise, np.vstack([np.full(len(limits), 1 / budget), np.diag(1 / limits)]))
    count = len(dual.shares)
    mu = np.full(count, 1 / count)
    barrier = 0.1 / count
    slack = barrier / mu
    system = np.zeros((count + 1, count + 1))
    best, best_gap = paths[:, 0], math.inf
    for _ in range(_MAX_STEPS):
        here = dual.at(mu)
        bound = here.bound()
        loads = dual.shares @ np.abs(here.direction) ** 2 / bound  # minus the gradient
        # Scaled to its tightest limit, this direction's SINR is exactly bound / (1 + gap).
        gap = float(loads.max() - mu @ loads)
        if gap < best_gap:
            best, best_gap = here.direction, gap
        if gap < _GAP:
            break
        # The barrier's own minimum has a gap below count · barrier. Lower it once that is near.
        if gap < 2 * count * barrier:
            barrier = 0.05 * gap / count
        hessian = dual.shares @ here.curvature() @ dual.shares.T / bound
        hessian += np.diag(slack / mu) - np.outer(loads, loads)
        push = loads - mu @ loads + barrier / mu
        # Newton's step within Σ μ = 1, in units of μ, whose entries span many decades.
        system[:-1, :-1] = hessian * np.outer(mu, mu)
        system[:-1, -1] = system[-1, :-1] = mu
        step = mu * np.linalg.solve(system, np.append(mu * push, 0))[:-1]
        slack_step = (barrier - slack * step) / mu - slack
        slack = slack + _inside(slack, slack_step) * slack_step
        mu = dual.descend(mu, bound, step, barrier, float(push @ step))
    if not best_gap < _WORST_GAP:
        raise RunError(
            f"the search ended {best_gap:.1e} short of the bound. "
            "Bring the channels and the power limits closer to the noise level."
        )
    return best


def _inside(values: Real, step: Real) -> float:
    """Return the longest part of the step, at most all, that keeps every value well above 0."""
    return 0.99 / max(float((-step / values).max()), 0.99)
