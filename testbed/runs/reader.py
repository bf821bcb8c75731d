"""Reading a run, also while it is going, from a full disk or from a read-only folder."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec

from nodes.errors import InputError
from nodes.radio import RadioInfo
from testbed.runs.layout import APPLICATION_ID, FORMAT_VERSION, STORE_NAME, read_rounds
from testbed.runs.locks import controller_is_alive
from testbed.runs.records import Event, Round, Status
from testbed.scenario.schema import Scenario
from testbed.scenario.sweep import scenario_at

_BATCH_ROUNDS = 200
_LOST_CONTROLLER = "The controller stopped without closing the run."
# Values for keys that a stored scenario may lack. Such a run behaved as these say, and not as the
# keys' defaults do.
_BEFORE_THE_KEY: dict[str, dict[str, object]] = {
    "loop": {"predict": False, "algorithm_timeout_s": 86_400},
    "sim": {"wander_follows_carrier": False},
}
# What SQLite reports when it cannot make the side files of a write-ahead log.
_CANNOT_WRITE = {
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_FULL,
}


@dataclass(frozen=True, kw_only=True)
class Run:
    """A run as it stood when it was opened. It holds no file open."""

    folder: Path
    scenario: Scenario
    # The keys that the stored scenario lacked, and that took their values from `_BEFORE_THE_KEY`.
    later_keys: tuple[str, ...] = ()
    status: Status
    cause: str | None
    run_id: str
    replay_of: str | None
    save_iq: bool
    software_version: str
    started_unix_s: float
    ended_unix_s: float | None
    nodes: dict[str, RadioInfo]
    events: tuple[Event, ...]
    indices: tuple[int, ...] = field(repr=False)  # of the committed rounds, rising

    @property
    def rounds_done(self) -> int:
        return len(self.indices)

    @property
    def simulated(self) -> bool:
        """True for loopback, a replay, and a lab in which any radio was the simulator's."""
        return is_simulated(self.scenario, self.nodes.values())

    def round(self, index: int) -> Round:
        """One committed round, by its index."""
        (record,) = replace(self, indices=(index,)).rounds()
        return record

    def rounds(self) -> Iterator[Round]:
        """Read the committed rounds in order."""
        # Short reads, so that a slow consumer never holds up the controller's checkpoints.
        for start in range(0, len(self.indices), _BATCH_ROUNDS):
            batch = self.indices[start : start + _BATCH_ROUNDS]
            with _reading(self.folder) as db:
                records = read_rounds(db, batch[0], batch[-1])
                for record in records:
                    _check_sizes(record, self.scenario)
            yield from records


def is_simulated(scenario: Scenario, radios: Iterable[RadioInfo]) -> bool:
    """Whether a run's numbers come from the simulator, by what its radios said of themselves."""
    # The simulator's SoapySDR module takes the name of the driver that it imitates.
    return not scenario.is_lab or any(
        radio.driver == "simulated" or radio.hardware.startswith("simulated") for radio in radios
    )


def open_run(folder: str | os.PathLike[str]) -> Run:
    """Open a run's folder. A missing, foreign, newer or damaged store is an InputError."""
    path = Path(folder)
    if path.name in (STORE_NAME, "report.html") and path.is_file():
        path = path.parent
    if not (path / STORE_NAME).is_file():
        problem = f"it holds no {STORE_NAME}" if path.is_dir() else "there is no such folder"
        raise InputError(
            f"{path} is not a run: {problem}. Give the folder that `relaybeam run --out` wrote."
        )
    # The second look tells a dead controller from one that ended or resumed during the first.
    for _ in range(2):
        run = _snapshot(path)
        if run.status != "running" or controller_is_alive(path):
            return run
    return replace(run, status="interrupted", cause=_LOST_CONTROLLER)


