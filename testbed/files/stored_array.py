"""An array that has been found in a file, and is loaded only when it is wanted."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from nodes.errors import InputError
from testbed.files.text import quote

MAX_VALUES = 2**25  # in one array: 512 MiB of complex numbers
MAX_ARRAYS = 10_000  # in one file
_MAX_SHOWN = 12


@dataclass(frozen=True)
class StoredArray:
    """One variable of a NumPy, MATLAB or Octave file, as its header describes it."""

    shape: tuple[int, ...]
    kind: str  # "real", "complex", or what it holds in place of numbers, such as "char values"
    read: Callable[[], NDArray[Any]] | None = None  # None unless it holds numbers

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def load(self, path: Path, name: str) -> NDArray[Any]:
        """Read the values. The size is checked first, so a small file cannot fill the memory."""
        if self.read is None:
            raise InputError(
                f"{path}: {name} holds {self.kind}, not numbers. "
                "Save it as a full real or complex array."
            )
        if self.size > MAX_VALUES:
            raise InputError(
                f"{path}: {name} has the shape {self.shape}, and the limit is {MAX_VALUES} values. "
                "Split it over several files."
            )
        with refusing_damage(path):
            return self.read()


def describe(arrays: Mapping[str, StoredArray]) -> str:
    """List a file's variables for a message: 'H_sr' (3x2 complex), 'note' (char values)."""
    shown = [
        f"{quote(name)} ({'x'.join(map(str, array.shape[:6])) or 1} {array.kind})"
        if array.read
        else f"{quote(name)} ({array.kind})"
        for name, array in list(arrays.items())[:_MAX_SHOWN]
    ]
    more = f" and {len(arrays) - len(shown)} more" if len(arrays) > len(shown) else ""
    return (", ".join(shown) or "nothing") + more


def add(arrays: dict[str, StoredArray], name: str, array: StoredArray) -> None:
    """Add a variable to a file's list. Call it inside `refusing_damage`."""
    if name in arrays:
        array = StoredArray((), "several variables of this one name")
    if len(arrays) >= MAX_ARRAYS:
        raise ValueError(f"it has more than {MAX_ARRAYS} variables")
    arrays[name] = array


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises into a message that says that the file is damaged."""
    try:
        with warnings.catch_warnings():
            # scipy only warns of a variable that it could not read.
            warnings.simplefilter("error", UserWarning)
            yield
    except InputError:
        raise
    # On damaged bytes the libraries raise errors of nearly every type.
    except Exception as error:
        raise InputError(
            f"{path}: the file is cut short or damaged ({quote(str(error))}). "
            "Save or copy it again."
        ) from None
