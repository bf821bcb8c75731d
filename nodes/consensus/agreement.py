"""One relay's side of one agreement: a run of the consensus that ends with its beamforming gain.

The relay knows only its `OwnRow`: its channels f from the sources and g to the destination, and the
powers. The relays agree on λ, the multiplier that holds their total power within the budget. In
each wave, the leader at the root of their tree sends out a λ, and sums of power flow back. step.py
has the equations. The caller does all the I/O.

This module checks each message before the relay's step sees it, injects the scenario's delays and
losses, and keeps the modelled time: `HOP_S` for each message in sequence, plus the injected delays.
That time is the same on any host, so a simulation in virtual time can age the gains by it.
"""

import cmath
import heapq
import math
import random

from nodes import messages as m
from nodes.consensus import wire
from nodes.consensus.step import DEAD_GAIN, Leader, Outbox, Proposal, Relay, Sums
from nodes.errors import RunError

# About the least that a message takes from one process to another.
HOP_S = 0.0001
# A slow host or network gets this much time on top of the order's timeout.
GRACE_S = 2.0
# The relays aim this far under each limit, so that rounding cannot take them over it.
_UNDER = 1 - 1e-12
_MOST_RESIDUALS = 512


class OwnAgreement:
    """Call `take` with each message and `due` whenever `next_s` has come, until `is_over`.

    `multiplier` is the λ from which a leader starts. Times are on the host's monotonic clock.
    """

    def __init__(self, order: m.Agree, now_s: float, multiplier: float = 0.0) -> None:
        self.order, row = order, order.row
        self.gain: complex | None = None  # for a noise power of 1, once the final λ has come
        self._began_s, self._ended_s = now_s, math.inf
        self._deadline_s = now_s + order.timeout_s + GRACE_S
        self._problem, self._stopped = "", False
        self._wave = self._messages = self._size = 0
        self._modelled_s = 0.0
        # The children's sums in this wave. None while the parent's proposal is awaited.
        self._answers: dict[str, Sums] | None = None
        # A heap of (when, neighbour, frame). An empty frame is one that never gets through.
        self._outgoing: list[tuple[float, str, bytes]] = []
        self._links = (*order.children, *([] if order.parent is None else [order.parent]))

        # `received` is the relay's input power, with noise of power 1. `target` is the correlation
        # of the wanted signal with that input at unit power, step.py's c_m. `_unit_gain` sends unit
        # power, and undoes the phases of both hops.
        f, g = [complex(*each) for each in row.f], complex(*row.g)
        received = 1 + sum(
            abs(each) ** 2 * power for each, power in zip(f, row.powers, strict=False)
        )
        alive = abs(g) > DEAD_GAIN
        target = abs(f[0]) * row.powers[0] / math.sqrt(received) if alive and row.selected else 0.0
        limit = _UNDER * (math.inf if row.limit is None else row.limit)
        self._ceiling = math.sqrt(min(limit, _UNDER * row.budget))
        self._unit_gain = cmath.rect(received**-0.5, -cmath.phase(f[0]) - cmath.phase(g))
        # A dead link has the target 0, so any |g| that can be divided by gives it no weight.
        own = abs(g) if alive else 1.0, target, limit, tuple(range(len(self._links)))
        self.relay = Leader(*own) if order.parent is None else Relay(*own)
        self._step(None, now_s, multiplier)

    @property
    def is_over(self) -> bool:
        return self._stopped or (self.gain is not None and not self._outgoing)

    @property
    def next_s(self) -> float:
        return min(self._outgoing[0][0], self._deadline_s) if self._outgoing else self._deadline_s

    def take(self, sender: str, message: wire.WaveMessage, now_s: float) -> None:
        """Take a message if it is the one that this sender owes. Any other changes nothing."""
        outward = isinstance(message, wire.Outward)
        if (
            message.id != self.order.id
            or self._stopped
            or sender not in self._awaited()
            or outward != (sender == self.order.parent)
            or message.wave != self._wave + outward
        ):
            return
        self._modelled_s = max(self._modelled_s, message.arrives_s)
        if isinstance(message, wire.Outward):
            self._wave += 1
            self._step([(len(self._links) - 1, message.proposal)], now_s)
        elif (answers := self._answers) is not None:
            answers[sender] = message.sums
            if len(answers) == len(self.order.children):
                # Adding in a fixed order makes the rounding the same in whatever order they came.
                self._step(list(enumerate(answers[name] for name in self.order.children)), now_s)

    def due(self, now_s: float) -> list[tuple[str, bytes]]:
        """Return the frames to send now, each with its neighbour. Give up if the time is over."""
        frames = []
        while self._outgoing and self._outgoing[0][0] <= now_s and not self._stopped:
            _, name, frame = heapq.heappop(self._outgoing)
            if frame:
                frames.append((name, frame))
            else:
                problem = (
                    f"its message to {name} in iteration {self._wave} did not get through within "
                    f"{self.order.timeout_s:g} s of the start. Raise consensus.timeout_s, or lower "
                    "consensus.delay_s or consensus.loss"
                )
                self.stop(now_s, problem)
        if now_s >= self._deadline_s and not self.is_over:
            self.stop(now_s)
        return frames

    def stop(self, now_s: float, problem: str = "") -> None:
        self._stopped, self._problem = True, problem
        self._ended_s = min(self._ended_s, now_s)

    def result(self) -> m.Agreed:
        return m.Agreed(
            gain=None if self.gain is None else m.pair(self.gain),
            elapsed_s=self._ended_s - self._began_s,
            modelled_s=self._modelled_s,
            messages=self._messages,
            size=self._size,
            residuals=self._residuals(),
            problem=self._problem,
            awaited=tuple(self._awaited()),
        )

    def _awaited(self) -> list[str]:
        if self.gain is not None:
            return []
        if self._answers is None:
            return [] if self.order.parent is None else [self.order.parent]
        return [name for name in self.order.children if name not in self._answers]

    def _step(self, inbox: Outbox | None, now_s: float, multiplier: float = 0.0) -> None:
        """Give these messages to the relay's step, or start it, and queue what it sends."""
        relay, outbox = self.relay, Outbox()
        try:
            if inbox is None and isinstance(relay, Leader):
                outbox = relay.start(_UNDER * self.order.row.budget, multiplier, announce=True)
            for link, message in inbox or ():
                outbox += relay.receive(link, message)
        except (RunError, ArithmeticError):
            self.stop(now_s, "the sums that it was sent led to no λ")
            return
        self._answers = {} if outbox and isinstance(outbox[0][1], Proposal) else None
        self._wave += isinstance(relay, Leader)  # each of the leader's steps starts a wave
        if relay.has_agreed:
            # No λ that a neighbour sends can take this relay over its limit, or over the budget.
            self.gain = min(self._ceiling, relay.amplitude) * self._unit_gain
            self._ended_s = now_s
        for link, message in outbox:
            self._queue(self._links[link], message, now_s)

    def _queue(self, name: str, message: Proposal | Sums, now_s: float) -> None:
        """Hold a message back by the injected delay, and by the time that its lost copies take."""
        order, faults = self.order, self.order.faults
        left_s, lost = order.timeout_s - self._modelled_s, 0
        if faults.loss:
            draws = random.Random(f"{faults.seed}/{name}/{self._wave}")
            while lost * faults.resend_s <= left_s and draws.random() < faults.loss:
                lost += 1
        held_s = faults.delay_s + lost * faults.resend_s
        head = order.id, self._wave, self._modelled_s + held_s + HOP_S
        frame = wire.encode(
            wire.Inward(*head, message)
            if isinstance(message, Sums)
            else wire.Outward(*head, message)
        )
        copies = lost + (lost * faults.resend_s <= left_s)
        self._messages += copies
        self._size += copies * len(frame)
        if held_s + HOP_S > left_s:
            held_s, frame = left_s, b""
        heapq.heappush(self._outgoing, (now_s + held_s, name, frame))

    def _residuals(self) -> tuple[float, ...]:
        """The relative error of the total power in each wave, against its final value."""
        if not isinstance(self.relay, Leader) or not (totals := self.relay.totals):
            return ()
        final = self.order.row.budget if self.relay.multiplier else totals[-1]
        errors = (min(1e18, abs(total / final - 1)) if final else 0.0 for total in totals)
        return tuple(errors)[:_MOST_RESIDUALS]
