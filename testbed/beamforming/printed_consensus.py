"""`consensus-printed`: equations 14 to 16 as Ruan and de Lamare (arXiv 1707.00953) print them.

They do not converge to the MMSE weights, and are kept so that this can be studied. Each relay
holds a copy of all the weights, a multiplier λ for the power budget, and multipliers τ that pull
its copy towards its neighbours'. `mmse.py` defines the weight w_m of relay m of M, its channel g_m
to the destination, and its `target` c_m.
"""

from collections.abc import Iterator

import numpy as np

from testbed.beamforming.graph import Graph
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Complex
from testbed.beamforming.options import Consensus


def listening(graph: Graph, settings: Consensus) -> Graph:
    """Return whom each relay hears. On the paper's ring, that is only the next one."""
    if settings.edges is None and settings.topology == "ring" and len(graph) > 1:
        return tuple(((relay + 1) % len(graph),) for relay in range(len(graph)))
    return graph


def iterate(mmse: Mmse, heard: Graph, settings: Consensus) -> Iterator[Complex]:
    """Yield each relay's own weight w_m (..., M) after each iteration, whatever power that takes.

    Row m of every array is relay m's state. It starts from ones, as in the paper's tables.
    """
    relays, g = len(heard), mmse.network.g
    laplacian = np.diag([float(len(others)) for others in heard])
    for relay, others in enumerate(heard):
        laplacian[relay, list(others)] = -1
    # u_m: the magnitudes in relay m's copy of all the weights
    sizes = np.ones((*g.shape, relays))
    multipliers = np.ones(g.shape)
    tau = laplacian.diagonal()[:, None] * sizes  # only the sum over neighbours is ever used
    # Views of each relay's entries about itself
    own_tau, own_sizes = (np.einsum("...mm->...m", square) for square in (tau, sizes))
    conjugate, gain_squared = g.conj(), mmse.gain**2
    for _ in range(settings.iterations):
        overspent = (sizes * sizes).sum(axis=-1) - mmse.network.budget
        multipliers = np.abs(multipliers + settings.step_lambda * overspent)  # (15)
        tau += settings.step_tau * (laplacian @ sizes)  # (16)
        weights = conjugate / (multipliers + gain_squared) * (mmse.target - own_tau / 2)
        np.abs(tau / (2 * multipliers[..., None]), out=sizes)  # (14), the other relays' weights
        own_sizes[...] = np.abs(weights)  # (14), its own weight
        yield weights
