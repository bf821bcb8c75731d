"""Writes a run as one CSV, .mat or .npz file. An existing file is never touched."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import savemat

from nodes.errors import InputError, RunError
from testbed.analysis.rows import as_step_table, as_table
from testbed.analysis.summary import analyse
from testbed.files.drafts import draft_folder
from testbed.files.tables import write_csv
from testbed.runs.arrays import RunArrays, load_run
from testbed.runs.store import open_run

FORMATS = ("csv", "mat", "npz")


def export_run(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str],
    file_format: str | None = None,
    *,
    steps: bool = False,
) -> None:
    """Write the rows as CSV, or the arrays of `load_run` as .mat or .npz.

    Without `file_format`, the ending of `out` decides. With `steps`, a CSV file has a line for each
    of `loop.steps`. The arrays always hold every step.
    """
    path = Path(out)
    file_format = _format_for(path, file_format)
    run = open_run(folder)
    if file_format != "csv" and not run.rounds_done:
        raise InputError(f"{run.folder} has no rounds, so it has no channels to export yet.")
    with _new_file(path) as draft:
        if file_format == "csv":
            rows, _ = analyse(run)
            write_csv(draft, *(as_step_table if steps else as_table)(rows, run.simulated))
            return
        variables = _variables(load_run(run.folder))
        if file_format == "mat":
            variables = {name: _for_matlab(array) for name, array in variables.items()}
            savemat(str(draft), variables, appendmat=False, oned_as="column")
            return
        # Given a name instead of a file, numpy would add an ending of its own.
        with draft.open("wb") as file:
            np.savez_compressed(file, **variables)


def _format_for(path: Path, asked: str | None) -> str:
    ending = path.suffix.lower().removeprefix(".")
    chosen = asked or ending
    if chosen not in FORMATS:
        raise InputError(f"{path}: say which format to write, with --format {'|'.join(FORMATS)}.")
    if ending in FORMATS and ending != chosen:
        raise InputError(f"{path} would hold {chosen} data. End its name in .{chosen}.")
    return chosen


@contextmanager
def _new_file(path: Path) -> Iterator[Path]:
    """Yield a draft to write. It gets the name `path` only once it is whole."""
    _refuse_existing(path)
    with ExitStack() as stack:
        try:
            draft = stack.enter_context(draft_folder(path.parent, ".export-")) / path.name
            draft.touch()
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Choose another --out.") from None
        try:
            yield draft
            _refuse_existing(path)  # another program may have made it in the meantime
            draft.replace(path)
        except OSError as error:
            raise RunError(
                f"{path} cannot be written: {error.strerror}. Free some space, or change --out."
            ) from None


def _refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} already exists. Remove it, or choose another --out.")


def _variables(run: RunArrays) -> dict[str, Any]:
    """The arrays under the names that they have in a file."""
    named = {field.name: getattr(run, field.name) for field in fields(run)}
    for key, values in named.pop("point").items():
        # MATLAB's names have only letters, digits and underscores, and at most 63 of them.
        name = re.sub(r"[^A-Za-z0-9]", "_", f"point_{key}")[:60]
        named[name if name not in named else f"{name}_{len(named)}"] = values
    # Loaded into a MATLAB workspace, these would hide the built-in functions of the same name.
    named["round_index"], named["total_power"] = named.pop("round"), named.pop("power")
    return {name: np.asarray(value) for name, value in named.items()}


def _for_matlab(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind == "U" and array.ndim:
        # A cell array, since a character matrix would pad the names with spaces. Octave would cut
        # off the end of a text that is not ASCII.
        return np.strings.encode(array, "ascii", "backslashreplace").astype(str).astype(object)
    # MATLAB rounds whatever is computed from an integer.
    return array.astype(np.float64) if array.dtype.kind == "i" else array
