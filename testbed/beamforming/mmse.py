"""The MMSE weights of equations 8, 9 and 11, solved directly and for many subsets at once.

    c_m = |f_m1| P_1 / √D_m
    w_m = conj(g_m) c_m / (λ + |g_m|²)
    a_m = w_m exp(-j∠f_m1) / √D_m

Relay m hears the wanted source, of power P_1, through f_m1, and receives the power D_m in all. It
reaches the destination through g_m, and a_m is the gain that it applies to its samples.

The equation numbers are Ruan and de Lamare's (arXiv 1707.00953). The weight w_m multiplies s̃_m, the
relay's estimate of the wanted signal s_1 scaled to a power of 1, and c_m is their correlation.

A relay transmits |w_m|². The power budget's multiplier λ ≥ 0 is the least that keeps the sum within
the budget. The cost is a sum over the relays, so a relay's own limit only caps its |w_m|: λ is then
solved for the others, with what is left of the budget.

S subsets of M relays are a mask of shape (M, S), or (..., M, S) if each network of a batch has
its own. The long axis comes last, where numpy is fast.
"""

import numpy as np
from numpy.typing import NDArray

from nodes.consensus.step import DEAD_GAIN, MAX_NEWTON_STEPS, SETTLED
from testbed.beamforming.model import AnyNetwork, Complex, Mask, Real, received_power

# Arrays, because numpy takes longer to convert a Python number than to add a few elements.
_ZERO, _ONE, _TINY = np.array(0.0), np.array(1.0), np.array(np.finfo(float).tiny)


class Mmse:
    """The terms of equation 11 for one network or a batch, each of shape (..., M).

    A caller that has the relays' `received_power` may pass it, to save computing it again.
    """

    def __init__(self, network: AnyNetwork, received: Real | None = None) -> None:
        self.network = network
        wanted = network.F[..., 0]
        gain = np.abs(network.g)
        alive = gain > DEAD_GAIN
        self._scale: Real = (received_power(network) if received is None else received) ** -0.5
        self._phase = _undo_phase(wanted)
        self.gain: Real = np.where(alive, gain, _ONE)  # |g_m|
        self.target: Real = np.abs(wanted) * network.powers[0] * self._scale * alive  # c_m
        numerator = self.gain * self.target
        self._weight_numerator, self._numerator_squared = (
            numerator[..., None],
            (numerator * numerator)[..., None, :],
        )
        self._gain_squared = (self.gain * self.gain)[..., None]
        self._arrivals: tuple[Real, Real] | None = None

    def gains(self, weights: Complex) -> Complex:
        """Turn the weights w_m into the gains a_m."""
        return weights * self._phase * self._scale

    def matched(self, amplitudes: Real) -> Complex:
        """Turn |w_m| into the gains a_m whose phases make the wanted source's paths add up."""
        return self.gains(amplitudes * _undo_phase(self.network.g))

    def amplitudes(self, subsets: Mask) -> Real:
        """Return |w_m| for each subset, which is 0 outside it. Shape (..., M, S)."""
        return self.solve(subsets)[0]

    def solve(self, subsets: Mask) -> tuple[Real, Real]:
        """Return `amplitudes`, and λ + |g_m|² of all relays in a shape that broadcasts to it."""
        budget, limits = self.network.budget, self.network.limits
        amplitudes, denominator = self._spend(subsets, np.array(budget))
        if limits is None:
            return amplitudes, denominator
        # Capping a relay frees power, so the others only grow: once capped, it stays capped.
        caps = np.sqrt(limits)[:, None]
        capped = np.zeros(amplitudes.shape, dtype=bool)
        denominator = denominator + capped  # in its full shape
        while len(changed := _columns_with_any(over := amplitudes > caps)):
            capped |= over
            fixed = capped[..., changed]
            left = np.maximum(budget - limits @ fixed, budget * np.finfo(float).eps)
            free, denominator[..., changed] = self._spend(
                subsets[..., changed] & ~fixed, left[..., None, :]
            )
            amplitudes[..., changed] = np.where(fixed, caps, free)
        return amplitudes, denominator

    def _spend(self, subsets: Mask, budget: Real) -> tuple[Real, Real]:
        """Find λ without the relays' own limits, by Newton's method on 1/√power(λ).

        That function is concave, so from λ = 0 the method never passes the root.
        """
        members = subsets.astype(np.float64)
        denominator = self._gain_squared  # λ + |g_m|²
        for _ in range(MAX_NEWTON_STEPS):
            share = members / denominator
            squared = share * share
            power = self._numerator_squared @ squared
            excess = np.sqrt(power / budget) - _ONE
            worst = excess.item(excess.argmax())  # three times as quick as max() on few elements
            if not worst > 0:
                break
            squared *= share
            slope = self._numerator_squared @ squared
            denominator = denominator + np.maximum(excess, _ZERO) * power / (slope + _TINY)
            if worst < SETTLED:
                share = members / denominator
                break
        return share * self._weight_numerator, denominator

    def arrivals(self) -> tuple[Real, Real]:
        """Return what |w_m| = 1 brings to the destination, with matched phases.

        These are each source's amplitude (..., 2K, M), and the forwarded noise power (..., 1, M).
        The rows are the real and imaginary parts of each source in turn, as real products are fast.
        """
        if self._arrivals is None:
            scaled_g = self.gain * self._scale
            paths = (
                self.network.F * (self._phase * scaled_g)[..., None] * np.sqrt(self.network.powers)
            )
            parts = np.ascontiguousarray(paths, np.complex128).view(np.float64)
            self._arrivals = parts.mT, (scaled_g * scaled_g)[..., None, :]
        return self._arrivals

    def sinr(self, amplitudes: Real) -> Real:
        """Return the linear SINR for each column of |w_m|, with matched phases. Shape (..., S)."""
        paths, forwarded_noise = self.arrivals()
        arriving = paths @ amplitudes
        arriving *= arriving
        noise = (forwarded_noise @ (amplitudes * amplitudes))[..., 0, :] + _ONE
        ratio: Real = arriving[..., 0, :] / (np.add.reduce(arriving[..., 2:, :], axis=-2) + noise)
        return ratio

    def relay_errors(self, amplitudes: Real) -> Real:
        """Return E|s_1 - g_m w_m s̃_m|², each relay's own term of equation 9. Shape (..., M, S)."""
        delivered = self.gain[..., None] * amplitudes
        excess = delivered * (delivered - 2 * self.target[..., None])
        errors: Real = self.network.powers[0] + excess
        return errors


def _undo_phase(channels: Complex) -> Complex:
    """Return exp(-j∠channels)."""
    turns: Complex = np.exp(-1j * np.arctan2(channels.imag, channels.real))
    return turns


def _columns_with_any(mask: Mask) -> NDArray[np.intp]:
    """Return the positions along the last axis at which anything is true."""
    columns: Mask = np.logical_or.reduce(mask.reshape(-1, mask.shape[-1]))
    return columns.nonzero()[0]
