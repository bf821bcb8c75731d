"""The run store: one SQLite file to a run, one transaction to a round, one writer at a time."""

import json
import os
import sqlite3
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Self

import msgspec

from nodes.errors import InputError, RunError
from nodes.radio import RadioInfo
from testbed.runs.layout import SCHEMA, STORE_NAME, insert, storable, upgrade, write_round
from testbed.runs.locks import LOCK_NAMES, ControllerLock
from testbed.runs.reader import Run, open_run
from testbed.runs.records import Event, Round, Status
from testbed.scenario.schema import Scenario

__all__ = ["Run", "RunWriter", "check_new_folder", "open_run"]


def check_new_folder(folder: str | os.PathLike[str]) -> None:
    """Refuse a place where a new run would overwrite something, or cannot be written."""
    path = Path(folder)
    try:
        nearest = next(p for p in (path, *path.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise InputError(f"{nearest} is not a folder. Choose another place with --out.")
        names = {entry.name for entry in path.iterdir()} if nearest == path else set()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Choose another folder with --out.") from None
    if STORE_NAME in names:
        raise InputError(
            f"{path} already holds a run, which is never overwritten. "
            "Choose another folder with --out, or use `run --resume` if that run is unfinished."
        )
    if names - LOCK_NAMES:
        raise InputError(f"{path} exists and is not empty. Choose a new folder with --out.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} cannot be written. Choose another folder with --out.")


class RunWriter:
    """The controller's side of a run. Get one from `create` or `resume`, and always `close` it."""

    def __init__(self, run: Run, lock: ControllerLock) -> None:
        self.folder = run.folder
        self.scenario = run.scenario
        self.run_id = run.run_id
        self.replay_of = run.replay_of
        self.save_iq = run.save_iq
        self.rounds_done = run.rounds_done
        self._last = run.round(run.indices[-1]) if run.indices else None
        self._lock = lock
        self._closed = False
        self._db = sqlite3.connect(
            self.folder / STORE_NAME, timeout=30, isolation_level=None, check_same_thread=False
        )
        try:
            self._db.execute("PRAGMA journal_mode = WAL")
            # A committed round outlasts a power cut too.
            self._db.execute("PRAGMA synchronous = FULL")
            self._db.execute("BEGIN IMMEDIATE")
            upgrade(self._db)
            self._db.execute("UPDATE run SET status = 'running', cause = NULL, ended_unix_s = NULL")
            self._db.execute("COMMIT")
        except sqlite3.Error as error:
            self._db.close()
            raise self._write_error(error) from None

    @classmethod
    def create(
        cls,
        folder: str | os.PathLike[str],
        scenario: Scenario,
        *,
        replay_of: str | None = None,
        save_iq: bool = False,
    ) -> Self:
        """Start a run in a new or empty folder."""
        path = Path(folder)
        check_new_folder(path)
        resolved = json.dumps(msgspec.to_builtins(scenario))
        try:
            msgspec.convert(json.loads(resolved), Scenario)
        except msgspec.ValidationError as error:
            raise InputError(f"The scenario is not valid: {error}.") from None
        header = {
            "run_id": uuid.uuid4().hex,
            "software_version": version("relaybeam"),
            "started_unix_s": time.time(),
            "status": "running",
            "seed": scenario.seed,
            "scenario": resolved,
            "replay_of": replay_of,
            "save_iq": save_iq,
        }
        with _claimed(path) as lock:
            # Another controller may have come and gone since the first check.
            check_new_folder(path)
            _lay_out(path, header)
            return cls(open_run(path), lock)

    @classmethod
    def resume(cls, folder: str | os.PathLike[str]) -> Self:
        """Take over a run that has no controller, and mark it as running again."""
        path = open_run(folder).folder
        with _claimed(path) as lock:
            return cls(open_run(path), lock)

    def last_round(self) -> Round | None:
        """The latest committed round, if there is one."""
        return self._last

    def commit(self, record: Round) -> None:
        """Store a whole round, or nothing of it. Indices must rise, and may leave gaps."""
        if self._last is not None and record.index <= self._last.index:
            raise ValueError(f"round {record.index} cannot follow round {self._last.index}")
        with self._transaction():
            write_round(self._db, record)
        self._last = record
        self.rounds_done += 1

    def log(self, event: Event) -> None:
        """Store an event at once, whether or not its round is ever committed."""
        with self._transaction():
            insert(self._db, "events", msgspec.structs.asdict(event))

    def describe_node(self, name: str, info: RadioInfo) -> None:
        """Record what a node's radio says of itself. A later description replaces the earlier."""
        with self._transaction():
            self._db.execute(
                "INSERT INTO nodes VALUES (?, ?) "
                "ON CONFLICT (name) DO UPDATE SET info = excluded.info",
                (name, msgspec.json.encode(info).decode()),
            )

    def close(self, status: Status, cause: str | None = None) -> None:
        """End the run. If even that cannot be written, readers will find it `interrupted`."""
        if self._closed:
            return
        self._closed = True
        self._lock.free_reserve()
        try:
            with suppress(RunError), self._transaction():
                self._db.execute(
                    "UPDATE run SET status = ?, cause = ?, ended_unix_s = ?",
                    (status, storable(cause), time.time()),
                )
            with suppress(sqlite3.Error):
                # Folding the log in leaves one file that opens anywhere. It can be done without.
                self._db.execute("PRAGMA busy_timeout = 1000")
                self._db.execute("PRAGMA journal_mode = DELETE")
            self._db.close()
        finally:
            self._lock.release()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            self._db.execute("BEGIN IMMEDIATE")
            yield
            self._db.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise self._write_error(error) from None
        finally:
            with suppress(sqlite3.Error):
                self._db.rollback()

    def _write_error(self, error: sqlite3.Error) -> RunError:
        code = error.sqlite_errorcode & 0xFF
        if code == sqlite3.SQLITE_FULL:
            problem, fix = "the disk is full", "Free some space"
        elif code == sqlite3.SQLITE_BUSY:
            problem, fix = "another program has locked it", "Close that program"
        else:
            problem, fix = str(error), "Check that the disk is writable, and not full or over quota"
        return RunError(
            f"{self.folder / STORE_NAME} cannot be written: {problem}. "
            f"The {self.rounds_done} committed rounds are kept. "
            f"{fix}, then finish the run with `relaybeam run --resume --out {self.folder}`."
        )


@contextmanager
def _claimed(folder: Path) -> Iterator[ControllerLock]:
    """Lock the folder, and keep the lock only if the block succeeds."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = ControllerLock(folder)
    except OSError as error:
        raise RunError(
            f"{folder} cannot be written: {error.strerror}. Check the disk and the permissions."
        ) from None
    try:
        yield lock
    except BaseException:
        lock.release()
        raise


def _lay_out(folder: Path, header: dict[str, object]) -> None:
    path = folder / STORE_NAME
    try:
        with closing(sqlite3.connect(path, isolation_level=None)) as db:
            db.executescript(f"BEGIN; {SCHEMA}")
            insert(db, "run", header)
            db.execute("COMMIT")
    except sqlite3.OperationalError as error:
        path.unlink(missing_ok=True)
        raise RunError(
            f"{path} cannot be written: {error}. Free some space, or choose another --out."
        ) from None
