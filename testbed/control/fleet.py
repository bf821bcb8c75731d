"""The controller's line to its agents: sends orders, collects results, and keeps leases alive."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Self

from nodes import messages as m
from nodes.errors import InputError
from nodes.keys import CONTROLLER, read_private, read_public
from nodes.limits import HORIZON_S
from nodes.radio import RadioSettings
from nodes.transport import Listener
from testbed.control.membership import COMMAND_LIFE_S, Change, Member, Membership
from testbed.scenario.plan import Setup
from testbed.scenario.schema import Node, Scenario

_log = logging.getLogger("relaybeam")

_POLL_S = 0.05
_RELEASE_S = 1.5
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


class Fleet:
    """One thread calls it. A second serves the socket in between, and a lock hands it over."""

    def __init__(
        self, address: str, keys: Path, settings: Mapping[str, RadioSettings], silence_s: float
    ) -> None:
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
        self.address = self._listener.address
        # Set from a signal handler. The next wait then raises KeyboardInterrupt, at a safe point.
        self.interrupted = False
        self._sessions: dict[str, str] = {}
        self._pending: dict[str, int] = {}
        self._started: set[str] = set()
        self._results: dict[str, m.Result] = {}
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
        """Each node as it stands. From now on, one that has left and come back counts as lost."""
        with self._lock:
            members = {name: copy(member) for name, member in self._roll.members.items()}
        self._sessions = {name: member.session for name, member in members.items()}
        return members

    def changes(self) -> list[Change]:
        """Who has joined or gone since the last call."""
        with self._lock:
            changes, self._roll.changes = self._roll.changes, []
        return changes

    def idle(self, seconds: float) -> None:
        """Open the radios of the nodes that have come, and wait. Nothing else opens a radio."""
        with self._lock:
            self._roll.open_radios(time.monotonic())
            self._wait(lambda: False, self._awake_s() + seconds)

    def ask(
        self, *stages: Mapping[str, m.Order], number: int = 0, takes_s: float = 0.0
    ) -> dict[str, m.Result]:
        """Send the orders of round `number`, and return each node's result, or its fault.

        Each stage goes out once the one before has started, so a receiver is never told to listen
        for a burst that nobody has agreed to send. Raises NodesLost.
        """
        with self._lock:
            ordered_s = self._awake_s()
            deadline_s = ordered_s + takes_s + self._patience_s
            self._pending, self._started, self._results = {}, set(), {}
            lost = [name for stage in stages for name in stage if not self._present(name)]
            for stage in () if lost else stages:
                ordered_s = self._awake_s()
                self._order(stage, number)
                if stage is not stages[-1]:
                    self._wait(lambda: self._settled(self._started), deadline_s)
                    if not self._started.issuperset(stage):
                        break
            self._wait(self._settled, deadline_s)
            self._give_up_on_failures()
            lost += [name for name in self._pending if not self._present(name)]
            if lost:
                problems = {name: self._why_lost(name) for name in lost}
                self._wait(self._all_clear, ordered_s + _AFTERMATH_S)
                raise NodesLost(problems)
            return self._results

    def close(self) -> None:
        """Turn every radio off. An agent that does not hear this does so when its lease ends."""
        if self._closing.is_set():
            return
        self._closing.set()
        self._keeper.join()
        self.interrupted = False
        try:
            members = self._roll.members
            self._pending, self._results = {}, {}
            self._order({name: m.Release() for name in members if members[name].session}, 0)
            self._wait(
                lambda: all(n in self._results or members[n].state != "ready" for n in members),
                self._awake_s() + _RELEASE_S,
            )
        finally:
            self._listener.close()

    def _present(self, name: str) -> bool:
        member = self._roll.members[name]
        return member.state == "ready" and member.session == self._sessions.get(name)

    def _why_lost(self, name: str) -> str:
        return self._roll.members[name].problem or "it left and came back"

    def _order(self, orders: Mapping[str, m.Order], number: int) -> None:
        now_s = time.monotonic()
        for name, order in orders.items():
            self._pending[name] = self._roll.command(name, order, number, now_s)
        self._flush()

    def _settled(self, enough: Sequence[str] | set[str] = ()) -> bool:
        return all(
            name in self._results or name in enough or not self._present(name)
            for name in self._pending
        )

    def _all_clear(self) -> bool:
        """Whether no order is left that could reach the air in the middle of the next job."""
        members = self._roll.members
        return all(
            name in self._results or members[name].hung_up or members[name].state == "queued"
            for name in self._pending
        )

    def _give_up_on_failures(self) -> None:
        for name in self._pending:
            result = self._results.get(name)
            if result is None and self._present(name):
                self._roll.give_up(name, "its radio did not answer", time.monotonic())
            elif isinstance(result, m.Fault) and result.kind == "gone":
                self._roll.give_up(name, result.detail, time.monotonic())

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
        """Leases must not run out while the caller solves, stores or plots."""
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
        member = self._roll.members.get(name)
        if member is None or (reply.session, reply.serial) != (member.session, member.serial):
            return  # the answer to an order that was given up
        if member.state == "opening":
            self._roll.opened(name, reply.result, time.monotonic())
        elif self._pending.get(name) == reply.serial:
            if isinstance(reply.result, m.Started):
                self._started.add(name)
            else:
                self._results[name] = reply.result

    def _drop(self, owner: str, why: str) -> None:
        self._drops += 1
        if self._drops <= _MAX_LOGGED_DROPS or self._drops % 1000 == 0:
            _log.warning("%s: dropped a malformed message (%d so far): %s", owner, self._drops, why)

    def _flush(self) -> None:
        outbox, self._roll.outbox = self._roll.outbox, []
        for route, message, version in outbox:
            if not self._listener.send(route, m.encode(message, version)):
                self._roll.hang_up(route, time.monotonic())
