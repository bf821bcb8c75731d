"""One relay's step towards the MMSE weights. It does no I/O, so agents and controller share it.

Equation 11 of Ruan and de Lamare gives relay m its weight from its own channels and one shared
number, λ, which is the least that keeps the relays' total power Σ |w_m|² within the budget:

    |w_m| = |g_m| c_m / (λ + |g_m|²)

g_m is its channel to the destination. c_m is the amplitude at which its signal, on arrival, best
matches the wanted source's: |f| P / √D, if it hears that source, of power P, through f, and
receives the power D in all. The phase needs no agreement, since it only undoes the relay's own
channels. `testbed/beamforming/mmse.py` has the full equations.

The M relays agree on λ in waves. The leader sends out a `Proposal`, `Sums` flow back, and it takes
one step of Newton's method on 1/√power(λ). The first wave floods the links, and each relay takes
the neighbour that reached it first as its parent. Later waves use only that tree, and cost 2(M - 1)
messages. A relay that is not selected has c_m = 0. It adds nothing to the sums, but passes them on.
Relays that end over their own power limits are capped there, and the others solve for λ again.
"""

import math
from typing import Annotated, NamedTuple

from msgspec import Meta

from nodes.errors import RunError

# The excess, √(power / budget) − 1, at which the leader takes its last step. Newton's method
# doubles its digits, so that step ends within rounding.
SETTLED = 1e-7
MAX_NEWTON_STEPS = 200
# Callers give a relay with a weaker link c_m = 0 and |g_m| = 1. At λ = 0 the direct solver's
# slope divides by |g|⁶, which must not overflow.
DEAD_GAIN = 1e-40

# The bounds are checked when a neighbour's message is decoded.
_Size = Annotated[float, Meta(ge=0, le=1e308)]


class Proposal(NamedTuple):
    """A value of λ for every relay to try, on its way out from the leader."""

    multiplier: _Size  # λ
    cap: bool = False  # first, whoever was over its own limit at the last λ stays at that limit
    final: bool = False  # no answer is wanted


class Sums(NamedTuple):
    """The answer to a proposal, summed over the sender and all the relays behind it."""

    power: _Size  # Σ |w|² of those that are not capped
    slope: _Size  # Σ |w|² / (λ + |g|²) of the same, which is −½ d(power)/dλ
    capped_power: _Size  # Σ |w|² of those that are held at their own power limit
    over: Annotated[int, Meta(ge=0, le=2**31)]  # how many are over their limit, and not capped


Message = Proposal | Sums
Outbox = list[tuple[int, Message]]  # each with the neighbour that it is for


class Relay:
    """One relay's state, and what its neighbours have sent.

    `gain` is |g_m|, `target` is c_m, `limit` bounds |w_m|², and `links` numbers its neighbours.
    """

    def __init__(self, gain: float, target: float, limit: float, links: tuple[int, ...]) -> None:
        self.amplitude = 0.0  # |w_m| at the last λ that it heard
        self.has_agreed = False  # that λ was the final one
        self._pull = gain * target  # |g_m| c_m
        self._pole = gain * gain  # |g_m|²
        self._cap = math.sqrt(limit)
        self._capped = False
        self._children = list(links)
        self._parent: int | None = None
        self._awaited = 0
        self._sums = Sums(0.0, 0.0, 0.0, 0)

    def receive(self, sender: int, message: Message) -> Outbox:
        """Take a neighbour's message, and return those that it calls for."""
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
        self.has_agreed = proposal.final
        if proposal.cap and self.amplitude > self._cap:
            self._capped = True
        if self._capped:
            self.amplitude = self._cap
            self._sums = Sums(0.0, 0.0, self._cap * self._cap, 0)
        else:
            shifted = proposal.multiplier + self._pole
            self.amplitude = self._pull / shifted
            power = self.amplitude * self.amplitude
            self._sums = Sums(power, power / shifted, 0.0, int(self.amplitude > self._cap))
        self._awaited = len(self._children)
        if self._children or proposal.final:
            return [(child, proposal) for child in self._children]
        return self._report()

    def _report(self) -> Outbox:
        assert self._parent is not None
        return [(self._parent, self._sums)]


class Leader(Relay):
    """The relay that starts each wave. Beyond what any relay knows, it knows only the budget."""

    def start(self, budget: float, multiplier: float = 0.0, announce: bool = False) -> Outbox:
        """Send out the first proposal. Any `multiplier` leads to the same weights.

        With `announce` the last proposal is always a final one, even if it repeats the one before.
        Relays that transmit need that, since they cannot tell otherwise that the waves are over.
        """
        self.multiplier = multiplier
        self.totals: list[float] = []  # the relays' total power in each wave
        self._budget, self._announce = budget, announce
        self._steps = 0
        return self._adopt(Proposal(multiplier))

    def _report(self) -> Outbox:
        power, slope, capped_power, over = self._sums
        self.totals.append(power + capped_power)
        # What the capped relays leave of the budget is kept above 0, for the division.
        left = max(self._budget - capped_power, self._budget * math.ulp(1.0))
        excess = math.sqrt(power / left) - 1
        if excess < 0 < self.multiplier and not self._steps:
            # The first λ was too large. The function is concave, so one step lands under the root,
            # from where the others climb to it.
            self._steps = 1
            self.multiplier = max(0.0, self.multiplier + excess * power / slope) if slope else 0.0
            return self._adopt(Proposal(self.multiplier))
        if not excess > SETTLED and over:
            # λ has settled with relays over their limits. Cap them, and start again from 0.
            self.multiplier, self._steps = 0.0, 0
            return self._adopt(Proposal(0.0, cap=True))
        if not excess > 0:
            # Every relay already holds the answer.
            return self._adopt(Proposal(self.multiplier, final=True)) if self._announce else []
        self._steps += 1
        if self._steps > MAX_NEWTON_STEPS:
            raise RunError("the relays did not agree on λ. Check the scale of the channels.")
        self.multiplier += excess * power / slope
        return self._adopt(Proposal(self.multiplier, final=excess <= SETTLED))
