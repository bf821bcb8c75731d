"""Equations 14 to 16 as the paper prints them. They do not converge, and are kept for study."""

from collections.abc import Iterator

import numpy as np

from testbed.beamforming.graph import Graph
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Complex
from testbed.beamforming.options import Consensus


def listening(graph: Graph, settings: Consensus) -> Graph:
    """Whom each relay hears. On the paper's ring, that is only the next one."""
    if settings.edges is None and settings.topology == "ring" and len(graph) > 1:
        return tuple(((relay + 1) % len(graph),) for relay in range(len(graph)))
    return graph


def iterate(mmse: Mmse, heard: Graph, settings: Consensus) -> Iterator[Complex]:
    """Each relay's own weight w_m (M,) after each iteration, whatever power that takes.

    Row m of every array is relay m's state. It starts from ones, as in the paper's tables.
    """
    relays, g = len(heard), mmse.network.g
    laplacian = np.diag([float(len(others)) for others in heard])
    for relay, others in enumerate(heard):
        laplacian[relay, list(others)] = -1
    sizes = np.ones((relays, relays))  # u_m: the magnitudes in relay m's copy of all the weights
    multipliers = np.ones(relays)
    tau = laplacian.diagonal()[:, None] * sizes  # only the sum over neighbours is ever used
    for _ in range(settings.iterations):
        overspent = (sizes * sizes).sum(axis=1) - mmse.network.budget
        multipliers = np.abs(multipliers + settings.step_lambda * overspent)  # (15)
        tau += settings.step_tau * (laplacian @ sizes)  # (16)
        weights = g.conj() / (multipliers + mmse.gain**2) * (mmse.target - tau.diagonal() / 2)
        sizes = np.abs(tau / (2 * multipliers[:, None]))  # (14), for t ≠ m
        np.fill_diagonal(sizes, np.abs(weights))  # (14), for t = m
        yield weights
