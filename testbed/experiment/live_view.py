"""What a run shows while it goes: a live panel on a terminal, and plain lines anywhere else."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

from rich.columns import Columns
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from nodes.messages import printable
from testbed.control.membership import Member
from testbed.control.observer import Capture, Observer
from testbed.runs.records import Event, Measurement, Round, point_label

_WAITING_LINE_S = 10.0
_STYLES = {"ready": "green", "absent": "red", "broken": "red"}


class _View(Observer, logging.Handler):
    """Shows progress, events and logged warnings. On a terminal, rich draws it by `__rich__`."""

    def __init__(self, console: Console, done: int, total: int) -> None:
        logging.Handler.__init__(self, logging.WARNING)
        self._console, self._done, self._total = console, done, total
        self._first: tuple[float, int] | None = None
        self._members: Mapping[str, Member] = {}
        self._latest: Round | None = None
        self._said_s = time.monotonic() - _WAITING_LINE_S + 5

    def emit(self, record: logging.LogRecord) -> None:
        self._line(record.getMessage())

    def mustered(self, members: Mapping[str, Member]) -> None:
        self._members = members
        waiting = [name for name, member in members.items() if member.state != "ready"]
        if self._first is None and not waiting:
            self._first = time.monotonic(), self._done
        due = time.monotonic() > self._said_s + _WAITING_LINE_S
        if self._first is None and due and not self._console.is_terminal:
            self._said_s = time.monotonic()
            self._line(f"Waiting for {', '.join(waiting)}.")

    def happened(self, event: Event) -> None:
        # In a fading channel this is routine. It stays in the run's events.
        if event.kind != "unheard" or not self._done:
            self._line(event.text)

    def finished(self, record: Round, captures: Sequence[Capture]) -> None:
        self._done, self._latest = self._done + 1, record
        if not self._console.is_terminal:
            results = ", ".join(f"{m.algorithm} {_measured(m)}" for m in record.measurements)
            self._line(f"{self._progress()}: {results}")

    def __rich__(self) -> Group:
        states = {
            name: member.state if member.info or member.state != "absent" else "awaited"
            for name, member in self._members.items()
        }
        health = Columns(
            [
                Text(f"{name} {state}", _STYLES.get(state, "yellow"))
                for name, state in states.items()
            ],
            padding=(0, 2),
        )
        table = Table("Latest round", box=None, pad_edge=False)
        for title in ("measured", "predicted", "ideal"):
            table.add_column(title, justify="right")
        for each in self._latest.measurements if self._latest else ():
            figures = _measured(each), _db(each.predicted_sinr_db), _db(each.ideal_sinr_db)
            table.add_row(*map(Text, (each.algorithm, *figures)))
        bar = Table.grid(padding=(0, 2))
        bar.add_row(ProgressBar(self._total, self._done, width=30), Text(self._progress()))
        return Group(bar, health, table)

    def _progress(self) -> str:
        text = f"{self._done} of {self._total} rounds done"
        if self._latest and self._latest.point:
            text += f" ({point_label(self._latest.point)})"
        if self._first and self._first[1] < self._done < self._total:
            each_s = (time.monotonic() - self._first[0]) / (self._done - self._first[1])
            minutes, seconds = divmod(round(each_s * (self._total - self._done)), 60)
            text += f", {minutes}:{seconds:02d} left"
        return text

    def _line(self, text: str) -> None:
        self._console.print(Text(printable(text)), soft_wrap=True)


def _db(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f} dB"


def _measured(measurement: Measurement) -> str:
    if measurement.failure:
        return f"failed ({measurement.failure.kind})"
    return _db(measurement.reception.sinr_db if measurement.reception else None)


@contextmanager
def live_view(done: int, total: int) -> Iterator[Observer]:
    """Give an observer that shows, on standard error, a run with `done` of `total` rounds."""
    console = Console(stderr=True)
    view, log = _View(console, done, total), logging.getLogger("relaybeam")
    with ExitStack() as stack:
        log.addHandler(view)
        stack.callback(log.removeHandler, view)
        if console.is_terminal:
            stack.enter_context(Live(view, console=console, transient=True, refresh_per_second=4))
        yield view
