"""The agent's thread for its radio. It works through the admitted commands, one at a time.

A command runs only while the agent holds the controller's lease for it (see session.py).
"""

import logging
import math
import queue
import threading
import time
from collections.abc import Callable

from nodes import messages as m
from nodes.gains import GainStore
from nodes.roles import Operator, Task

_log = logging.getLogger("relaybeam")

EXPIRED = m.Fault("late", "the command expired on its way")

_RELEASE_WAIT_S = 2.0
_MAX_WAITING = 16
# A radio that has shown no sign of life for this long is hung, and gets no more work.
_HUNG_S = 30.0


class RadioThread:
    """`post` takes each finished frame for the controller. It is called from this thread."""

    def __init__(self, operator: Operator, gains: GainStore, post: Callable[[bytes], None]) -> None:
        self._operator, self._gains, self._post = operator, gains, post
        self._waiting: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="radio", daemon=True)
        self._busy_since_s = math.inf

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> bool:
        """Close the radio, and return whether the thread has ended."""
        self._waiting.put(None)
        self._gains.clear()
        self._thread.join(_RELEASE_WAIT_S)
        return not self._thread.is_alive()

    def is_hung(self, now_s: float) -> bool:
        return self._waiting.qsize() >= _MAX_WAITING or now_s > self._busy_since_s + _HUNG_S

    def release(self) -> None:
        """Close the radio once the job in hand has stopped."""
        self._gains.clear()
        self._waiting.put(self._operator.release)

    def submit(
        self, command: m.Command, order: m.RadioOrder, version: int, leased: Callable[[], bool]
    ) -> None:
        """Queue a command's order. It is dropped unless `leased()` holds when its turn comes."""

        def reply(result: m.Result | m.Started, part: int | None = None) -> None:
            # Without a lease there is no answer. The controller then repeats the whole round.
            if isinstance(order, m.Release) or leased():
                slack_s = task.listen_slack_s, task.send_slack_s
                answer = m.Reply(command.session, command.serial, result, part, *slack_s)
                self._post(_checked_frame(answer, version))

        def await_gain(window: int, wait_s: float) -> complex | None:
            self._busy_since_s = time.monotonic()
            return self._gains.take(command.round, window, wait_s)

        def carry_out() -> None:
            if not isinstance(order, m.Release) and not leased():
                return
            # It may have waited behind a slow radio. Opening and closing one send nothing.
            timed = not isinstance(order, m.Release | m.Configure)
            expired = timed and time.monotonic() > command.expires_s
            result = EXPIRED if expired else self._perform(task)
            if isinstance(result, m.Fault):
                _log.warning("%s failed: %s", type(order).__name__, result.detail)
            reply(result)

        takes_gain = isinstance(order, m.Forward) and order.weighted
        gain = self._gains.take(command.round, None) if takes_gain else None
        task = Task(order, gain, await_gain, lambda: reply(m.Started()), reply, leased)
        self._waiting.put(carry_out)

    def _work(self) -> None:
        while (item := self._waiting.get()) is not None:
            item()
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


def _checked_frame(reply: m.Reply, version: int) -> bytes:
    """Encode a reply, or a fault if it is out of bounds, which the controller would just drop."""
    try:
        frame = m.encode(reply, version)
        m.from_agent(frame)
    except (ValueError, TypeError, OverflowError) as error:
        detail = f"its {type(reply.result).__name__} result is not valid ({error!a})"
        fault = m.Fault("overflow", detail[:2000])
        return m.encode(m.Reply(reply.session, reply.serial, fault, reply.part), version)
    return frame
