"""The MMSE weights by messages between neighbours. No relay learns another's channels as such.

Equation 11 gives each relay its weight from its own channels and one shared number, λ. The relays
agree on it in waves. The first relay sends out a `Proposal`, `Sums` flow back, and it takes one
step of Newton's method on 1/√power(λ). The first wave floods the graph, and each relay takes the
neighbour that reached it first as its parent. Later waves use only that tree, and cost 2(M - 1)
messages. A relay that is not selected adds nothing to the sums, but passes them on.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nodes.errors import RunError
from testbed.beamforming.graph import Graph
from testbed.beamforming.mmse import MAX_NEWTON_STEPS, SETTLED, Mmse
from testbed.beamforming.model import Mask, Real


class Proposal(NamedTuple):
    multiplier: float  # λ
    cap: bool = False  # first, whoever was over its own limit at the last λ stays at that limit
    final: bool = False  # no answer is wanted


class Sums(NamedTuple):
    """Over the sender and all the relays behind it."""

    power: float  # Σ |w|² of those that are not capped
    slope: float  # Σ |w|² / (λ + |g|²) of the same
    capped_power: float
    over: int  # how many are over their own limit, and not yet capped


Message = Proposal | Sums
Outbox = list[tuple[int, Message]]  # each with the neighbour that it is for


class Relay:
    """One relay's state: its own |g_m|, c_m and limit, and what its neighbours have sent."""

    def __init__(self, gain: float, target: float, limit: float, links: tuple[int, ...]) -> None:
        self.amplitude = 0.0  # |w_m| at the last λ that it heard
        self._pull = gain * target
        self._pole = gain * gain
        self._cap = math.sqrt(limit)
        self._capped = False
        self._children = list(links)
        self._parent: int | None = None
        self._awaited = 0
        self._sums = Sums(0.0, 0.0, 0.0, 0)

    def receive(self, sender: int, message: Message) -> Outbox:
        if isinstance(message, Sums):
            a, b = self._sums, message
            self._sums = Sums(a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3])
        elif self._awaited:
            # The flood has met itself, so this link is not part of the tree.
            self._children.remove(sender)
        else:
            if self._parent is None:
                self._parent = sender
                self._children.remove(sender)
            return self._adopt(message)
        self._awaited -= 1
        return [] if self._awaited else self._report()

    def _adopt(self, proposal: Proposal) -> Outbox:
        if proposal.cap and self.amplitude > self._cap:
            self._capped = True
        if self._capped:
            self.amplitude = self._cap
            self._sums = Sums(0.0, 0.0, self._cap * self._cap, 0)
        else:
            shifted = proposal.multiplier + self._pole
            self.amplitude = self._pull / shifted
            power = self.amplitude * self.amplitude
            self._sums = Sums(power, power / shifted, 0.0, self.amplitude > self._cap)
        self._awaited = len(self._children)
        if self._children or proposal.final:
            return [(child, proposal) for child in self._children]
        return self._report()

    def _report(self) -> Outbox:
        assert self._parent is not None
        return [(self._parent, self._sums)]


class Leader(Relay):
    """The relay that starts each wave. Beyond what any relay knows, it knows only the budget."""

    def start(self, budget: float) -> Outbox:
        self._budget = budget
        self._multiplier = 0.0
        self._steps = 0
        return self._adopt(Proposal(0.0))

    def _report(self) -> Outbox:
        power, slope, capped_power, over = self._sums
        left = max(self._budget - capped_power, self._budget * math.ulp(1.0))
        excess = math.sqrt(power / left) - 1
        if not excess > SETTLED and over:
            self._multiplier, self._steps = 0.0, 0
            return self._adopt(Proposal(0.0, cap=True))
        if not excess > 0:
            return []  # every relay already holds the answer
        self._steps += 1
        if self._steps > MAX_NEWTON_STEPS:
            raise RunError("the relays did not agree on λ. Check the scale of the channels.")
        self._multiplier += excess * power / slope
        return self._adopt(Proposal(self._multiplier, final=excess <= SETTLED))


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
