"""A user's algorithm in a process of its own, behind the same two calls as a `Beamformer`.

The process is started afresh and not forked, so it inherits no memory. It learns only what these
calls pass to it. If its code hangs, exits or crashes, that call fails and a new process takes over.
"""

import os
import pickle
import re
import select
import signal
import socket
import sys
import tempfile
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

import msgspec
import numpy as np

from nodes.children import start_child, stop_children
from nodes.errors import InputError
from testbed.beamforming import plugins
from testbed.beamforming.algorithms import AlgorithmError, Solution
from testbed.beamforming.model import Network, Outcome
from testbed.experiment import algorithm_worker
from testbed.experiment.algorithm_worker import STACK_SIGNAL, Load, Solve, WorkerReply

_LOOK_S = 0.1
_STACK_WAIT_S = 0.5
_FRAME = re.compile(r'File "(.*)", line (\d+) in ')
_REPLIES = msgspec.msgpack.Decoder(WorkerReply)


class _NoAnswer(Exception):
    """The process ended or ran out of time. The text says which, and where."""


class AlgorithmProcess:
    """Starts loading at once. Call `wait_until_loaded` before anything else, and `close` last."""

    def __init__(self, name: str, reference: str, load_timeout_s: float) -> None:
        self._name, self._load_timeout_s = name, load_timeout_s
        self._load = Load(name, reference, _by_value(name, reference), sys.path.copy())
        self._file, self._line = "", 0
        self._anew, self._timeout_s = True, load_timeout_s
        self._start()

    def wait_until_loaded(self) -> None:
        """Raises InputError if the algorithm cannot be loaded."""
        try:
            answer = self._ask(self._load, self._load_timeout_s, "control.start_timeout_s")
        except _NoAnswer as problem:
            raise InputError(
                f"Algorithm {self._name!r} cannot be loaded: it {problem}. "
                'Put what its module does on import under `if __name__ == "__main__":`.'
            ) from None
        if answer.error:
            raise InputError(answer.error)
        self._file, self._line, self._loaded = answer.file, answer.line, True

    def begin_point(self, timeout_s: float) -> None:
        """Start a sweep point with this time limit per call. A user's class gets a new instance."""
        self._anew, self._timeout_s = True, timeout_s

    def solve(self, network: Network, available: tuple[int, ...]) -> Solution:
        """Return gains that are finite and within the power limits, or raise AlgorithmError."""
        anew, self._anew = self._anew, False
        answer = self._call(Solve(network, available, anew))
        return Solution(answer.selected, np.frombuffer(answer.gains, np.complex128).copy(), None)

    def feedback(self, outcome: Outcome) -> None:
        """Pass on what was measured with the last gains, or raise AlgorithmError."""
        if self._loaded and not self._anew:
            self._call(outcome)

    def close(self) -> None:
        """End the process, and any that the user's code has started."""
        if self._requests.closed:
            return
        self._requests.close()
        stop_children([self._child])
        with suppress(OSError):
            os.killpg(self._child.pid, signal.SIGKILL)
        self._stacks.close()

    def _start(self) -> None:
        self._loaded = False
        self._stacks = tempfile.TemporaryFile()  # noqa: SIM115 (closed with the process)
        ours, theirs = socket.socketpair()
        with theirs:
            descriptors = [theirs.fileno(), self._stacks.fileno()]
            self._child = start_child(
                algorithm_worker.__name__, [*map(str, descriptors)], pass_fds=descriptors
            )
        self._requests = Connection(ours.detach())
        self._replies = select.poll()
        self._replies.register(self._requests, select.POLLIN)

    def _restart(self) -> None:
        self._child.kill()
        self.close()
        self._start()
        self.wait_until_loaded()

    def _call(self, request: Solve | Outcome) -> WorkerReply:
        """Make one call of the user's code, and turn every way of failing into AlgorithmError."""
        try:
            if not self._loaded:
                self._restart()
            answer = self._ask(request, self._timeout_s, "loop.algorithm_timeout_s")
        except InputError as error:
            raise AlgorithmError(str(error)) from None
        except _NoAnswer as problem:
            # Loading now keeps that time out of the age of the next estimate.
            with suppress(InputError):
                self._restart()
            raise AlgorithmError(
                f"{self._name} {problem}. It is started again, without its state."
            ) from None
        if answer.error:
            if re.search(r", line \d+\)", answer.error):
                raise AlgorithmError(answer.error)
            # Unusable gains have no line of their own, so the message names the definition.
            raise AlgorithmError(answer.error.replace(self._name, self._name + self._place(), 1))
        return answer

    def _ask(self, request: object, timeout_s: float, timeout_key: str) -> WorkerReply:
        """Send a request and wait for its reply. Raises _NoAnswer once the process is dead."""
        with suppress(OSError, EOFError):
            self._requests.send_bytes(pickle.dumps(request, pickle.HIGHEST_PROTOCOL))
            # Counting short waits leaves out any time for which the whole run was suspended.
            left_s = timeout_s
            while not self._replies.poll(1e3 * min(left_s, _LOOK_S)):
                left_s -= _LOOK_S
                if self._child.poll() is not None:
                    raise EOFError
                if left_s <= 0:
                    place = self._hanging_at()
                    self._child.kill()
                    raise _NoAnswer(f"took over {timeout_s:g} s, which is {timeout_key}{place}")
            return _REPLIES.decode(self._requests.recv_bytes())
        stop_children([self._child])
        status = self._child.returncode
        how = f"status {status}" if status >= 0 else f"the signal {signal.strsignal(-status)!r}"
        raise _NoAnswer(f"ended its process with {how}{self._place()}")

    def _hanging_at(self) -> str:
        self._child.send_signal(STACK_SIGNAL)
        deadline_s = time.monotonic() + _STACK_WAIT_S
        while "in serve" not in self._stack() and time.monotonic() < deadline_s:
            time.sleep(0.005)
        return self._place()

    def _stack(self) -> str:
        return os.pread(self._stacks.fileno(), 1 << 16, 0).decode(errors="replace")

    def _place(self) -> str:
        """The innermost line of the user's file on the process's stack, or else the definition."""
        # The stack has each character beyond ASCII as an escape.
        own = self._file.encode("ascii", "backslashreplace").decode()
        lines = [line for file, line in _FRAME.findall(self._stack()) if file == own]
        line = lines[0] if lines else self._line
        return f" ({Path(self._file).name}, line {line})" if self._file else ""


def _by_value(name: str, reference: str) -> bytes | None:
    """Copy an algorithm whose module the caller has already loaded, such as a script or notebook.

    Another process could not import that module, or would miss what the caller has changed in it.
    The copy holds the function or class, and the global names that it uses.
    """
    place, _, attribute = reference.rpartition(":")
    if (module := sys.modules.get(place)) is None:
        return None
    import cloudpickle

    algorithm = plugins.find(reference)
    cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(algorithm))
    except Exception as error:
        if place != "__main__" and getattr(module, "__spec__", None) is not None:
            return None
        raise InputError(
            f"Algorithm {name!r} runs in a process of its own, and cannot be copied there: "
            f"{error}. Open files, locks and connections inside {attribute}, and not as globals."
        ) from error
    finally:
        cloudpickle.unregister_pickle_by_value(module)
