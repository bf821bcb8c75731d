"""The program that runs one user's algorithm, in a process that holds nothing else of the run.

`AlgorithmProcess` starts it. It is told where the algorithm is, and then gets one network or one
outcome at a time. It never gets the scenario, the seed or the run's folder, and it imports nothing
of the simulator.
"""

import faulthandler
import os
import pickle
import signal
import sys
import threading
import time
from multiprocessing.connection import Connection
from types import ModuleType
from typing import NamedTuple

import msgspec

from nodes.children import wake_when_parent_dies
from nodes.errors import InputError
from testbed.beamforming import plugins
from testbed.beamforming.algorithms import AlgorithmError, Beamformer
from testbed.beamforming.model import Network, Outcome
from testbed.beamforming.options import Options

# On this signal, and on a crash, the process writes its stack for the parent to read.
STACK_SIGNAL = signal.SIGUSR1
# How long the user's exit handlers may take, once the parent has gone.
_LEAVING_S = 2.0
# The name under which the loaded algorithm is offered to `Beamformer`.
_HOLDER = "_relaybeam_algorithm"


class Load(NamedTuple):
    """The first request. It names the algorithm, and may hold a pickled copy of it."""

    name: str
    reference: str  # `module:function` or `file.py:function`
    pickled: bytes | None
    search_path: list[str]


class Solve(NamedTuple):
    """Asks for gains. With `anew`, an algorithm that is a class gets a new instance first."""

    network: Network
    available: tuple[int, ...]
    anew: bool


class WorkerReply(msgspec.Struct, array_like=True):
    """The reply to every request. It is plain data, so reading it runs none of the user's code."""

    error: str | None = None
    selected: tuple[int, ...] = ()
    gains: bytes = b""  # complex128
    # After loading: the file and the line at which the algorithm is defined.
    file: str = ""
    line: int = 0


def serve(requests: Connection) -> None:
    """Load the algorithm, and answer requests until the parent closes the connection."""
    load: Load = requests.recv()
    sys.path[:] = load.search_path
    try:
        algorithm = _loaded(load)
    except InputError as error:
        _send(requests, WorkerReply(str(error)))
        return
    # The package `relaybeam` imports its functions on first use. If the user's code has imported
    # it, one is fetched now, so that the delay does not fall between a sounding and its data.
    getattr(sys.modules.get("relaybeam"), "solve", None)
    file, line = plugins.definition(algorithm)
    _send(requests, WorkerReply(file=file, line=line))

    holder = sys.modules[_HOLDER] = ModuleType(_HOLDER)
    vars(holder)["algorithm"] = algorithm
    options = Options(files={load.name: f"{_HOLDER}:algorithm"})
    beamformer = Beamformer(load.name, options)
    while True:
        request: Solve | Outcome = requests.recv()
        try:
            if isinstance(request, Outcome):
                beamformer.feedback(request)
                answer = WorkerReply()
            else:
                if request.anew:
                    beamformer = Beamformer(load.name, options)
                solution = beamformer.solve(request.network, available=request.available)
                answer = WorkerReply(None, solution.selected, solution.gains.tobytes())
        except AlgorithmError as error:
            answer = WorkerReply(str(error))
        except BaseException as error:
            answer = WorkerReply(f"{load.name} raised {plugins.describe(error)}.")
        _send(requests, answer)


def _loaded(load: Load) -> plugins.Algorithm:
    if load.pickled is None:
        return plugins.find(load.reference)
    try:
        return plugins.checked(pickle.loads(load.pickled), load.reference)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Algorithm {load.name!r} cannot be loaded in a process of its own: "
            f"{plugins.describe(error)}. Put it into a file, and name it as file.py:function."
        ) from error


def _send(requests: Connection, answer: WorkerReply) -> None:
    if answer.error:
        # A message may quote a file name that is not valid Unicode.
        answer.error = answer.error.encode(errors="backslashreplace").decode()
    requests.send_bytes(msgspec.msgpack.encode(answer))


def _leave_with_parent(lifeline: int) -> None:
    """End this process when the parent has gone, even if the user's code never returns."""
    os.read(lifeline, 1)
    time.sleep(_LEAVING_S)
    os._exit(1)


def main() -> None:
    """Serve on the two file descriptors that the arguments give: requests, and stacks.

    Standard input closes when the parent dies. This process then leaves, even if it was stopped.
    """
    requests, stacks = map(int, sys.argv[1:])
    wake_when_parent_dies()
    threading.Thread(target=_leave_with_parent, args=(os.dup(0),), daemon=True).start()
    # The user's code finds no input, and its prints stay out of a JSON document.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable(stacks, all_threads=False)
    faulthandler.register(STACK_SIGNAL, stacks, all_threads=False)
    try:
        serve(Connection(requests))
    except (EOFError, ConnectionError):
        return


if __name__ == "__main__":
    main()
