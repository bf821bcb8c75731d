"""Keeps the controller on 127.0.0.1 while its lab is rehearsed: simulated on this one host.

A lab file names the controller's address on the lab's network. The host of a rehearsal may not
have that address. If it has, real agents on other hosts could call it, and would then transmit.
So `relaybeam up --rehearse` holds a lock on a file in the lab's folder of keys, and a controller
that finds it locked listens on 127.0.0.1 alone. The system ends the lock with its process.
"""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.scenario.schema import ControlTable


@contextmanager
def rehearsal_address(control: ControlTable) -> Iterator[str]:
    """Announce a rehearsal for as long as the block lasts, and give the address for its agents."""
    lock, address = _lock_and_address(control)
    with lock.open("a+b") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        try:
            yield address
        finally:
            lock.unlink(missing_ok=True)


def is_rehearsed(control: ControlTable) -> bool:
    """Whether `relaybeam up --rehearse` is running for the lab with this [control] table."""
    try:
        with _lock_and_address(control)[0].open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def listening_address(control: ControlTable) -> str:
    """Where a lab's controller listens: at `control.address`, unless a rehearsal is under way."""
    return _lock_and_address(control)[1] if is_rehearsed(control) else control.address


def _lock_and_address(control: ControlTable) -> tuple[Path, str]:
    port = control.address.rpartition(":")[2]
    return Path(control.keys, f"rehearsal-{port}.lock"), f"tcp://127.0.0.1:{port}"
