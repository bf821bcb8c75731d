"""A folder in which files are written before they get their names, so that none is seen in part."""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def draft_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """Make a folder in `parent` for the length of the block. Ctrl-C never leaves it behind.

    `tempfile.TemporaryDirectory` leaves its folder if Ctrl-C comes as it is made or removed.
    Here the name is chosen first, and both steps lie inside the `try`.
    """
    folder = parent / f"{prefix}{secrets.token_hex(8)}"
    try:
        folder.mkdir()
        yield folder
        _remove(folder)
    except BaseException:
        _remove(folder)
        raise


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
