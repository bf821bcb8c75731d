"""One node's agent: it keeps the connection to the controller, and admits or drops each command.

The agent sends a heartbeat every `BEAT_S`, and the controller answers each with a lease: the right
to use the radio for `lease_s` more seconds. session.py has the rules.

The radio has a thread of its own, because its calls can take seconds. Heartbeats, leases, gains and
a relay's messages to its neighbours never wait for it.
"""

import logging
import math
import os
import queue
import time
from collections.abc import Sequence
from functools import partial

import zmq

from nodes import messages as m
from nodes.consensus.participant import Participant
from nodes.errors import RunError
from nodes.gains import GainStore
from nodes.keys import PrivateKey
from nodes.limits import Limits
from nodes.radio_thread import EXPIRED, RadioThread
from nodes.roles import OpenRadio, Operator
from nodes.session import Session
from nodes.transport import Line

_log = logging.getLogger("relaybeam")

BEAT_S = 0.4
_OFF = "The radio is off until a controller calls"
_HUNG = m.Fault("timeout", "the radio is not responding")


class Agent:
    """Obeys the controller whose public key is in `key`, one session at a time."""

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
        self._boot = m.new_boot()
        self._session = Session(self._boot, lease_s)
        self._line = Line(controller, key)
        self._gains = GainStore()
        self._radio = RadioThread(Operator(open_radio, limits), self._gains, self._post)
        self._consensus = Participant(key, controller, self._gains, self._answer)
        self._outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._wake_read, self._wake_write = os.pipe()
        self._heard_s = self._beat_due_s = time.monotonic()
        self._said = ""
        self._leaving = False

    def serve(self, lifeline: int | None = None) -> None:
        """Work until interrupted, refused for good, or the descriptor `lifeline` closes."""
        self._radio.start()
        try:
            while self._serve_line(lifeline):
                _log.debug("No word from the controller; dialling again")
                self._line.redial()
        finally:
            self._leaving = True
            stopped = self._radio.stop()
            self._consensus.leave()
            self._line.close()
            if stopped:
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
                beat = m.Beat(self._name, self._boot, now_s, self._session.token)
                line.send(m.encode(beat, version=1))
            due_s = min(self._beat_due_s, self._consensus.attend(now_s))
            wait_ms = max(0, math.ceil((due_s - now_s) * 1000))
            ready: Sequence[tuple[object, int]] = zmq.zmq_poll(
                watched + self._consensus.watched, wait_ms
            )
            for source, _ in ready:
                if source is line.socket:
                    self._take(line.socket.recv())
                elif source == line.handshake_fd:
                    self._check_handshakes()
                elif source == self._wake_read:
                    for _ in os.read(self._wake_read, 64):
                        line.send(self._outbox.get())
                elif source == lifeline:
                    return False
                else:
                    self._consensus.read(source)

    def _check_handshakes(self) -> None:
        news = self._line.check_handshakes()
        if news.connected:
            self._beat_due_s = 0.0
        if news.advice:
            self._say(news.advice)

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
            self._take_command(message, m.version_of(frame), now_s)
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

    def _take_command(self, command: m.Command, version: int, now_s: float) -> None:
        admission, order = self._session.judge(command, now_s), command.order
        answer: m.Result | None = None
        if admission == "expired":
            answer = EXPIRED
        elif admission != "obey":
            _log.warning("Dropped a command that is %s: %s", admission, type(order).__name__)
        elif isinstance(order, m.SetGain):
            self._gains.put(command.round, order.window, complex(*order.gain))
            # The result of its Forward confirms a gain that names a window.
            answer = m.Done() if order.window is None else None
        elif isinstance(order, m.ConsensusOrder):
            self._consensus.obey(command, order)
        elif isinstance(order, m.Release):
            # Ending the session first keeps work that is queued or under way from transmitting.
            self._session.end()
            self._consensus.leave()
            self._gains.clear()
            self._say(f"Released. {_OFF}")
            self._radio.submit(command, order, version, lambda: False)
        elif self._radio.is_hung(now_s):
            answer = _HUNG
        else:
            self._radio.submit(command, order, version, partial(self._holds, command.session))
        if answer is not None:
            self._answer(command, answer, version)

    def _answer(self, command: m.Command, result: m.Result, version: int = m.VERSION) -> None:
        self._line.send(m.encode(m.Reply(command.session, command.serial, result), version))

    def _holds(self, session: str) -> bool:
        return not self._leaving and self._session.holds(session, time.monotonic())

    def _end_session(self, why: str) -> None:
        self._say(why)
        self._beat_due_s = 0.0  # the next beat tells the controller
        self._consensus.leave()
        self._radio.release()

    def _say(self, text: str) -> None:
        if text != self._said:
            self._said = text
            _log.info("%s.", m.printable(text))

    def _post(self, frame: bytes) -> None:
        """Hand a frame over from another thread, since only this one may use the socket."""
        self._outbox.put(frame)
        os.write(self._wake_write, b".")
