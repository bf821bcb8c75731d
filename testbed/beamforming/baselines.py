"""Two rules that need no optimisation. Both match phases, and spend all the power they may."""

import numpy as np

from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Complex, Real


def best_single(mmse: Mmse) -> tuple[int, Complex]:
    """The relay that gives the highest SINR alone, and the gains (M,)."""
    alone = np.diag(_amplitudes(mmse, mmse.network.budget))
    best = int(np.argmax(mmse.sinr(alone)))
    return best, mmse.matched(alone[best])


def equal_power(mmse: Mmse) -> Complex:
    """The relays that carry the wanted source share the budget evenly, each up to its limit."""
    carrying = max(int(np.count_nonzero(mmse.target)), 1)
    return mmse.matched(_amplitudes(mmse, mmse.network.budget / carrying))


def _amplitudes(mmse: Mmse, power: float) -> Real:
    limits = mmse.network.limits
    allowed = power if limits is None else np.minimum(limits, power)
    amplitudes: Real = np.sqrt(allowed) * (mmse.target > 0)
    return amplitudes
