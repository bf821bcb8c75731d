"""Runs a study into a folder, which gets its settings, its numbers and its plots."""

import contextlib
import dataclasses
import importlib.metadata
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import msgspec

from nodes.errors import InputError
from testbed.files.tables import write_csv
from testbed.report.style import figure_style
from testbed.study.convergence import ConvergenceEnd, ConvergencePoint, convergence
from testbed.study.figures import plot_convergence, plot_learning, plot_sweep
from testbed.study.plan import Study
from testbed.study.sweep import LearningRow, StudyRow, sweep
from testbed.study.workers import Workers

_SETTINGS = "settings.json"


def write_study(
    study: Study,
    out: Path | None = None,
    workers: Workers | None = None,
    advance: Callable[[int], None] | None = None,
    style: str = "default",
) -> tuple[Path, Sequence[StudyRow] | Sequence[ConvergenceEnd]]:
    """Run a study into `out`, which must be new or empty, or into a new folder under ./studies.

    Return the folder and the rows. `advance` is told of finished draws, and `style` is one of
    FIGURE_STYLES.
    """
    study.check()
    with figure_style(style), _claim(study, out) as folder:
        if study.kind == "consensus":
            ends, curves = convergence(study, workers, advance)
            _write_rows(folder / "convergence.csv", curves)
            plot_convergence(study, curves, folder)
            return folder, ends
        rows, learning = sweep(study, workers, advance)
        _write_rows(folder / "results.csv", rows)
        if learning:
            _write_rows(folder / "learning.csv", learning)
            plot_learning(study, rows, learning, folder)
        plot_sweep(study, rows, folder)
        return folder, rows


@contextlib.contextmanager
def _claim(study: Study, out: Path | None) -> Iterator[Path]:
    """Make the folder and write the settings, so that no second study can take the same one."""
    folder = out or Path("studies")
    made = out is None or not out.exists()
    settings = {"version": importlib.metadata.version("relaybeam"), **msgspec.to_builtins(study)}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if out is None:
            folder = _new_folder(folder, f"{study.kind}-{time.strftime('%Y%m%d-%H%M%S')}")
        elif any(out.iterdir()):
            raise FileExistsError
        with (folder / _SETTINGS).open("xb") as file:
            file.write(msgspec.json.format(msgspec.json.encode(settings)) + b"\n")
    except FileExistsError as error:
        raise InputError(
            f"{folder} already exists, and a study overwrites nothing. Give --out a new folder."
        ) from error
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Give --out another folder."
        ) from error
    try:
        yield folder
    except BaseException:
        # A study without results leaves nothing in the way of the next try.
        if [path.name for path in folder.iterdir()] == [_SETTINGS]:
            (folder / _SETTINGS).unlink()
            if made:
                folder.rmdir()
        raise


def _new_folder(parent: Path, name: str) -> Path:
    for copy in itertools.count(1):
        folder = parent / (name if copy == 1 else f"{name}-{copy}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def _write_rows(path: Path, rows: Sequence[StudyRow | LearningRow | ConvergencePoint]) -> None:
    header = [field.name for field in dataclasses.fields(rows[0])]
    write_csv(path, header, [dataclasses.astuple(row) for row in rows])