def _snapshot(folder: Path) -> Run:
    """Read all of a run but its rounds, in one transaction."""
    with _reading(folder) as db:
        (row,) = db.execute("SELECT * FROM run").fetchall()
        try:
            stored = json.loads(row["scenario"])
            scenario = _as_written(stored)
        except msgspec.ValidationError as error:
            raise InputError(
                f"{folder / STORE_NAME}: this release cannot read the stored scenario ({error}). "
                f"The run was made by relaybeam {row['software_version']}: use that or a later one."
            ) from None
        nodes = db.execute("SELECT * FROM nodes ORDER BY rowid").fetchall()
        events = db.execute("SELECT * FROM events ORDER BY rowid").fetchall()
        return Run(
            folder=folder,
            scenario=scenario,
            later_keys=tuple(
                f"{table}.{name}"
                for table, values in _BEFORE_THE_KEY.items()
                for name in values
                if name not in stored.get(table, {})
            ),
            status=msgspec.convert(row["status"], Status),
            cause=row["cause"],
            run_id=row["run_id"],
            replay_of=row["replay_of"],
            save_iq=bool(row["save_iq"]),
            software_version=row["software_version"],
            started_unix_s=float(row["started_unix_s"]),
            ended_unix_s=row["ended_unix_s"],
            nodes={name: msgspec.json.decode(info, type=RadioInfo) for name, info in nodes},
            events=tuple(msgspec.convert(dict(event), Event) for event in events),
            indices=tuple(index for (index,) in db.execute("SELECT round FROM rounds ORDER BY 1")),
        )


def _as_written(stored: dict[str, Any]) -> Scenario:
    """Decode a stored scenario, and fill in each key that it lacks with how that run behaved."""
    stored = dict(stored)
    for table, values in _BEFORE_THE_KEY.items():
        stored[table] = values | stored.get(table, {})
    powers = "measured" if stored.get("nodes") else "stated"
    stored["network"] = {"source_powers": powers} | stored.get("network", {})
    return msgspec.convert(stored, Scenario)


def _check_sizes(record: Round, scenario: Scenario) -> None:
    if "network.sources" in record.point:
        scenario = scenario_at(scenario, record.point)
    relays = len(scenario.names("relay"))
    sizes = [len(estimate.g) for estimate in (*record.soundings, record.recheck) if estimate]
    sizes += [len(measurement.gains) for measurement in record.measurements]
    if any(size != relays for size in sizes) or len(record.powers) != len(scenario.names("source")):
        raise ValueError(f"the arrays of round {record.index} do not fit the scenario's network")


@contextmanager
def _reading(folder: Path) -> Iterator[sqlite3.Connection]:
    """Open the store to read, and turn each way in which that can fail into an InputError."""
    path = folder / STORE_NAME
    try:
        with closing(_connect(path)) as db:
            _check_format(db, path)
            yield db
    except InputError:
        raise
    except (sqlite3.Error, msgspec.MsgspecError, ValueError, TypeError, LookupError) as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_BUSY:
            raise InputError(f"{path} is locked by another program. Close that first.") from None
        if code in _CANNOT_WRITE:
            raise InputError(
                f"{path} cannot be opened ({error}). Check its permissions and the disk's space."
            ) from None
        raise InputError(
            f"{path} is damaged, or is not a run store ({error}). "
            f"If it is a copy, copy the whole folder again, with any {STORE_NAME}-wal."
        ) from None


def _connect(path: Path) -> sqlite3.Connection:
    """Open the store to read, even where SQLite cannot make its side files."""
    try:
        return _open(path, "mode=ro")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode & 0xFF not in _CANNOT_WRITE or controller_is_alive(path.parent):
            raise
    # Nobody is writing, so the log can be indexed in memory, without locks or a shared file.
    log = path.with_name(f"{path.name}-wal")
    if log.is_file() and log.stat().st_size > 0:
        return _open(path, "mode=ro&vfs=unix-none", "PRAGMA locking_mode = EXCLUSIVE")
    return _open(path, "immutable=1")


def _open(path: Path, options: str, *pragmas: str) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?{options}"
    db = sqlite3.connect(uri, uri=True, timeout=10, isolation_level=None)
    try:
        db.row_factory = sqlite3.Row
        for statement in (*pragmas, "BEGIN", "SELECT count(*) FROM sqlite_master"):
            db.execute(statement).fetchall()
    except sqlite3.Error:
        db.close()
        raise
    return db


def _check_format(db: sqlite3.Connection, path: Path) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(
            f"{path} is not a relaybeam run store. Give a folder that `relaybeam run` wrote."
        )
    version = db.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has run format {version}, and this release reads up to format "
            f"{FORMAT_VERSION}. Upgrade relaybeam."
        )
