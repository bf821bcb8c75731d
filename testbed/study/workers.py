"""Shares a study's batches among this machine's cores, or among the workers of a dask cluster."""

import contextlib
import functools
import itertools
import logging
import multiprocessing
import os
import re
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from nodes.children import wake_when_parent_dies
from nodes.errors import InputError, RunError

Result = TypeVar("Result")

_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[0-9a-fA-F:]+\]):(?P<port>[0-9]{1,5})/?")
_CONNECT_TIMEOUT_S = 10
_NO_WORKERS_TIMEOUT_S = 60
# So many batches for each worker are handed out ahead. No more are ever held in memory.
_AHEAD = 4
_AHEAD_ON_CLUSTER = 256  # at least, since workers may join later


@dataclass(frozen=True)
class Batches:
    """The numbers of a study's `draws` random networks, from 0, in consecutive ranges of `size`."""

    draws: int
    size: int
    useful_processes: int | None = None  # more would take longer to start than they save

    def __len__(self) -> int:
        return -(-self.draws // self.size)

    def __iter__(self) -> Iterator[range]:
        starts = range(0, self.draws, self.size)
        return (range(start, min(start + self.size, self.draws)) for start in starts)


@dataclass(frozen=True)
class Workers:
    """Where a study's batches are computed."""

    processes: int | None = None  # on this machine; up to one for each core when left out
    scheduler: str | None = None  # the address of a dask scheduler, used instead

    def run(
        self,
        work: Callable[[range], Result],
        batches: Batches,
        collect: Callable[[Result], None],
        advance: Callable[[int], None] | None = None,
    ) -> None:
        """Pass each batch's result to `collect`, in order, and its number of draws to `advance`."""
        useful = min(_cores(), batches.useful_processes or len(batches))
        processes = min(self.processes or useful, len(batches))
        with contextlib.ExitStack() as stack:
            if self.scheduler is not None:
                arriving = stack.enter_context(_on_cluster(work, batches, self.scheduler))
            elif processes > 1:
                arriving = stack.enter_context(_on_cores(work, batches, processes))
            else:
                arriving = map(work, batches)
            for batch, result in zip(batches, arriving, strict=True):
                collect(result)
                if advance is not None:
                    advance(len(batch))


def _handed_out(submit: Callable[[range], Any], batches: Batches, ahead: int) -> Iterator[Any]:
    """Yield each batch's future in order, while so many later ones are already submitted."""
    futures = map(submit, batches)
    waiting = deque(itertools.islice(futures, ahead))
    while waiting:
        waiting.extend(itertools.islice(futures, 1))
        yield waiting.popleft()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _on_cores(
    work: Callable[[range], Result], batches: Batches, processes: int
) -> Iterator[Iterator[Result]]:
    # Forking is unsafe here, as a progress bar's thread may hold a lock.
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(processes, context, initializer=_follow, initargs=(lifeline,))

    def submit(batch: range) -> Future[Result]:
        # Workers inherit this mask, so Ctrl-C reaches only the process that can report it.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return pool.submit(work, batch)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    with lifeline, pool, held:
        try:
            yield (future.result() for future in _handed_out(submit, batches, _AHEAD * processes))
            pool.shutdown()
        except BrokenProcessPool as error:
            raise RunError(
                "A worker process died. Memory may have run out, or an algorithm may have crashed "
                "Python. Try again with --workers 1."
            ) from error


def _follow(lifeline: Connection) -> None:
    """End this worker as soon as the study lets go of the pipe, even in the middle of a batch."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(1)

    wake_when_parent_dies()
    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _on_cluster(
    work: Callable[[range], Result], batches: Batches, address: str
) -> Iterator[Iterator[Result]]:
    # A dask client that is given a malformed address hangs when it is closed.
    parts = _ADDRESS.fullmatch(address)
    if parts is None or not 0 < int(parts["port"]) < 2**16:
        raise InputError(f"--scheduler {address!r} is not an address. Write it as tcp://HOST:PORT.")
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "--scheduler needs dask. Install relaybeam with its `cluster` extra."
        ) from error
    logging.getLogger("distributed.client").addFilter(_without_traceback)
    connect: Callable[..., Any] = distributed.Client
    try:
        client = connect(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, RuntimeError) as error:
        raise RunError(
            f"No dask scheduler answers at {address}. Start one, or leave out --scheduler."
        ) from error
    with client:
        try:
            ahead = max(_AHEAD * sum(client.nthreads().values()), _AHEAD_ON_CLUSTER)
            futures = _handed_out(
                functools.partial(client.submit, work, pure=False), batches, ahead
            )
            yield (_collect(client, future) for future in futures)
        except (InputError, RunError):
            raise
        except CancelledError as error:
            raise RunError(
                f"The dask scheduler at {address} went away or cancelled the study. "
                "Check it, and run the study again."
            ) from error
        except Exception as error:  # dask hands on whatever went wrong on another machine
            raise RunError(
                f"The cluster at {address} failed: {type(error).__name__}: {error}. Check that "
                "the scheduler runs, and that it and every worker have this version of relaybeam."
            ) from error


def _without_traceback(record: logging.LogRecord) -> bool:
    """Filter out the traceback that dask logs for a lost scheduler. The study reports that."""
    return not record.exc_info


def _collect(client: Any, future: Any) -> Any:
    """Wait for a batch's result, and give up if the scheduler has no worker for too long.

    Dask repeats a lost worker's batches by itself, but would wait for ever with none left.
    """
    staffed_s = time.monotonic()
    while time.monotonic() - staffed_s < _NO_WORKERS_TIMEOUT_S:
        try:
            return future.result(timeout=1)
        except TimeoutError:
            if client.nthreads():
                staffed_s = time.monotonic()
    raise RunError(
        f"The dask scheduler has had no worker for {_NO_WORKERS_TIMEOUT_S} s. "
        "Start some with `dask worker`."
    )
