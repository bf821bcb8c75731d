"""The controller's record of which agents are connected, and whose radios are open.

This module does no I/O and reads no clock. The caller passes in each heartbeat and the time, and
sends the messages that collect in `Membership.outbox`. `TRANSITIONS` is the whole life cycle of a
node. A node is admitted under a session, which is a token that its agent repeats in every
heartbeat and that the controller renews with a lease.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from nodes import messages as m
from nodes.agent import BEAT_S
from nodes.radio import RadioInfo

State = Literal["absent", "invited", "queued", "opening", "ready", "broken"]
Trigger = Literal[
    "beat in session",  # a heartbeat that repeats the node's current session
    "beat without session",  # any other heartbeat: the agent is new, or its lease ran out
    "time is up",  # a heartbeat after the state's time limit
    "between rounds",
    "radio opened",
    "radio failed",
    "agent gone",  # it fell silent, closed its connection, or was replaced by a new process
]

# A trigger that a state does not list leaves the node in that state.
TRANSITIONS: dict[State, dict[Trigger, State]] = {
    "absent": {
        "beat in session": "invited",
        "beat without session": "invited",
    },
    # It has been offered a new session.
    "invited": {
        "beat in session": "queued",
        "time is up": "invited",
        "agent gone": "absent",
    },
    # It holds the session, and waits until its radio may be opened.
    "queued": {
        "between rounds": "opening",
        "beat without session": "invited",
        "agent gone": "absent",
    },
    # It has been sent its radio's settings.
    "opening": {
        "radio opened": "ready",
        "radio failed": "broken",
        "beat without session": "invited",
        "time is up": "invited",
        "agent gone": "absent",
    },
    "ready": {
        "radio failed": "broken",
        "beat without session": "invited",
        "agent gone": "absent",
    },
    "broken": {
        "time is up": "invited",
        "agent gone": "absent",
    },
}

# How long a command may be on its way.
COMMAND_LIFE_S = 4.0
_TIME_LIMITS_S: dict[State, float] = {"invited": 3.0, "opening": 90.0}
# The time limit of "broken", by the number of failures in a row. Opening a radio holds up the
# rounds, so one that keeps failing is tried less and less often.
_REOPEN_PAUSES_S = (3.0, 3.0, 6.0, 12.0, 30.0)
# An agent that misses this many heartbeats gives way to another process of its name.
_MISSED_BEATS = 4
# A second process of one name is refused once the first has sent this many more heartbeats,
# which proves that both are alive. It is forgotten after the larger number.
_BEATS_TO_REFUSE, _BEATS_TO_FORGET = 2, 25
# An upper bound on the relative difference in rate of two hosts' clocks.
_CLOCK_RATE_ERROR = 1e-3
_MAX_REFUSALS = 1000
# Every agent can read a refusal in the first version of the protocol.
_REFUSAL_VERSION = 1


class MembershipChange(NamedTuple):
    """A node has joined, was lost or was refused, and `text` says how."""

    kind: Literal["joined", "lost", "refused"]
    node: str
    text: str


@dataclass
class Member:
    """What the controller knows of one node. Times are on the controller's clock unless stated."""

    state: State = "absent"
    problem: str = "it has not connected"  # why it is not ready
    refused: bool = False  # its radio or its limits rule out the settings; waiting will not help
    since_s: float = 0.0  # when it entered its state
    route: bytes = b""  # ZeroMQ's name for its connection
    boot: str = ""  # a random name for the agent's process
    session: str = ""
    serial: int = 0  # of the latest command in this session
    heard_s: float = 0.0  # when its latest heartbeat arrived
    beat_s: float = 0.0  # when that heartbeat was sent, on the agent's clock
    hung_up: bool = False  # its connection has closed, as when its process has died
    failures: int = 0  # of its radio, since it was last ready
    clock_ahead_s: float = 0.0  # its host's clock less ours, never overestimated
    # Other processes of this name, by `boot`: the heartbeats of this one since each first called.
    rivals: dict[str, int] = field(default_factory=dict)
    info: RadioInfo | None = None
    software: str = ""  # its release of relaybeam
    version: int = 1  # of the protocol that is spoken with it

    @property
    def time_limit_s(self) -> float:
        """How long it stays in its state before it is offered a new session."""
        if self.state == "broken":
            return _REOPEN_PAUSES_S[min(self.failures, len(_REOPEN_PAUSES_S) - 1)]
        return _TIME_LIMITS_S.get(self.state, math.inf)


