"""Sharing a study's batches among this machine's cores, or among the workers of a dask cluster."""

import contextlib
import logging
import multiprocessing
import os
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from nodes.errors import InputError, RunError

Result = TypeVar("Result")

_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[0-9a-fA-F:]+\]):(?P<port>[0-9]{1,5})/?")
_CONNECT_TIMEOUT_S = 10
_NO_WORKERS_TIMEOUT_S = 60


@dataclass(frozen=True)
class Workers:
    processes: int | None = None  # on this machine; one for each core when left out
    scheduler: str | None = None  # the address of a dask scheduler, used instead

    def map(
        self,
        work: Callable[[range], Result],
        batches: Sequence[range],
        advance: Callable[[int], None] | None = None,
    ) -> list[Result]:
        """Each batch's result, in order. `advance` is told of the draws as they are done."""
        processes = min(self.processes or _cores(), len(batches))
        results = []
        with contextlib.ExitStack() as stack:
            if self.scheduler is not None:
                arriving = stack.enter_context(_on_cluster(work, batches, self.scheduler))
            elif processes > 1:
                arriving = stack.enter_context(_on_cores(work, batches, processes))
            else:
                arriving = map(work, batches)
            for batch, result in zip(batches, arriving, strict=True):
                results.append(result)
                if advance is not None:
                    advance(len(batch))
        return results


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _on_cores(
    work: Callable[[range], Result], batches: Sequence[range], processes: int
) -> Iterator[Iterator[Result]]:
    # Forking is unsafe here, as a progress bar's thread may hold a lock.
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(processes, context, initializer=_follow, initargs=(lifeline,))
    with lifeline, pool, held:
        try:
            # Workers inherit this mask, so Ctrl-C reaches only the process that can report it.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                futures = [pool.submit(work, batch) for batch in batches]
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            yield (future.result() for future in futures)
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

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _on_cluster(
    work: Callable[[range], Result], batches: Sequence[range], address: str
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
            futures = client.map(work, batches, pure=False)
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
    """Dask logs one when it loses its scheduler, which the study reports in its own words."""
    return not record.exc_info


def _collect(client: Any, future: Any) -> Any:
    """Dask repeats a lost worker's batches by itself, but would wait for ever with none left."""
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
