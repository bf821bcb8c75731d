"""The controller's line to its agents: sends orders, collects results, and keeps leases alive.

An agent is the process beside one radio, and a node is the two together. An agent obeys orders only
while the controller keeps renewing its lease. `membership` tracks the leases and each node's state.
"""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from nodes import messages as m
from nodes.errors import InputError
from nodes.keys import CONTROLLER, read_private, read_public
from nodes.limits import HORIZON_S
from nodes.radio import RadioSettings
from nodes.transport import Listener
from testbed.control.membership import COMMAND_LIFE_S, Member, Membership, MembershipChange
from testbed.scenario.plan import Setup
from testbed.scenario.schema import Node, Scenario

_log = logging.getLogger("relaybeam")

_POLL_S = 0.05
_RELEASE_S = 1.5  # how long `close` waits for the agents to confirm that their radios are off
_MAX_LOGGED_DROPS = 100
# What a job may take beyond its schedule and the time that a silent node is given.
_PATIENCE_S = 10.0
# For so long after an order, a node that has fallen silent could still be carrying it out.
_AFTERMATH_S = COMMAND_LIFE_S + HORIZON_S + 2.0
# A longer gap between two looks at the socket means that this process was stopped or starved.
_STALL_S = 0.5


class NodesLost(Exception):
    """Nodes died, hung or lost their radios while they had orders."""

    def __init__(self, problems: dict[str, str]) -> None:
        super().__init__("; ".join(f"{name}: {why}" for name, why in problems.items()))
        self.names = set(problems)


def radio_settings(scenario: Scenario | Setup, node: Node) -> RadioSettings:
    if scenario.radio.carrier_hz is None:
        raise InputError("Hardware has no default carrier. Set radio.carrier_hz.")
    return RadioSettings(
        role=node.role,
        carrier_hz=scenario.radio.carrier_hz,
        sample_rate_hz=scenario.radio.sample_rate_hz,
        args=node.args,
        rx_gain_db=30.0 if node.rx_gain_db is None else node.rx_gain_db,
        tx_gain_db=node.tx_gain_db,
        rx_antenna=node.rx_antenna,
        tx_antenna=node.tx_antenna,
        rx_channel=node.rx_channel,
        tx_channel=node.tx_channel,
        clock_source=node.clock_source,
        time_source=node.time_source,
    )


@dataclass
class Ticket:
    """An order that has gone out to a node, with the replies that it has had so far."""

    node: str
    started: bool = False
    parts: list[m.Reply] = field(default_factory=list)  # for the jobs of a series, in turn
    reply: m.Reply | None = None  # the last one

    @property
    def result(self) -> m.Result | None:
        result = self.reply.result if self.reply else None
        return None if isinstance(result, m.Started) else result


