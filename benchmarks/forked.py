"""Starts a loopback run's processes by forking, for benchmarks that make hundreds of short runs.

Starting Python and numpy anew for each node would take longer than such a run itself.
"""

import gc
import importlib
import os
import runpy
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import IO, Any
from unittest.mock import patch

# Loaded by the parent, so that no child has to.
_PRELOADED = ("testbed.cli.main", "testbed.cli.node", "nodes.agent", "sim_backend.radio")


class ForkedChild:
    """Stands in for `nodes.children.start_child` and the process that it returns."""

    def __init__(
        self, module: str, arguments: Sequence[str], log: IO[bytes] | None = None, **more: Any
    ) -> None:
        reading, writing = os.pipe()
        self.returncode: int | None = None
        self.pid = os.fork()
        if self.pid:
            os.close(reading)
            self.stdin = os.fdopen(writing, "wb")
            return
        try:
            # The parent's objects must not be collected here: their descriptors are gone.
            gc.freeze()
            os.setpgid(0, 0)
            os.dup2(reading, 0)
            if log is not None:
                os.dup2(log.fileno(), 1)
                os.dup2(log.fileno(), 2)
            for low, high in pairwise([2, *sorted(more.get("pass_fds", ())), 4096]):
                os.closerange(low + 1, high)
            sys.argv = [module, *arguments]
            warnings.simplefilter("ignore")
            runpy.run_module(module, run_name="__main__", alter_sys=True)
        finally:
            os._exit(0)

    def poll(self, flags: int = os.WNOHANG) -> int | None:
        if self.returncode is None:
            ended, status = os.waitpid(self.pid, flags)
            self.returncode = status if ended else None
        return self.returncode

    def wait(self) -> int | None:
        return self.poll(0)

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)


@contextmanager
def forked_children() -> Iterator[None]:
    """Within this block, loopback runs fork their air and their agents."""
    for module in _PRELOADED:
        importlib.import_module(module)
    with ExitStack() as stack:
        for module in ("sim_backend.air_server", "testbed.experiment.loopback"):
            stack.enter_context(patch(f"{module}.start_child", ForkedChild))
        yield
