"""The one log of `relaybeam up`, in which each line bears the time and its node's name."""

import queue
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

_MAX_WAITING = 10_000
_LAST_LINES_S = 2.0


class LabelledLog:
    """Prints each line with the time and a label, from a thread of its own.

    A paused terminal thus cannot delay the pings that keep the agents alive (`lifeline`). `mark`
    stands before every label. Lines beyond a backlog of 10,000 are dropped.
    """

    def __init__(self, write: Callable[[str], None], labels: Iterable[str], mark: str) -> None:
        self._write, self._mark, self._width = write, mark, max(map(len, labels))
        self._lines: queue.Queue[str | None] = queue.Queue(_MAX_WAITING)
        self._printer = threading.Thread(target=self._print, name="log", daemon=True)
        self._printer.start()

    def say(self, label: str, text: str) -> None:
        prefix = f"{time.strftime('%H:%M:%S')} {self._mark}{label:{self._width}} | "
        with suppress(queue.Full):
            for line in text.splitlines():
                self._lines.put_nowait(prefix + line)

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(None)
        self._printer.join(_LAST_LINES_S)

    def _print(self) -> None:
        while (line := self._lines.get()) is not None:
            with suppress(OSError):  # the terminal has gone, as under nohup
                self._write(line)
