"""Two baselines that need no optimisation: the best single relay, and equal power for all.

Both bring the wanted source's paths into phase, and spend all the power that they may. Arrays are
(..., M) for M relays. `mmse.target` is above 0 for a relay that hears the wanted source and reaches
the destination.
"""

import numpy as np

from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import AnyNetwork, Complex, Mask, Real


def best_single(mmse: Mmse) -> tuple[Mask, Complex]:
    """Select the relay with the highest SINR alone. Return its mask and the gains, (..., M)."""
    carrying = mmse.target > 0
    amplitudes = _amplitudes(mmse.network, mmse.network.budget, carrying)
    relays = carrying.shape[-1]
    alone = mmse.sinr(amplitudes[..., None] * np.eye(relays))
    chosen = np.arange(relays) == alone.argmax(axis=-1, keepdims=True)
    return chosen, mmse.matched(amplitudes * chosen)


def equal_power(mmse: Mmse) -> Complex:
    """Share the budget among the relays that carry the wanted source. Return the gains (..., M)."""
    return mmse.matched(equal_shares(mmse.network, mmse.target > 0))


def equal_shares(network: AnyNetwork, sending: Mask) -> Real:
    """Return the RMS output (..., M) that gives each sending relay an equal share of the budget.

    A relay's own limit caps its share, and the rest of that share is not handed on.
    """
    count = np.maximum(np.add.reduce(sending, axis=-1, keepdims=True, dtype=np.float64), 1.0)
    return _amplitudes(network, network.budget / count, sending)


def _amplitudes(network: AnyNetwork, power: Real | float, sending: Mask) -> Real:
    allowed = power if network.limits is None else np.minimum(network.limits, power)
    amplitudes: Real = np.sqrt(allowed) * sending
    return amplitudes
