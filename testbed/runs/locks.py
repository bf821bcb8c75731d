"""One controller to a run, and a way for readers to see whether it still lives.

Two files are locked with flock, which the kernel releases however a process ends. Only
controllers touch `.controller.lock`, which keeps a second one out. Readers probe `.running.lock`.
It is locked before it gets that name, so a reader can never stand in a controller's way.
"""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from nodes.errors import InputError

_CLAIM = ".controller.lock"
_ALIVE = ".running.lock"
_ALIVE_UNNAMED = ".running.lock.new"
LOCK_NAMES = frozenset({_CLAIM, _ALIVE, _ALIVE_UNNAMED})
# Disk space that `.running.lock` holds until the end, so that a run that filled the disk can still
# record why it stopped.
_RESERVE_BYTES = 128 * 1024


class ControllerLock:
    """Holds a run's folder for one controller. Raises InputError if another holds it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._claim = (folder / _CLAIM).open("ab", buffering=0)
        try:
            fcntl.flock(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._claim.close()
            raise InputError(
                f"{folder}: another controller is writing this run. "
                "Let it finish or stop it, or choose another folder with --out."
            ) from None
        try:
            self._alive = (folder / _ALIVE_UNNAMED).open("wb", buffering=0)
            fcntl.flock(self._alive, fcntl.LOCK_EX)
            (folder / _ALIVE_UNNAMED).replace(folder / _ALIVE)
        except OSError:
            self._claim.close()
            raise
        with suppress(OSError):
            # Random bytes take their room on a compressing file system too.
            self._alive.write(os.urandom(_RESERVE_BYTES))

    def free_reserve(self) -> None:
        """Give back the disk space that was set aside for closing the run."""
        with suppress(OSError):
            self._alive.truncate(0)

    def release(self) -> None:
        with suppress(OSError):
            (self._folder / _ALIVE).unlink()
        self._alive.close()
        # The claim's file stays: removing it would let two controllers lock different files.
        self._claim.close()


def controller_is_alive(folder: Path) -> bool:
    """Whether a controller is writing the run in this folder."""
    try:
        with (folder / _ALIVE).open("rb") as probe:
            fcntl.flock(probe, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return False
    return False
