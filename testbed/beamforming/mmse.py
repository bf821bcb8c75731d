"""The MMSE weights of equations 8, 9 and 11, solved directly and for many subsets at once.

    c_m = |f_m1| P_1 / √D_m
    w_m = conj(g_m) c_m / (λ + |g_m|²)
    a_m = w_m exp(-j∠f_m1) / √D_m

Relay m transmits |w_m|², and λ ≥ 0 is the least that keeps the sum within the budget. The cost
is a sum over the relays, so a relay's own limit only caps its |w_m|: λ is then solved for the
others, with what is left of the budget.

A batch of S subsets is a mask of shape (M, S). The long axis comes last, where numpy is fast.
"""

import functools

import numpy as np

from testbed.beamforming.model import Complex, Mask, Network, Real, received_power

# Newton's method doubles its digits, so the step taken from this excess ends within rounding.
SETTLED = 1e-7
MAX_NEWTON_STEPS = 200
# A weaker link counts as dead. At λ = 0 the slope divides by |g|⁶, which must not overflow.
_DEAD_GAIN = 1e-40
_TINY = np.finfo(float).tiny


class Mmse:
    """One network's terms of equation 11, each of shape (M,)."""

    def __init__(self, network: Network) -> None:
        self.network = network
        wanted = network.F[:, 0]
        gain = np.abs(network.g)
        alive = gain > _DEAD_GAIN
        self._scale: Real = received_power(network) ** -0.5
        self._phase: Complex = np.exp(-1j * np.angle(wanted))
        self.gain: Real = np.where(alive, gain, 1.0)  # |g_m|
        self.target: Real = np.abs(wanted) * network.powers[0] * self._scale * alive  # c_m

    def gains(self, weights: Complex) -> Complex:
        """a_m from w_m."""
        return weights * self._phase * self._scale

    def matched(self, amplitudes: Real) -> Complex:
        """a_m from |w_m|, with the phase that makes the wanted source's paths add up."""
        return self.gains(amplitudes * np.exp(-1j * np.angle(self.network.g)))

    def amplitudes(self, subsets: Mask) -> Real:
        """|w_m| for each subset. Shape (M, S)."""
        budget, limits = self.network.budget, self.network.limits
        amplitudes = self._spend(subsets, budget)
        if limits is None:
            return amplitudes
        # Capping a relay frees power, so the others only grow: once capped, it stays capped.
        caps = np.sqrt(limits)[:, None]
        capped = np.zeros_like(subsets)
        while (over := amplitudes > caps).any():
            capped |= over
            changed = over.any(axis=0)
            fixed = capped[:, changed]
            left = np.maximum(budget - limits @ fixed, budget * np.finfo(float).eps)
            free = self._spend(subsets[:, changed] & ~fixed, left)
            amplitudes[:, changed] = np.where(fixed, caps, free)
        return amplitudes

    def _spend(self, subsets: Mask, budget: Real | float) -> Real:
        """Newton's method on 1/√power(λ). That is concave, so from 0 it never passes the root."""
        pull = self.gain * self.target
        pull2 = pull * pull
        members = subsets.astype(np.float64)
        shifted = (self.gain * self.gain)[:, None]  # λ + |g_m|²
        for _ in range(MAX_NEWTON_STEPS):
            share = members / shifted
            squared = share * share
            power = pull2 @ squared
            excess = np.sqrt(power / budget) - 1
            worst = excess.max()
            if not worst > 0:
                break
            slope = pull2 @ (squared * share)
            shifted = shifted + np.maximum(excess, 0) * power / (slope + _TINY)
            if worst < SETTLED:
                share = members / shifted
                break
        amplitudes: Real = share * pull[:, None]
        return amplitudes

    @functools.cached_property
    def _arrivals(self) -> tuple[Real, Real]:
        """What |w_m| = 1 brings to the destination: amplitudes (2K, M), and noise power (M,).

        The rows are the real and imaginary parts of each source in turn, as real products are fast.
        """
        reach = self.gain * self._scale
        paths = self.network.F * (self._phase * reach)[:, None] * np.sqrt(self.network.powers)
        return np.ascontiguousarray(paths, np.complex128).view(np.float64).T, reach * reach

    def sinr(self, amplitudes: Real) -> Real:
        """The destination's SINR for each column of |w_m|, with matched phases. Shape (S,)."""
        paths, forwarded_noise = self._arrivals
        arriving = (paths @ amplitudes) ** 2
        noise = forwarded_noise @ (amplitudes * amplitudes) + 1
        ratio: Real = arriving[0] / (arriving[2:].sum(axis=0) + noise)
        return ratio

    def relay_errors(self, amplitudes: Real) -> Real:
        """E|s_1 - g_m w_m s̃_m|², each relay's own term of equation 9. Shape (M, S)."""
        delivered = self.gain[:, None] * amplitudes
        errors: Real = self.network.powers[0] + delivered * (delivered - 2 * self.target[:, None])
        return errors
