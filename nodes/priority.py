"""Asks the operating system to run this process ahead of ordinary work, where that is allowed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# With this, one busy process beside ours takes about a tenth of a core, and not half.
_NICE = -10


@contextmanager
def real_time_priority() -> Iterator[None]:
    """Lower the nice value of every thread for a while. Processes started meanwhile inherit it.

    It needs root, or a `nice` limit in /etc/security/limits.conf, and does nothing without.
    """
    before = os.getpriority(os.PRIO_PROCESS, 0)
    _set_nice(min(before, _NICE))
    try:
        yield
    finally:
        _set_nice(before)


def _set_nice(value: int) -> None:
    # Linux keeps the value for each thread.
    threads = [int(task.name) for task in Path("/proc/self/task").glob("*")]
    for thread in threads or [0]:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, thread, value)
