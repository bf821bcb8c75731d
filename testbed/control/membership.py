"""Who is in the fleet. No I/O and no clock: the caller passes the time, and sends what is asked.

state     event                                   next
absent    a beat                                  invited: it is leased a new session
invited   a beat that shows the session           queued
queued    a pause between rounds                  opening: it is sent Configure
opening   Configured                              ready
opening   a fault                                 broken
ready     its radio is gone, or never answers     broken
broken    a pause                                 invited
any       a beat without the session              invited: its lease ran out
any       silence, or its connection closes       absent
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from nodes import messages as m
from nodes.agent import BEAT_S
from nodes.radio import RadioInfo

State = Literal["absent", "invited", "queued", "opening", "ready", "broken"]

# How long a command may be on its way.
COMMAND_LIFE_S = 4.0
_INVITATION_S = 3.0
_OPENING_S = 90.0
# Opening a radio holds up the rounds, so one that keeps failing is tried less and less often.
_REOPEN_PAUSES_S = (3.0, 3.0, 6.0, 12.0, 30.0)
# An agent that misses this many beats gives way to another process of its name.
_MISSED_BEATS = 4
# Far more than any two clocks differ in rate.
_DRIFT = 1e-3
_MAX_REFUSALS = 1000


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
    beat_s: float = 0.0  # of its latest beat, on its own clock
    hung_up: bool = False  # its connection has closed, as when its process has died
    failures: int = 0  # of its radio, since it was last ready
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
        self._refusals: set[Change] = set()

    def command(self, name: str, order: m.Order, number: int, now_s: float) -> int:
        """Queue an order for round `number`, and return its serial."""
        member = self.members[name]
        member.serial += 1
        expires_s = max(0.0, now_s + member.clock_ahead_s + COMMAND_LIFE_S)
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
        elif beat.boot == member.boot:
            # After a partition, a connection that the agent has given up can deliver old beats.
            if beat.clock_s >= member.beat_s:
                self._hear(owner, route, beat, now_s)
        elif self._gives_way(owner, route, beat, now_s):
            self._hear(owner, route, beat, now_s)

    def open_radios(self, now_s: float) -> None:
        """Call between rounds only: a radio can radiate while it tunes and calibrates itself."""
        for name, member in self.members.items():
            if member.state == "queued":
                self._move(name, "opening", member.problem, now_s)
                self.command(name, self._configurations[name], 0, now_s)

    def opened(self, name: str, result: m.Result | m.Started, now_s: float) -> None:
        """The answer to Configure."""
        member = self.members[name]
        member.refused = isinstance(result, m.Fault) and result.kind == "refused"
        if isinstance(result, m.Configured):
            member.info, member.software, member.failures = result.info, result.software, 0
            self._move(name, "ready", "", now_s)
            self.changes.append(Change("joined", name, f"its {result.info.driver} radio is open"))
        elif isinstance(result, m.Fault):
            self.give_up(name, result.detail, now_s)

    def give_up(self, name: str, problem: str, now_s: float) -> None:
        """Its radio failed. It is opened again after a pause."""
        self.members[name].failures += 1
        self._move(name, "broken", m.printable(problem), now_s)

    def hang_up(self, route: bytes, now_s: float) -> None:
        """This connection has closed."""
        for name, member in self.members.items():
            if member.route == route:
                member.hung_up = True
                if member.state != "absent":
                    self._move(name, "absent", "its agent closed the connection", now_s)

    def excuse(self, seconds: float) -> None:
        """The controller itself stood still for so long, which is no silence of its agents."""
        for member in self.members.values():
            member.heard_s += seconds

    def other_version(self, owner: str, route: bytes, version: int) -> None:
        reason = (
            f"{owner} speaks protocol version {version}, and the controller version {m.VERSION}. "
            "Install the same release of relaybeam on both"
        )
        self._refuse(owner, route, reason, final=True)

    def check_silence(self, now_s: float) -> None:
        for name, member in self.members.items():
            if member.state == "absent":
                continue
            if now_s > member.heard_s + self._silence_s:
                self._move(name, "absent", f"it was silent for {self._silence_s:g} s", now_s)
            elif now_s > member.heard_s + BEAT_S:
                # A repeated lease means nothing to the agent, but shows if the connection is open.
                lease = m.Lease(member.session, member.boot, member.beat_s)
                self.outbox.append((member.route, lease))

    def _gives_way(self, name: str, route: bytes, beat: m.Beat, now_s: float) -> bool:
        """A restarted agent must get back in, but a second live one must not."""
        member = self.members[name]
        if member.state == "absent" or now_s > member.heard_s + _MISSED_BEATS * BEAT_S:
            self._move(name, "absent", "its agent was restarted", now_s)
            member.refused, member.failures = False, 0
            return True
        if member.rival[0] != beat.boot:
            member.rival = beat.boot, 0
        elif member.rival[1] >= 2:
            reason = f"another agent named {name} is running. Stop one of the two"
            self._refuse(name, route, reason, final=True)
        return False

    def _hear(self, name: str, route: bytes, beat: m.Beat, now_s: float) -> None:
        member = self.members[name]
        # The beat that was quickest on its way says most, or one slow beat would expire commands.
        earlier_s = member.clock_ahead_s - _DRIFT * abs(now_s - member.heard_s)
        member.clock_ahead_s = beat.clock_s - now_s
        if member.state == "ready":
            member.clock_ahead_s = max(member.clock_ahead_s, earlier_s)
        member.route, member.boot, member.hung_up = route, beat.boot, False
        member.heard_s, member.beat_s = now_s, beat.clock_s
        member.rival = member.rival[0], member.rival[1] + 1
        holds = beat.session == member.session
        waited_s = now_s - member.since_s
        if member.state == "invited" and holds:
            self._move(name, "queued", member.problem, now_s)
        elif {
            "absent": True,
            "invited": waited_s > _INVITATION_S,
            "queued": not holds,
            "opening": not holds or waited_s > _OPENING_S,
            "ready": not holds,
            "broken": waited_s > _REOPEN_PAUSES_S[: member.failures + 1][-1],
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
        if final and change not in self._refusals and len(self._refusals) < _MAX_REFUSALS:
            self._refusals.add(change)
            self.changes.append(change)
        if (member := self.members.get(owner)) and member.state == "absent":
            member.problem = reason