class Fleet:
    """All the agents of a run, behind one socket.

    One thread calls it. A second serves the socket in between, and a lock hands it over.
    """

    def __init__(
        self,
        address: str,
        keys: Path,
        settings: Mapping[str, RadioSettings],
        silence_s: float,
        is_rehearsal: bool = False,
    ) -> None:
        self.is_rehearsal = is_rehearsal  # a lab's agents all run on this host
        key, admitted = read_private(keys / f"{CONTROLLER}.key"), read_public(keys)
        if missing := [name for name in settings if name not in admitted]:
            raise InputError(
                f"{keys} has no public key for {', '.join(missing)}. "
                "Make them with: relaybeam keys SCENARIO"
            )
        configurations = {name: m.Configure(radio) for name, radio in settings.items()}
        self._roll = Membership(configurations, secrets.token_hex(6), silence_s)
        self._patience_s = silence_s + _PATIENCE_S
        self._listener = Listener(address, key, admitted)
        self.public_keys = admitted
        self.address = self._listener.address
        # Set from a signal handler. The next wait then raises KeyboardInterrupt, at a safe point.
        self.interrupted = False
        self._sessions: dict[str, str] = {}
        self._open: dict[tuple[str, str, int], Ticket] = {}  # by node, session and serial
        self._ordered_s = 0.0
        self._drops = 0
        self._checked_s = time.monotonic()
        self._stalled_s = 0.0
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._keep, name="leases", daemon=True)
        self._keeper.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def muster(self) -> dict[str, Member]:
        """Return a copy of each node's state, and note its session.

        Until the next muster, a node that leaves and comes back in a new session counts as lost.
        """
        with self._lock:
            members = {name: copy(member) for name, member in self._roll.members.items()}
        self._sessions = {name: member.session for name, member in members.items()}
        return members

    def changes(self) -> list[MembershipChange]:
        """Who has joined or gone since the last call."""
        with self._lock:
            changes, self._roll.changes = self._roll.changes, []
        return changes

    def idle(self, seconds: float) -> None:
        """Open the radios of the nodes that have come, and wait. Nothing else opens a radio."""
        with self._lock:
            self._roll.open_radios(time.monotonic())
            self._wait(lambda: False, self._awake_s() + seconds)

    def session(self, name: str) -> str:
        """The node's session at the last muster. A node that leaves and comes back has another."""
        return self._sessions.get(name, "")

    def speaks_protocol_1(self, name: str) -> bool:
        return self._roll.members[name].version == 1

    def post(
        self, *stages: Mapping[str, m.Order], number: int = 0, takes_s: float = 0.0
    ) -> dict[str, Ticket]:
        """Send the orders of round `number`, and return without waiting for their results.

        Each stage goes out once the one before has started, so a receiver is never told to listen
        for a burst that nobody has agreed to send. Raises NodesLost, after which `settle` is due.
        """
        if lost := [name for stage in stages for name in stage if not self._present(name)]:
            raise NodesLost({name: self._why_lost(name) for name in lost})
        tickets: dict[str, Ticket] = {}
        for stage in stages:
            self.wait(tickets.values(), lambda ticket: ticket.started, takes_s)
            if not all(ticket.started for ticket in tickets.values()):
                break
            with self._lock:
                tickets |= self._order(stage, number)
        return tickets

    def wait(
        self,
        tickets: Collection[Ticket],
        enough: Callable[[Ticket], bool] = lambda ticket: False,
        takes_s: float = 0.0,
        unless: Callable[[Ticket], bool] | None = None,
    ) -> None:
        """Wait until each ticket has its result, or `enough` of it. Raises NodesLost.

        The wait also ends as soon as `unless` is true of any ticket.
        """

        def waiting() -> list[Ticket]:
            if unless and any(map(unless, tickets)):
                return []
            return [ticket for ticket in tickets if not (ticket.reply or enough(ticket))]

        def lost() -> list[str]:
            names = [ticket.node for ticket in (*tickets, *self._open.values())]
            return [name for name in names if not self._present(name)]

        with self._lock:
            deadline_s = self._awake_s() + takes_s + self._patience_s
            self._wait(lambda: not waiting() or bool(lost()), deadline_s)
            for ticket in () if lost() else waiting():
                self._roll.give_up(ticket.node, "its radio did not answer", time.monotonic())
            if names := lost():
                raise NodesLost({name: self._why_lost(name) for name in names})

    def notify(self, orders: Mapping[str, m.Order], number: int) -> None:
        """Send orders that get no reply, to those of these nodes that are still there."""
        with self._lock:
            for name, order in orders.items():
                if self._present(name):
                    self._roll.command(name, order, number, time.monotonic())
            self._flush()

    def settle(self) -> None:
        """After a loss, wait until no order is left that could reach the air in the next job."""

        def is_clear() -> bool:
            members = [self._roll.members[ticket.node] for ticket in self._open.values()]
            return all(member.hung_up or member.state == "queued" for member in members)

        def others_have_finished() -> bool:
            return not any(self._present(ticket.node) for ticket in self._open.values())

        with self._lock:
            self._wait(others_have_finished, self._awake_s() + self._patience_s)
            self._wait(is_clear, self._ordered_s + _AFTERMATH_S)
            self._open.clear()

    def ask(
        self, *stages: Mapping[str, m.Order], number: int = 0, takes_s: float = 0.0
    ) -> dict[str, m.Reply]:
        """Post these orders, and return each node's last reply. Raises NodesLost, once settled."""
        try:
            tickets = self.post(*stages, number=number, takes_s=takes_s)
            self.wait(tickets.values(), takes_s=takes_s)
        except NodesLost:
            self.settle()
            raise
        return {name: ticket.reply for name, ticket in tickets.items() if ticket.reply}

    def close(self) -> None:
        """Turn every radio off. An agent that does not hear this does so when its lease ends."""
        if self._closing.is_set():
            return
        self._closing.set()
        self._keeper.join()
        self.interrupted = False
        try:
            members = self._roll.members
            orders = {name: m.Release() for name in members if members[name].session}
            tickets = self._order(orders, 0).values()
            self._wait(
                lambda: all(t.reply or members[t.node].state != "ready" for t in tickets),
                self._awake_s() + _RELEASE_S,
            )
        finally:
            self._listener.close()

    def _present(self, name: str) -> bool:
        member = self._roll.members[name]
        return member.state == "ready" and member.session == self._sessions.get(name)

    def _why_lost(self, name: str) -> str:
        return self._roll.members[name].problem or "it left and came back"

    def _order(self, orders: Mapping[str, m.Order], number: int) -> dict[str, Ticket]:
        now_s, self._ordered_s = time.monotonic(), self._awake_s()
        tickets = {name: Ticket(name) for name in orders}
        for name, order in orders.items():
            serial = self._roll.command(name, order, number, now_s)
            self._open[name, self._roll.members[name].session, serial] = tickets[name]
        self._flush()
        return tickets

    def _wait(self, done: Callable[[], bool], deadline_s: float) -> None:
        while not self.interrupted:
            if done() or (left_s := deadline_s - self._awake_s()) <= 0:
                return
            self._pump(min(left_s, _POLL_S))
        raise KeyboardInterrupt

    def _awake_s(self) -> float:
        """A clock that leaves out the controller's own stalls, so they count against no node."""
        now_s = time.monotonic()
        if (gap_s := now_s - self._checked_s) > _STALL_S:
            self._stalled_s += gap_s
            self._checked_s = now_s
            self._roll.excuse(gap_s)
        return now_s - self._stalled_s

    def _keep(self) -> None:
        """Serve the socket, so that no lease runs out while the caller solves, stores or plots."""
        while not self._closing.wait(_POLL_S):
            if self._lock.acquire(blocking=False):
                try:
                    self._pump(0)
                finally:
                    self._lock.release()

    def _pump(self, wait_s: float) -> None:
        for owner, route, frame in self._listener.receive(wait_s):
            self._awake_s()
            try:
                message = m.from_agent(frame)
            except m.Malformed as error:
                # An agent that has been heard on this connection speaks our version.
                member = self._roll.members.get(owner)
                if isinstance(error, m.OtherVersion) and not (member and member.route == route):
                    self._roll.other_version(owner, route, error.version)
                else:
                    self._drop(owner, str(error))
            else:
                if isinstance(message, m.Reply):
                    self._take(owner, message)
                elif not self._closing.is_set():
                    self._roll.beat(owner, route, message, time.monotonic())
        now_s = self._awake_s() + self._stalled_s
        if now_s > self._checked_s + _POLL_S:
            self._checked_s = now_s
            self._roll.check_silence(now_s)
        self._flush()

    def _take(self, name: str, reply: m.Reply) -> None:
        member, key = self._roll.members.get(name), (name, reply.session, reply.serial)
        if member is None or reply.session != member.session:
            return
        if member.state == "opening" and reply.serial == member.serial:
            self._roll.opened(name, reply.result, time.monotonic())
        elif (ticket := self._open.get(key)) is None:
            return  # the answer to an order that was given up
        elif isinstance(reply.result, m.Started):
            ticket.started = True
        elif reply.part is None:
            ticket.reply = reply
            del self._open[key]
            if isinstance(reply.result, m.Fault) and reply.result.kind == "gone":
                self._roll.give_up(name, reply.result.detail, time.monotonic())
        elif reply.part == len(ticket.parts):
            ticket.parts.append(reply)

    def _drop(self, owner: str, why: str) -> None:
        self._drops += 1
        if self._drops <= _MAX_LOGGED_DROPS or self._drops % 1000 == 0:
            _log.warning("%s: dropped a malformed message (%d so far): %s", owner, self._drops, why)

    def _flush(self) -> None:
        outbox, self._roll.outbox = self._roll.outbox, []
        for route, message, version in outbox:
            if not self._listener.send(route, m.encode(message, version)):
                self._roll.hang_up(route, time.monotonic())
