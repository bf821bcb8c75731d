"""Which commands an agent obeys. No I/O and no clock: the caller passes the time.

state    event                                  next
idle     a fresh lease                          leased
leased   a fresh lease, same session            leased, for longer
leased   a fresh lease, another session         leased anew; the radio is released
leased   the lease runs out, or Release         idle; the radio is released
leased   a command: this session, a new serial  obeyed, unless it has expired
any      any other lease or command             unchanged; it is dropped
"""

from collections import deque
from typing import Literal

from nodes.messages import Command, Lease, Release

Verdict = Literal["obey", "expired", "repeated", "foreign"]


class Session:
    def __init__(self, boot: str, lease_s: float) -> None:
        self._boot, self._lease_s = boot, lease_s
        self.token = ""
        self._beat_s = 0.0
        self._serial = -1
        self._ended: deque[str] = deque(maxlen=1000)

    def holds(self, token: str, now_s: float) -> bool:
        """Whether work that was ordered in session `token` may still transmit."""
        return bool(token) and token == self.token and now_s < self._beat_s + self._lease_s

    def renew(self, lease: Lease, now_s: float) -> bool:
        """Take a lease. Return whether an earlier session has just ended."""
        lapsed = self.expire(now_s)
        fresh = self._beat_s < lease.beat_s <= now_s < lease.beat_s + self._lease_s
        # A session that has ended stays ended, or its commands could be replayed.
        usable = lease.session and lease.session not in self._ended
        if not (fresh and usable and lease.boot == self._boot):
            return lapsed
        replaced = self.token not in ("", lease.session)
        if lease.session != self.token:
            self.end()
            self.token, self._serial = lease.session, -1
        self._beat_s = lease.beat_s
        return lapsed or replaced

    def expire(self, now_s: float) -> bool:
        """Return whether the lease has just run out."""
        if not self.token or self.holds(self.token, now_s):
            return False
        self.end()
        return True

    def end(self) -> None:
        if self.token:
            self._ended.append(self.token)
        self.token = ""

    def judge(self, command: Command, now_s: float) -> Verdict:
        if not self.holds(command.session, now_s):
            return "foreign"
        if command.serial <= self._serial:
            return "repeated"
        self._serial = command.serial
        # It is never too late to stop.
        timely = now_s <= command.expires_s or isinstance(command.order, Release)
        return "obey" if timely else "expired"
