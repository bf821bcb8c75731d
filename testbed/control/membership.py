"""Who is in the fleet. No I/O and no clock: the caller passes the time, and sends what is asked.

state     event                                   next
absent    a beat                                  invited: it is leased a new session
invited   a beat that shows the session           opening: it is sent Configure
opening   Configured                              ready
opening   a fault                                 broken
ready     its radio is gone, or never answers     broken
broken    a pause                                 invited
any       a beat without the session              invited: its lease ran out
any       silence                                 absent
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from nodes import messages as m
from nodes.agent import BEAT_S
from nodes.radio import RadioInfo

State = Literal["absent", "invited", "opening", "ready", "broken"]

# How long a command may be on its way.
_COMMAND_LIFE_S = 4.0
_INVITATION_S = 3.0
_OPENING_S = 90.0
_REOPEN_PAUSE_S = 3.0
# An agent that misses this many beats gives way to another process of its name.
_MISSED_BEATS = 4


class Change(NamedTuple):
    kind: Literal["joined", "lost", "refused"]
    node: str
    text: str


@dataclass
class Member:
    state: State = "absent"
    problem: str = "it has not connected"
    refused: bool = False  # its radio or its limits rule out the settings; waiting will not help
    since_s: float = 0.0
    route: bytes = b""
    boot: str = ""
    session: str = ""
    serial: int = 0
    heard_s: float = 0.0
    clock_ahead_s: float = 0.0  # its clock less ours, never overestimated
    rival: tuple[str, int] = ("", 0)  # another process of this name, and our beats since it came
    info: RadioInfo | None = None
    software: str = ""


class Membership:
    def __init__(
        self, configurations: Mapping[str, m.Configure], run: str, silence_s: float
    ) -> None:
        self.members = {name: Member() for name in configurations}
        self.changes: list[Change] = []
        self.outbox: list[tuple[bytes, m.Lease | m.Command | m.Refusal]] = []
        self._configurations, self._run, self._silence_s = configurations, run, silence_s
        self._admissions = 0

    def command(self, name: str, order: m.Order, number: int, now_s: float) -> int:
        """Queue an order for round `number`, and return its serial."""
        member = self.members[name]
        member.serial += 1
        expires_s = max(0.0, now_s + member.clock_ahead_s + _COMMAND_LIFE_S)
        command = m.Command(member.session, member.serial, expires_s, number, order)
        self.outbox.append((member.route, command))
        return member.serial

    def beat(self, owner: str, route: bytes, beat: m.Beat, now_s: float) -> None:
        """`owner` is the name tied to the key that the beat came under."""
        member = self.members.get(owner)
        if beat.name != owner:
            reason = f"the key of {owner} was used under the name {beat.name!r}"
            self._refuse(owner, route, f"{reason}. Give each agent its own key", final=True)
        elif member is None:
            self._refuse(owner, route, f"{owner} is not in this run's scenario", final=False)
        elif beat.boot == member.boot or self._gives_way(owner, route, beat, now_s):
            self._hear(owner, route, beat, now_s)

    def opened(self, name: str, result: m.Result | m.Started, now_s: float) -> None:
        """The answer to Configure."""
        member = self.members[name]
        member.refused = isinstance(result, m.Fault) and result.kind == "refused"
        if isinstance(result, m.Configured):
            member.info, member.software = result.info, result.software
            self._move(name, "ready", "", now_s)
            self.changes.append(Change("joined", name, f"its {result.info.driver} radio is open"))
        elif isinstance(result, m.Fault):
            self.give_up(name, result.detail, now_s)

    def give_up(self, name: str, problem: str, now_s: float) -> None:
        """Its radio failed. It is opened again after a pause."""
        self._move(name, "broken", problem, now_s)

    def other_version(self, owner: str, route: bytes, version: int) -> None:
        reason = (
            f"{owner} speaks protocol version {version}, and the controller version {m.VERSION}. "
            "Install the same release of relaybeam on both"
        )
        self._refuse(owner, route, reason, final=True)

    def check_silence(self, now_s: float) -> None:
        for name, member in self.members.items():
            if member.state != "absent" and now_s > member.heard_s + self._silence_s:
                self._move(name, "absent", f"it was silent for {self._silence_s:g} s", now_s)

    def _gives_way(self, name: str, route: bytes, beat: m.Beat, now_s: float) -> bool:
        """A restarted agent must get back in, but a second live one must not."""
        member = self.members[name]
        if member.state == "absent" or now_s > member.heard_s + _MISSED_BEATS * BEAT_S:
            self._move(name, "absent", "its agent was restarted", now_s)
            return True
        if member.rival[0] != beat.boot:
            member.rival = beat.boot, 0
        elif member.rival[1] >= 2:
            reason = f"another agent named {name} is running. Stop one of the two"
            self._refuse(name, route, reason, final=True)
        return False

    def _hear(self, name: str, route: bytes, beat: m.Beat, now_s: float) -> None:
        member = self.members[name]
        member.route, member.boot, member.heard_s = route, beat.boot, now_s
        member.clock_ahead_s = beat.clock_s - now_s
        member.rival = member.rival[0], member.rival[1] + 1
        holds = beat.session == member.session
        waited_s = now_s - member.since_s
        if member.state == "invited" and holds:
            self._move(name, "opening", member.problem, now_s)
            self.command(name, self._configurations[name], 0, now_s)
        elif {
            "absent": True,
            "invited": waited_s > _INVITATION_S,
            "opening": not holds or waited_s > _OPENING_S,
            "ready": not holds,
            "broken": waited_s > _REOPEN_PAUSE_S,
        }[member.state]:
            problem = {"ready": "its lease ran out", "absent": "its radio has not opened"}
            self._move(name, "invited", problem.get(member.state, member.problem), now_s)
            self._admissions += 1
            member.session, member.serial = f"{self._run}.{self._admissions}", 0
        self.outbox.append((route, m.Lease(member.session, beat.boot, beat.clock_s)))

    def _move(self, name: str, state: State, problem: str, now_s: float) -> None:
        member = self.members[name]
        if member.state == "ready":
            self.changes.append(Change("lost", name, problem))
        member.state, member.problem, member.since_s = state, problem, now_s

    def _refuse(self, owner: str, route: bytes, reason: str, *, final: bool) -> None:
        self.outbox.append((route, m.Refusal(reason, final)))
        change = Change("refused", owner, reason)
        if final and change not in self.changes:
            self.changes.append(change)
        if (member := self.members.get(owner)) and member.state == "absent":
            member.problem = reason
