"""Carries out a relay's consensus orders, inside its agent's loop. Nothing here waits.

`Listen` and `Dial` open an edge, which is a connection, to each neighbouring relay. `Agree` then
runs one agreement over the edges. step.py defines its multiplier λ, its leader and its proposals.
"""

import math
import struct
import time
from collections import defaultdict, deque
from collections.abc import Callable

import zmq

from nodes import messages as m
from nodes.consensus import wire
from nodes.consensus.agreement import OwnAgreement
from nodes.consensus.sockets import EdgeSockets, address_towards
from nodes.consensus.step import Leader
from nodes.errors import InputError
from nodes.gains import GainStore
from nodes.keys import PrivateKey

# A proposal can overtake the relay's own order, so a few messages of each neighbour are kept.
_EARLY = 8


class Participant:
    """The agent polls `watched`, calls `read` for a socket that is ready, and then `attend`.

    An agreed gain goes into `gains`. A relay that did not agree puts a gain of zero there.
    """

    def __init__(
        self,
        key: PrivateKey,
        controller: str,
        gains: GainStore,
        answer: Callable[[m.Command, m.Result], None],
    ) -> None:
        self._key, self._controller, self._gains, self._answer = key, controller, gains, answer
        self.watched: list[tuple[zmq.Socket[bytes], int]] = []
        self._edges: EdgeSockets | None = None
        self._linking: tuple[m.Command, float] | None = None  # with its deadline
        self._agreeing: tuple[m.Command, OwnAgreement] | None = None
        self._applied: tuple[bytes, complex] | None = None  # the last agreement, and its factor
        self._multipliers: dict[str, float] = {}  # the last λ of each topic, at a leader
        self._early: dict[str, deque[wire.WaveMessage]] = defaultdict(lambda: deque(maxlen=_EARLY))

    def obey(self, command: m.Command, order: m.ConsensusOrder) -> None:
        now_s = time.monotonic()
        if self._agreeing:
            self._agreeing[1].stop(now_s)
            self._advance(now_s)
        match order:
            case m.Listen():
                self._answer(command, self._listen(order))
            case m.Dial():
                self._link(command, order, now_s)
            case m.Agree():
                self._agree(command, order, now_s)
            case m.ReuseGain() if self._applied and self._applied[0] == order.id:
                self._gains.put(command.round, None, self._applied[1])
                self._answer(command, m.Done())
            case m.ReuseGain():
                self._answer(command, m.Fault("refused", "it has no gain from that agreement"))

    def read(self, ready: object) -> None:
        for sender, message in self._edges.receive(ready) if self._edges else ():
            if self._agreeing and message.id == self._agreeing[1].order.id:
                self._agreeing[1].take(sender, message, time.monotonic())
            else:
                self._early[sender].append(message)
        self._advance(time.monotonic())

    def attend(self, now_s: float) -> float:
        """Do what is due, and return the monotonic time at which to call again."""
        if self._agreeing and self._agreeing[1].next_s <= now_s:
            self._advance(now_s)
        if self._linking:
            (command, deadline_s), edges = self._linking, self._edges
            if edges and len(edges.reached) < len(edges.keys) and now_s < deadline_s:
                return deadline_s
            self._linking = None
            self._answer(command, m.Linked(tuple(sorted(edges.reached)) if edges else ()))
        return self._agreeing[1].next_s if self._agreeing else math.inf

    def leave(self) -> None:
        """Close the port and every edge, and forget all that was agreed."""
        if self._edges:
            self._edges.close()
        self._edges = self._linking = self._agreeing = self._applied = None
        self._multipliers.clear()
        self._early.clear()
        self.watched = []

    def _listen(self, order: m.Listen) -> m.Result:
        self.leave()
        if not order.keys:
            return m.Listening("")
        address = order.address
        try:
            address = address or address_towards(self._controller)
            self._edges = EdgeSockets(self._key, address, order.keys)
        except (InputError, OSError, ValueError, KeyError, struct.error) as error:
            where = f" at {address[:200]}" if address else ""
            return m.Fault("refused", f"it cannot listen{where}: {error.__cause__ or error}"[:2000])
        self._watch(self._edges)
        return m.Listening(self._edges.address)

    def _link(self, command: m.Command, order: m.Dial, now_s: float) -> None:
        if edges := self._edges:
            try:
                for name in order.addresses.keys() & edges.keys.keys():
                    edges.dial(name, order.addresses[name])
            except (InputError, zmq.ZMQError) as error:
                self._answer(command, m.Fault("refused", f"it cannot dial a neighbour: {error}"))
                return
            self._watch(edges)
        self._linking = command, now_s + order.wait_s

    def _watch(self, edges: EdgeSockets) -> None:
        self.watched = [(socket, int(zmq.POLLIN)) for socket in edges.sockets]

    def _agree(self, command: m.Command, order: m.Agree, now_s: float) -> None:
        agreement = OwnAgreement(order, now_s, self._multipliers.get(order.topic, 0.0))
        self._agreeing, self._applied = (command, agreement), None
        for sender, messages in self._early.items():
            while messages:
                agreement.take(sender, messages.popleft(), now_s)
        self._advance(now_s)

    def _advance(self, now_s: float) -> None:
        """Send the messages that are due, apply the gain once there is one, and report the end."""
        if not self._agreeing:
            return
        command, agreement = self._agreeing
        order = agreement.order
        for name, frame in agreement.due(now_s):
            if self._edges:
                self._edges.send(name, frame)
        if agreement.gain is not None and self._applied is None:
            self._applied = order.id, agreement.gain * order.row.scale
            self._gains.put(command.round, order.window, self._applied[1])
        if agreement.is_over:
            # Even an agreement that ran out of time leaves the next one a better start.
            if isinstance(agreement.relay, Leader) and math.isfinite(agreement.relay.multiplier):
                self._multipliers[order.topic] = agreement.relay.multiplier
            if agreement.gain is None:
                self._gains.put(command.round, order.window, 0j)
            self._agreeing = None
            self._answer(command, agreement.result())
