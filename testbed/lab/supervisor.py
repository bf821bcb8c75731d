"""Keeps one agent process alive for each node, on this host or through `ssh`.

An agent drives one radio. It shows that it is alive by echoing pings, as `lifeline` describes.
"""

import math
import os
import selectors
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from nodes.children import start_child, stop_children
from nodes.keys import PrivateKey
from nodes.messages import printable
from testbed.lab import lifeline, ssh

# The pause before a restart, by the number of failures in a row.
_RESTART_PAUSES_S = (0.5, 1.0, 2.0, 5.0)
# An agent that has lived this long starts again with the shortest pause.
_STEADY_S = 30.0
# By default sshd begins to drop connections when ten are logging in at once.
_MAX_LOGINS = 8
_POLL_S = 0.1
_MAX_LINE_BYTES = 4096


@dataclass(frozen=True, kw_only=True)
class AgentLaunch:
    """How one node's agent is started."""

    key: PrivateKey
    host: str  # as ssh takes it, or empty for this host
    arguments: Sequence[str]  # of the `relaybeam` command
    env: Mapping[str, str] = field(default_factory=dict)  # added for an agent on this host


class _AgentProcess:
    """One process of an agent, or the `ssh` that carries it, from its start to its end."""

    def __init__(self, launch: AgentLaunch) -> None:
        self.output, writing = os.pipe()
        os.set_blocking(self.output, False)
        with os.fdopen(writing, "wb") as log:
            if launch.host:
                self.popen = ssh.start_remote(launch.host, launch.arguments, log)
            else:
                # The user's own login to this host says nothing about where the controller is.
                env = {**launch.env, "SSH_CONNECTION": ""}
                self.popen = start_child("relaybeam", launch.arguments, env=env, log=log)
        self.born_s = time.monotonic()
        self.started = False  # it has sent its first echo
        self.unanswered = 0  # pings since its last echo
        self.killed_for = ""
        self.last_lines: deque[str] = deque(maxlen=30)
        self._partial = b""
        self.write(lifeline.key_line(launch.key))

    def write(self, data: bytes) -> None:
        assert self.popen.stdin is not None
        with suppress(BrokenPipeError):  # it has ended, which `poll` will show
            os.write(self.popen.stdin.fileno(), data)

    def read(self) -> list[str] | None:
        """Take its echoes, and return the whole lines that it has printed. None at their end."""
        try:
            data = os.read(self.output, 1 << 16)
        except BlockingIOError:
            return []
        if lifeline.ECHO in data:
            self.started, self.unanswered = True, 0
        *whole, self._partial = (self._partial + data.replace(lifeline.ECHO, b"")).split(b"\n")
        if not data or len(self._partial) > _MAX_LINE_BYTES:
            whole, self._partial = [*whole, self._partial], b""
        texts = (line.decode(errors="replace").strip() for line in whole)
        lines = [printable(text) for text in texts if text]
        self.last_lines += lines
        return lines if data or lines else None

    def kill(self, reason: str) -> None:
        self.killed_for = reason
        self.popen.kill()


@dataclass
class _Slot:
    """One node's place in the supervisor, which lasts through the restarts of its agent."""

    launch: AgentLaunch
    process: _AgentProcess | None = None
    start_at_s: float = 0.0
    failures: int = 0
    problem: str = ""  # why its last process ended

    @property
    def started(self) -> bool:
        return self.process is not None and self.process.started


