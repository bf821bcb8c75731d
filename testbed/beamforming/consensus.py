"""The controller's own version of the consensus, with every relay's step in one process.

The M relays exchange messages with their neighbours to agree on λ, the power budget's multiplier.
From λ each finds the size |w_m| of its MMSE weight, which `mmse.py` defines. `nodes.consensus.step`
has the method. Here the first relay leads, λ starts from 0, and messages arrive in the order sent.
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from nodes.consensus.step import Leader, Relay
from testbed.beamforming.graph import Graph
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Mask, Real


def agree(mmse: Mmse, graph: Graph, selected: Mask) -> tuple[Real, int]:
    """Each relay's |w_m| (M,), and the number of messages that it took."""
    leader, relays = _relays(mmse, graph, selected)
    exchanges = sum(1 for _ in _deliver(leader, relays, mmse.network.budget))
    return _held(relays), exchanges


def history(mmse: Mmse, graph: Graph) -> Real:
    """What `agree` does with all relays selected: row n holds every |w_m| after n messages."""
    leader, relays = _relays(mmse, graph, np.ones(len(graph), dtype=bool))
    rows = [_held(relays) for _ in _deliver(leader, relays, mmse.network.budget)]
    return np.array([*rows, _held(relays)])


def _relays(mmse: Mmse, graph: Graph, selected: Mask) -> tuple[Leader, list[Relay]]:
    limits = mmse.network.limits
    first, *others = zip(
        mmse.gain.tolist(),
        (mmse.target * selected).tolist(),
        [math.inf] * len(graph) if limits is None else limits.tolist(),
        graph,
        strict=True,
    )
    leader = Leader(*first)
    return leader, [leader, *(Relay(*own) for own in others)]


def _deliver(leader: Leader, relays: list[Relay], budget: float) -> Iterator[None]:
    """Carry the messages in the order sent, pausing before each."""
    pending = deque([(0, leader.start(budget))])
    while pending:
        sender, outbox = pending.popleft()
        for receiver, message in outbox:
            yield
            pending.append((receiver, relays[receiver].receive(sender, message)))


def _held(relays: list[Relay]) -> Real:
    return np.array([relay.amplitude for relay in relays])