class Membership:
    """Admits agents, renews their leases, and notices when one is lost.

    The caller empties two lists: `changes`, for the run's log, and `outbox`, whose entries are
    (route, message, protocol version).
    """

    def __init__(
        self, configurations: Mapping[str, m.Configure], run: str, silence_s: float
    ) -> None:
        self.members = {name: Member() for name in configurations}
        self.changes: list[MembershipChange] = []
        self.outbox: list[tuple[bytes, m.Lease | m.Command | m.Refusal, int]] = []
        self._configurations, self._run, self._silence_s = configurations, run, silence_s
        self._admissions = 0
        self._refusals: set[MembershipChange] = set()

    def command(self, name: str, order: m.Order, number: int, now_s: float) -> int:
        """Queue an order for round `number`, and return its serial."""
        member = self.members[name]
        member.serial += 1
        expires_s = max(0.0, now_s + member.clock_ahead_s + COMMAND_LIFE_S)
        self._send(member, m.Command(member.session, member.serial, expires_s, number, order))
        return member.serial

    def beat(self, owner: str, route: bytes, beat: m.Beat, now_s: float) -> None:
        """Take a heartbeat. `owner` is the name tied to the key under which it came."""
        member = self.members.get(owner)
        if beat.name != owner:
            reason = f"the key of {owner} was used under the name {beat.name!r}"
            self._refuse(owner, route, f"{reason}. Give each agent its own key", final=True)
        elif member is None:
            self._refuse(owner, route, f"{owner} is not in this run's scenario", final=False)
        elif beat.boot == member.boot:
            # After a partition, a connection that the agent has given up can deliver old beats.
            if beat.clock_s >= member.beat_s:
                self._hear(owner, route, beat, now_s)
        elif member.state == "absent" or now_s > member.heard_s + _MISSED_BEATS * BEAT_S:
            self._fire(owner, "agent gone", now_s, "its agent was restarted")
            member.refused, member.failures, member.rivals = False, 0, {}
            self._hear(owner, route, beat, now_s)
        elif member.rivals.setdefault(beat.boot, 0) >= _BEATS_TO_REFUSE:
            reason = f"another agent named {owner} is running. Stop one of the two"
            self._refuse(owner, route, reason, final=True)

    def open_radios(self, now_s: float) -> None:
        """Send each queued node its radio's settings.

        Call this between rounds only: a radio can radiate while it tunes and calibrates itself.
        """
        for name in self.members:
            if self._fire(name, "between rounds", now_s):
                self.command(name, self._configurations[name], 0, now_s)

    def opened(self, name: str, result: m.Result | m.Started, now_s: float) -> None:
        """Take a node's answer to its radio's settings."""
        member = self.members[name]
        member.refused = isinstance(result, m.Fault) and result.kind == "refused"
        if isinstance(result, m.Fault):
            self.give_up(name, result.detail, now_s)
        elif isinstance(result, m.Configured) and self._fire(name, "radio opened", now_s, ""):
            member.info, member.software, member.failures = result.info, result.software, 0
            text = f"its {result.info.driver} radio is open"
            self.changes.append(MembershipChange("joined", name, text))

    def give_up(self, name: str, problem: str, now_s: float) -> None:
        """Note that a node's radio has failed. It is opened again after a pause."""
        if self._fire(name, "radio failed", now_s, m.printable(problem)):
            self.members[name].failures += 1

    def hang_up(self, route: bytes, now_s: float) -> None:
        """Note that a connection has closed."""
        for name, member in self.members.items():
            if member.route == route:
                member.hung_up = True
                self._fire(name, "agent gone", now_s, "its agent closed the connection")

    def excuse(self, seconds: float) -> None:
        """Count a stall of the controller's own process against no agent."""
        for member in self.members.values():
            member.heard_s += seconds

    def other_version(self, owner: str, route: bytes, version: int) -> None:
        """Refuse an agent whose protocol version the controller does not speak."""
        reason = (
            f"{owner} speaks protocol version {version}, and the controller version {m.VERSION}. "
            "Install the same release of relaybeam on both"
        )
        self._refuse(owner, route, reason, final=True)

    def check_silence(self, now_s: float) -> None:
        """Drop the nodes that have been silent for too long, and probe those that are late."""
        for name, member in self.members.items():
            if now_s > member.heard_s + self._silence_s:
                self._fire(name, "agent gone", now_s, f"it was silent for {self._silence_s:g} s")
            elif member.state != "absent" and now_s > member.heard_s + BEAT_S:
                # A repeated lease means nothing to the agent, but shows if the connection is open.
                self._send(member, m.Lease(member.session, member.boot, member.beat_s))

    def _hear(self, name: str, route: bytes, beat: m.Beat, now_s: float) -> None:
        """Take a heartbeat from the process that holds this name, and answer it with a lease."""
        member = self.members[name]
        _estimate_clock_offset(member, beat.clock_s, now_s)
        member.route, member.boot, member.hung_up = route, beat.boot, False
        member.heard_s, member.beat_s = now_s, beat.clock_s
        member.version = m.spoken_version(beat)
        member.rivals = {boot: n + 1 for boot, n in member.rivals.items() if n < _BEATS_TO_FORGET}
        in_session = beat.session == member.session
        trigger: Trigger = "beat in session" if in_session else "beat without session"
        if (
            trigger not in TRANSITIONS[member.state]
            and now_s > member.since_s + member.time_limit_s
        ):
            trigger = "time is up"
        problem = {"ready": "its lease ran out", "absent": "its radio has not opened"}
        self._fire(name, trigger, now_s, problem.get(member.state))
        self._send(member, m.Lease(member.session, beat.boot, beat.clock_s))

    def _fire(self, name: str, trigger: Trigger, now_s: float, problem: str | None = None) -> bool:
        """Move a node as `TRANSITIONS` says. Return whether its state lists the trigger."""
        member = self.members[name]
        if (state := TRANSITIONS[member.state].get(trigger)) is None:
            return False
        if problem is not None:
            member.problem = problem
        if member.state == "ready":
            self.changes.append(MembershipChange("lost", name, member.problem))
        if state == "invited":
            self._admissions += 1
            member.session, member.serial = f"{self._run}.{self._admissions}", 0
        member.state, member.since_s = state, now_s
        return True

    def _send(self, member: Member, message: m.Lease | m.Command) -> None:
        self.outbox.append((member.route, message, member.version))

    def _refuse(self, owner: str, route: bytes, reason: str, *, final: bool) -> None:
        """Tell an agent why it is not admitted. A final refusal ends it, and is logged once."""
        self.outbox.append((route, m.Refusal(reason, final), _REFUSAL_VERSION))
        change = MembershipChange("refused", owner, reason)
        if final and change not in self._refusals and len(self._refusals) < _MAX_REFUSALS:
            self._refusals.add(change)
            self.changes.append(change)
        if (member := self.members.get(owner)) and member.state == "absent":
            member.problem = reason


def _estimate_clock_offset(member: Member, sent_s: float, now_s: float) -> None:
    """Estimate the agent's clock offset from the heartbeat with the least delay.

    A delayed heartbeat makes the agent's clock seem behind, and commands would then expire early.
    So the largest recent offset is kept, less what the two clocks may have drifted since.
    """
    earlier_s = member.clock_ahead_s - _CLOCK_RATE_ERROR * abs(now_s - member.heard_s)
    member.clock_ahead_s = sent_s - now_s
    if member.state == "ready":
        member.clock_ahead_s = max(member.clock_ahead_s, earlier_s)