class Supervisor:
    """Starts the agents, passes on their logs, and restarts each one that ends or hangs.

    `say` takes a node's name and one line for the log. `start_timeout_s` bounds each start.
    """

    def __init__(
        self,
        launches: Sequence[AgentLaunch],
        say: Callable[[str, str], None],
        start_timeout_s: float,
    ) -> None:
        self._slots = {launch.key.name: _Slot(launch) for launch in launches}
        self._say, self._start_timeout_s = say, start_timeout_s
        self._selector = selectors.DefaultSelector()
        self._ping_at_s = 0.0
        self._restarting = False

    def start(self) -> dict[str, str]:
        """Start every agent once. Return the cause and the fix for each that failed, by name."""
        while not all(slot.started or slot.problem for slot in self._slots.values()):
            self._step()
        return {name: slot.problem for name, slot in self._slots.items() if slot.problem}

    def keep_alive(self, check: Callable[[], object]) -> None:
        """Restart agents until interrupted, or until `check`, called once a second, raises."""
        self._restarting = True
        while True:
            check_at_s = time.monotonic() + 1.0
            while time.monotonic() < check_at_s:
                self._step()
            check()

    def close(self) -> None:
        """End every agent. One that cannot be reached ends by itself, when it hears no ping."""
        processes = [slot.process for slot in self._slots.values() if slot.process]
        stop_children(process.popen for process in processes)
        for process in processes:
            os.close(process.output)
        self._selector.close()

    def _step(self) -> None:
        """Wait briefly for output, and then start, ping or end each process that is due."""
        for key, _ in self._selector.select(_POLL_S):
            self._pass_on_log(key.data)
        now_s = time.monotonic()
        # Pings are counted rather than timed, so a pause of this process counts against no agent.
        if ping := now_s >= self._ping_at_s:
            self._ping_at_s = now_s + lifeline.PING_S
        for name, slot in self._slots.items():
            process = slot.process
            if process is None:
                if now_s >= slot.start_at_s and self._logins(slot.launch.host) < _MAX_LOGINS:
                    slot.process = _AgentProcess(slot.launch)
                    self._selector.register(slot.process.output, selectors.EVENT_READ, name)
            elif process.popen.poll() is not None:
                self._note_end(name, process)
            elif not process.started:
                if now_s > process.born_s + self._start_timeout_s:
                    process.kill(
                        f"Its agent did not start within {self._start_timeout_s:g} s. Check that "
                        "its host is not overloaded, or raise control.start_timeout_s."
                    )
            elif ping and process.unanswered >= lifeline.MAX_UNANSWERED:
                process.kill("Its agent does not answer: it hangs, or the link to it is down.")
            elif ping:
                process.unanswered += 1
                process.write(lifeline.PING)

    def _logins(self, host: str) -> int:
        """How many agents are still starting on this other host."""
        slots = (slot for slot in self._slots.values() if host and slot.launch.host == host)
        return sum(slot.process is not None and not slot.started for slot in slots)

    def _pass_on_log(self, name: str) -> None:
        """Log what an agent has printed. What a failed start prints is kept for its explanation."""
        process = self._slots[name].process
        assert process is not None
        was_started = process.started
        lines = process.read()
        if lines is None:
            with suppress(KeyError):
                self._selector.unregister(process.output)
        elif process.started:
            for line in lines if was_started else process.last_lines:
                self._say(name, line)

    def _note_end(self, name: str, process: _AgentProcess) -> None:
        """Say why an agent has ended, and plan its restart."""
        slot, now_s = self._slots[name], time.monotonic()
        # Once for its last lines, and once for a line that it did not finish.
        self._pass_on_log(name)
        self._pass_on_log(name)
        with suppress(KeyError):
            self._selector.unregister(process.output)
        os.close(process.output)
        stop_children([process.popen])
        problem = process.killed_for or _explain_end(slot.launch.host, process)
        # A host that stays out of reach is reported once, and not at every attempt.
        if self._restarting and (process.started or problem != slot.problem):
            self._say(name, f"{problem}\nStarting it again.")
        steady = process.started and now_s > process.born_s + _STEADY_S
        slot.failures = 0 if steady else min(slot.failures + 1, len(_RESTART_PAUSES_S) - 1)
        slot.start_at_s = now_s + _RESTART_PAUSES_S[slot.failures] if self._restarting else math.inf
        slot.process, slot.problem = None, problem


def _explain_end(host: str, process: _AgentProcess) -> str:
    """Say why a process ended: in the agent's own words, if it gave an error."""
    status, lines = process.popen.returncode, list(process.last_lines)
    ended = f"was ended by signal {-status}" if status < 0 else f"ended with status {status}"
    if lines and lines[-1].startswith("Error: ") and (process.started or not host):
        return lines[-1].removeprefix("Error: ")
    if process.started:
        return f"Its {'ssh' if host else 'agent'} {ended}."
    if host:
        return ssh.explain_failure(host, status, lines)
    return "\n".join([f"Its agent {ended} as it started.", *lines[-1:]])
