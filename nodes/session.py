"""Decides which commands an agent obeys. It does no I/O, and the caller passes in the time.

A session is one admission of this agent by one controller. It lasts while the controller keeps
renewing its lease, and the agent transmits only for commands of the session that it holds. A lease
answers one heartbeat, and runs for `lease_s` from it. `boot` names this start of the agent.
"""

from collections import deque
from typing import Literal, NamedTuple

from nodes.messages import Command, Lease, Release

State = Literal["idle", "leased"]
Trigger = Literal["same lease", "other lease", "lease ran out", "release"]
Admission = Literal["obey", "expired", "repeated", "foreign"]


class Transition(NamedTuple):
    state: State
    ends_session: bool  # the radio must then be released


# Every change of state. A pair that is not listed changes nothing.
TRANSITIONS: dict[tuple[State, Trigger], Transition] = {
    ("idle", "other lease"): Transition("leased", ends_session=False),
    ("leased", "same lease"): Transition("leased", ends_session=False),
    ("leased", "other lease"): Transition("leased", ends_session=True),
    ("leased", "lease ran out"): Transition("idle", ends_session=True),
    ("leased", "release"): Transition("idle", ends_session=True),
}


class Session:
    """The agent's side of a session. `token` names it, and is empty while the agent is idle."""

    def __init__(self, boot: str, lease_s: float) -> None:
        self._boot, self._lease_s = boot, lease_s
        self.token = ""
        self._beat_s = 0.0  # the lease runs from this heartbeat
        self._serial = -1
        self._ended: deque[str] = deque(maxlen=1000)

    def holds(self, token: str, now_s: float) -> bool:
        """Whether work that was ordered in session `token` may still transmit."""
        return bool(token) and token == self.token and now_s < self._beat_s + self._lease_s

    def renew(self, lease: Lease, now_s: float) -> bool:
        """Take a lease, unless it is stale. Return whether an earlier session has just ended."""
        lapsed = self.expire(now_s)
        fresh = self._beat_s < lease.beat_s <= now_s < lease.beat_s + self._lease_s
        # A session that has ended stays ended, or its commands could be replayed.
        usable = lease.session and lease.session not in self._ended
        if not (fresh and usable and lease.boot == self._boot):
            return lapsed
        self._beat_s = lease.beat_s
        same = lease.session == self.token
        return self._move("same lease" if same else "other lease", lease.session) or lapsed

    def expire(self, now_s: float) -> bool:
        """End the session if its lease has run out, and return whether that just happened."""
        return not self.holds(self.token, now_s) and self._move("lease ran out")

    def end(self) -> None:
        self._move("release")

    def judge(self, command: Command, now_s: float) -> Admission:
        """Admit a command once, if it is of this session and has not expired."""
        if not self.holds(command.session, now_s):
            return "foreign"
        if command.serial <= self._serial:
            return "repeated"
        self._serial = command.serial
        # It is never too late to stop.
        timely = now_s <= command.expires_s or isinstance(command.order, Release)
        return "obey" if timely else "expired"

    def _move(self, trigger: Trigger, offered: str = "") -> bool:
        """Follow the table, and return whether a session has ended."""
        transition = TRANSITIONS.get(("leased" if self.token else "idle", trigger))
        if transition is None:
            return False
        if transition.ends_session:
            self._ended.append(self.token)
            self._serial = -1
        self.token = offered if transition.state == "leased" else ""
        return transition.ends_session
