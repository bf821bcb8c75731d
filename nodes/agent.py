"""One agent: a thread for the line to the controller, and a thread for the radio.

Heartbeats, leases and gains never wait for the radio, whose calls can take seconds. A gain is
acknowledged in few calls, because an agent wakes with cold caches and each call then costs.
"""

import logging
import math
import os
import queue
import secrets
import threading
import time
from collections.abc import Sequence

import zmq

from nodes import messages as m
from nodes.errors import RunError
from nodes.keys import PrivateKey
from nodes.limits import Limits
from nodes.roles import OpenRadio, Operator, Task
from nodes.session import Session
from nodes.transport import Line

_log = logging.getLogger("relaybeam")

BEAT_S = 0.4
_RELEASE_WAIT_S = 2.0
_MAX_WAITING = 16
# A radio that has been at one task for this long is hung, and gets no more.
_HUNG_S = 30.0
_DONE = m.Done()
_OFF = "The radio is off until a controller calls"
_EXPIRED = m.Fault("late", "the command expired on its way")


class Agent:
    def __init__(
        self,
        name: str,
        controller: str,
        key: PrivateKey,
        open_radio: OpenRadio,
        limits: Limits,
        lease_s: float,
    ) -> None:
        self._name, self._key, self._lease_s = name, key, lease_s
        self._boot = secrets.token_hex(8)
        self._session = Session(self._boot, lease_s)
        self._line = Line(controller, key)
        self._operator = Operator(open_radio, limits)
        self._tasks: queue.SimpleQueue[tuple[m.Command | None, Task] | None] = queue.SimpleQueue()
        self._outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._wake_read, self._wake_write = os.pipe()
        self._gain: tuple[int, m.Pair] | None = None
        self._heard_s = self._beat_due_s = time.monotonic()
        self._said = ""
        self._leaving = False
        self._busy_since_s = math.inf

    def serve(self, lifeline: int | None = None) -> None:
        """Work until interrupted, refused for good, or the descriptor `lifeline` closes."""
        worker = threading.Thread(target=self._work, name="radio", daemon=True)
        worker.start()
        try:
            while self._serve_line(lifeline):
                _log.debug("No word from the controller; dialling again")
                self._line.redial()
        finally:
            self._leaving = True
            self._tasks.put(None)
            worker.join(_RELEASE_WAIT_S)
            self._line.close()
            if not worker.is_alive():
                os.close(self._wake_read)
                os.close(self._wake_write)

    def _serve_line(self, lifeline: int | None) -> bool:
        """Return True when the line has gone quiet, and False when it is time to leave."""
        line = self._line
        sources = (line.socket, line.handshake_fd, self._wake_read, lifeline)
        watched = [(source, int(zmq.POLLIN)) for source in sources if source is not None]
        self._heard_s = time.monotonic()
        self._check_handshakes()
        while True:
            now_s = time.monotonic()
            if now_s >= self._beat_due_s:
                if self._session.expire(now_s):
                    self._end_session(f"The lease has ended. {_OFF}")
                if now_s > self._heard_s + self._lease_s:
                    return True
                self._beat_due_s = now_s + BEAT_S
                line.send(m.encode(m.Beat(self._name, self._boot, now_s, self._session.token)))
            wait_ms = int((self._beat_due_s - now_s) * 1000) + 1
            ready: Sequence[tuple[object, int]] = zmq.zmq_poll(watched, wait_ms)
            for source, _ in ready:
                if source is line.socket:
                    self._take(line.socket.recv())
                elif source == line.handshake_fd:
                    self._check_handshakes()
                elif source == self._wake_read:
                    for _ in os.read(self._wake_read, 64):
                        line.send(self._outbox.get())
                else:
                    return False

    def _check_handshakes(self) -> None:
        for event in self._line.handshakes():
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._beat_due_s = 0.0
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise RunError(
                    f"The controller refused the key of {self._key.name} ({self._key.public}). "
                    f"Its keys folder needs the {self._key.name}.pub that was made with this key."
                )
            else:
                self._say(
                    f"The handshake failed. If this goes on, the key of {self._key.name} was made "
                    "for another controller: copy the .key file from this controller's keys folder"
                )

    def _take(self, frame: bytes) -> None:
        try:
            message = m.from_controller(frame)
        except m.Malformed as error:
            # A controller that has granted a lease speaks our version, whatever this frame says.
            if isinstance(error, m.OtherVersion) and not self._session.token:
                raise RunError(
                    f"The controller speaks protocol version {error.version}, and this agent "
                    f"version {m.VERSION}. Install the same release of relaybeam on both."
                ) from error
            _log.warning("Dropped a malformed message: %s", error)
            return
        self._heard_s = now_s = time.monotonic()
        if isinstance(message, m.Command):
            self._take_command(message, now_s)
        else:
            self._take_notice(message, now_s)

    def _take_notice(self, message: m.Lease | m.Refusal, now_s: float) -> None:
        match message:
            case m.Lease():
                before = self._session.token
                if self._session.renew(message, now_s):
                    self._end_session("The session has ended")
                if self._session.token not in ("", before):
                    self._say(f"In session {self._session.token}")
                    self._beat_due_s = 0.0  # the next beat confirms it
            case m.Refusal(reason, final=True):
                raise RunError(f"The controller refused this agent: {m.printable(reason)}.")
            case m.Refusal(reason):
                self._say(f"Waiting: {reason}")

    def _take_command(self, command: m.Command, now_s: float) -> None:
        verdict = self._session.judge(command, now_s)
        order = command.order
        if verdict == "expired":
            self._line.send(_reply(command, _EXPIRED))
        elif verdict != "obey":
            _log.warning("Dropped a command that is %s: %s", verdict, type(order).__name__)
        elif isinstance(order, m.SetGain):
            self._gain = command.round, order.gain
            self._line.send(m.encode(m.Reply(command.session, command.serial, _DONE)))
        elif not isinstance(order, m.Release) and self._hung(now_s):
            self._line.send(_reply(command, m.Fault("timeout", "the radio is not responding")))
        else:
            self._queue(command, order)

    def _hung(self, now_s: float) -> bool:
        return self._tasks.qsize() >= _MAX_WAITING or now_s > self._busy_since_s + _HUNG_S

    def _queue(
        self, command: m.Command, order: m.Configure | m.ReadClock | m.Release | m.Job
    ) -> None:
        gain = None
        if isinstance(order, m.Forward) and not order.gates:
            # A gain serves one burst, so a lost SetGain cannot leave the last algorithm's in force.
            stored, self._gain = self._gain, None
            gain = complex(*stored[1]) if stored and stored[0] == command.round else None
        if isinstance(order, m.Release):
            # Work that is under way must not transmit after this.
            self._session.end()
            self._gain = None
            self._say(f"Released. {_OFF}")
        task = Task(
            order,
            gain,
            started=lambda: self._post(_reply(command, m.Started())),
            leased=lambda: (
                not self._leaving and self._session.holds(command.session, time.monotonic())
            ),
        )
        self._tasks.put((command, task))

    def _end_session(self, why: str) -> None:
        self._say(why)
        self._gain = None
        self._beat_due_s = 0.0  # the next beat tells the controller
        self._tasks.put((None, Task(m.Release())))

    def _say(self, text: str) -> None:
        if text != self._said:
            self._said = text
            _log.info("%s.", m.printable(text))

    def _post(self, frame: bytes) -> None:
        """From the radio's thread: a socket belongs to one thread."""
        self._outbox.put(frame)
        os.write(self._wake_write, b".")

    def _work(self) -> None:
        while (item := self._tasks.get()) is not None:
            command, task = item
            releasing = isinstance(task.order, m.Release)
            if not releasing and not task.leased():
                continue
            # It may have waited behind a slow radio. Opening and closing one send nothing.
            timed = not releasing and not isinstance(task.order, m.Configure)
            expired = timed and command is not None and time.monotonic() > command.expires_s
            result = _EXPIRED if expired else self._perform(task)
            if isinstance(result, m.Fault):
                _log.warning("%s failed: %s", type(task.order).__name__, result.detail)
            # Without a lease there is no answer. The controller then repeats the whole round.
            if command and (releasing or task.leased()):
                self._post(_checked_reply(command, result))
        self._operator.release()

    def _perform(self, task: Task) -> m.Result:
        self._busy_since_s = time.monotonic()
        try:
            return self._operator.perform(task)
        except Exception as error:
            # A driver can raise anything. The radio's state is unknown, so it is closed.
            self._operator.release()
            return m.Fault("gone", f"{type(error).__name__}: {error}"[:2000])
        finally:
            self._busy_since_s = math.inf


def _checked_reply(command: m.Command, result: m.Result) -> bytes:
    """The controller would drop a result that is out of bounds, and wait for it in vain."""
    try:
        frame = _reply(command, result)
        m.from_agent(frame)
    except (ValueError, TypeError, OverflowError) as error:
        detail = f"its {type(result).__name__} result is not valid ({error!a})"
        return _reply(command, m.Fault("overflow", detail[:2000]))
    return frame


def _reply(command: m.Command, result: m.Result | m.Started) -> bytes:
    return m.encode(m.Reply(command.session, command.serial, result))
