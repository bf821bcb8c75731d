"""Child processes that cannot outlive their parent, however it ends.

The parent holds the other end of each child's standard input. The system closes it even after
`kill -9`, and the child takes the end of its input as the order to leave. A child that is
stopped cannot read its input, so each child first calls `wake_when_parent_dies`.
"""

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import IO

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Otherwise glibc hands each burst's arrays back to the system, and page faults triple.
_KEEP_HEAP = {"MALLOC_TRIM_THRESHOLD_": str(16 << 20), "MALLOC_MMAP_THRESHOLD_": str(4 << 20)}
_GRACE_S = 3.0
_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>


def start_child(
    module: str,
    arguments: Sequence[str],
    *,
    env: Mapping[str, str] | None = None,
    log: IO[bytes] | None = None,
    pass_fds: Sequence[int] = (),
) -> subprocess.Popen[bytes]:
    """Run a module in its own process group, so that Ctrl-C reaches the parent alone.

    It stays in the parent's session, where POSIX wakes a stopped child when the parent dies.
    """
    return subprocess.Popen(
        # -P keeps a folder called `nodes` in the user's directory from replacing ours.
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=log or subprocess.DEVNULL,
        stderr=log,
        env={**os.environ, **ONE_THREAD, **_KEEP_HEAP, **(env or {})},
        pass_fds=pass_fds,
        process_group=0,
    )


def wake_when_parent_dies() -> None:
    """Have Linux send this process SIGCONT when its parent dies. Call it in the main thread.

    POSIX also wakes a stopped child then, but misses one whose stop is still under way, and one
    that is adopted within its session, as in a container. SIGCONT does nothing to a running child,
    which matters because Linux also sends it when only the thread that started the child ends.
    """
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGCONT))


def stop_children(children: Iterable[subprocess.Popen[bytes]]) -> None:
    """Ask all to leave, and kill those that have not within the grace time."""
    children = list(children)
    try:
        for child in children:
            if child.stdin:
                child.stdin.close()
        deadline = time.monotonic() + _GRACE_S
        while any(child.poll() is None for child in children) and time.monotonic() < deadline:
            time.sleep(0.01)
    finally:
        for child in children:
            child.kill()
        for child in children:
            child.wait()
