"""Ctrl-C, `kill` and a closed terminal all end a run by the same path: KeyboardInterrupt."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # a study has no fleet, and need not load one
    from testbed.control.fleet import Fleet


class Interrupts:
    """A signal handler. The first `deferred` signals only ask the fleet to stop at a safe point."""

    def __init__(self, deferred: int) -> None:
        self.count = 0
        self._deferred = deferred
        self._fleet: Fleet | None = None

    def forward_to(self, fleet: "Fleet") -> None:
        """Stop through this fleet, which raises KeyboardInterrupt when it next waits for agents."""
        self._fleet = fleet
        if self.count:
            fleet.interrupted = True

    def __call__(self, *_: object) -> None:
        self.count += 1
        if self.count > self._deferred:
            raise KeyboardInterrupt
        if self._fleet:
            self._fleet.interrupted = True


@contextmanager
def deferred_interrupts() -> Iterator[Interrupts]:
    """The first signal waits until no process is half started. The second acts at once."""
    with _handled(Interrupts(deferred=1)) as interrupts:
        yield interrupts


@contextmanager
def prompt_interrupts() -> Iterator[None]:
    """A signal acts at once, even if a library that is being imported makes another error of it."""
    interrupts = Interrupts(deferred=0)
    try:
        with _handled(interrupts):
            yield
    except Exception as error:
        if interrupts.count:
            raise KeyboardInterrupt from error
        raise


@contextmanager
def _handled(interrupts: Interrupts) -> Iterator[Interrupts]:
    """Install the handler for the length of the block, and raise at its end if a signal came."""
    stops = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # nohup ignores it, and that stays
        stops.append(signal.SIGHUP)
    main = threading.current_thread() is threading.main_thread()
    before = [(number, signal.signal(number, interrupts)) for number in stops if main]
    try:
        yield interrupts
    finally:
        for number, handler in before:
            signal.signal(number, handler)
    if interrupts.count:
        raise KeyboardInterrupt
