"""`max-sinr`: the gains that no other gains within the power limits can beat.

With u_m = a_m √D_m, relay m transmits |u_m|², and

    SINR = |bᴴu|² / (uᴴ (B Bᴴ + diag(n)) u + 1)

where b and the columns of B are the conjugates of the wanted and the interfering paths,
√P_k g_m f_mk / √D_m, and n_m = |g_m|² / D_m. At the optimum some limit is met exactly, so the 1
can be written as a weighted sum of the limits' loads. That leaves a Rayleigh quotient:

    u ∝ A⁻¹ b,   A = B Bᴴ + diag(n + μ_0 / P_T + μ_m / p_m),   μ ≥ 0,   Σ μ = 1

Without limits p_m on single relays, μ_0 = 1. With them, every μ gives an upper bound bᴴA⁻¹b on the
SINR, and the least of these bounds is reached. Its logarithm is convex in μ.
"""

import math
from dataclasses import dataclass

import numpy as np

from nodes.errors import RunError
from testbed.beamforming.model import Complex, Network, Real, load, received_power

# The relative distance to the proven bound at which the search stops, and the most that it accepts
# when rounding keeps it from getting there.
_GAP = 1e-10
_WORST_GAP = 1e-5
_MAX_STEPS = 200
_MAX_HALVINGS = 30


def max_sinr(network: Network) -> Complex:
    """The gains, of shape (M,). Without limits on single relays, the cost is linear in M."""
    scale = received_power(network) ** -0.5
    reach = network.g * scale
    if network.limits is not None:
        reach = reach * (network.limits > 0)
    paths = np.conj(network.F * reach[:, None] * np.sqrt(network.powers))
    size = np.abs(paths[:, 0]).max()
    if size == 0:
        return np.zeros(len(reach), dtype=np.complex128)
    paths[:, 0] /= size
    noise = np.abs(reach) ** 2
    direction = _Inverse(paths, noise + 1 / network.budget).direction
    direction *= math.sqrt(network.budget) / np.linalg.norm(direction)
    if network.limits is None or (np.abs(direction) ** 2 <= network.limits).all():
        return direction * scale
    used = reach != 0
    direction = np.zeros_like(direction)
    direction[used] = _limited(paths[used], noise[used], network.budget, network.limits[used])
    gains: Complex = direction * scale
    return gains / math.sqrt(load(network, gains))


class _Inverse:
    """A⁻¹b and bᴴA⁻¹b for A = B Bᴴ + diag(d), where `paths` is [b, B].

    Woodbury's identity would subtract nearly equal numbers when the interferers are strong. The
    singular vectors of B/√d split b into a part that they shrink and a part that they leave.
    """

    def __init__(self, paths: Complex, diagonal: Real) -> None:
        self._root = diagonal**-0.5
        white = paths * self._root[:, None]
        self._basis, strengths, _ = np.linalg.svd(white[:, 1:], full_matrices=False)
        self._shrink = 1 / (1 + strengths**2)
        adjoint = self._basis.conj().T
        inside = adjoint @ white[:, 0]
        outside = white[:, 0] - self._basis @ inside
        outside -= self._basis @ (adjoint @ outside)  # what rounding left of the inside
        self.direction: Complex = (outside + self._basis @ (self._shrink * inside)) * self._root
        # A relay that hears or reaches nothing stays off, whatever the rounding.
        self.direction *= paths.any(axis=1)
        self.bound = float(np.vdot(outside, outside).real + self._shrink @ np.abs(inside) ** 2)

    def curvature(self) -> Real:
        """The second derivatives of the bound with respect to d. Shape (M, M)."""
        white = self.direction * self._root
        mixed = self._basis * white.conj()[:, None]
        lost = ((mixed * (1 - self._shrink)) @ mixed.conj().T).real
        curvature: Real = 2 * (np.diag(np.abs(white) ** 2) - lost)
        return curvature


@dataclass(frozen=True)
class _Dual:
    """The bound as a function of μ."""

    paths: Complex
    noise: Real
    shares: Real  # (M + 1, M): row i turns the relays' powers into the load on limit i

    def at(self, mu: Real) -> _Inverse:
        return _Inverse(self.paths, self.noise + mu @ self.shares)

    def descend(self, mu: Real, here: _Inverse, step: Real, barrier: float, fall: float) -> Real:
        """Follow `step` until log(bound) - barrier Σ log μ has fallen by a part of `fall`."""
        length = _inside(mu, step)
        for _ in range(_MAX_HALVINGS):
            trial = mu + length * step
            if length * fall < 1e-12:  # too small a fall to see in floating point
                break
            change = math.log(self.at(trial).bound / here.bound)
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
    best, best_gap = paths[:, 0], math.inf
    for _ in range(_MAX_STEPS):
        here = dual.at(mu)
        loads = dual.shares @ np.abs(here.direction) ** 2 / here.bound  # minus the gradient
        # Scaled to its tightest limit, this direction's SINR is exactly bound / (1 + gap).
        gap = float(loads.max() - mu @ loads)
        if gap < best_gap:
            best, best_gap = here.direction, gap
        if gap < _GAP:
            break
        # The barrier's own minimum has a gap below count · barrier. Lower it once that is near.
        if gap < 2 * count * barrier:
            barrier = 0.05 * gap / count
        hessian = dual.shares @ here.curvature() @ dual.shares.T / here.bound
        hessian += np.diag(slack / mu) - np.outer(loads, loads)
        push = loads - mu @ loads + barrier / mu
        # Newton's step within Σ μ = 1, in units of μ, whose entries span many decades.
        system = np.block([[hessian * np.outer(mu, mu), mu[:, None]], [mu, np.zeros(1)]])
        step = mu * np.linalg.solve(system, np.append(mu * push, 0))[:-1]
        slack_step = (barrier - slack * step) / mu - slack
        slack = slack + _inside(slack, slack_step) * slack_step
        mu = dual.descend(mu, here, step, barrier, float(push @ step))
    if not best_gap < _WORST_GAP:
        raise RunError(
            f"the search ended {best_gap:.1e} short of the bound. "
            "Bring the channels and the power limits closer to the noise level."
        )
    return best


def _inside(values: Real, step: Real) -> float:
    """The longest part of the step, at most all of it, that keeps every value well above 0."""
    return 0.99 / max(float((-step / values).max()), 0.99)
