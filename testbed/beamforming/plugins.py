"""Finding a user's own algorithm: `module:function`, `file.py:function` or an entry point."""

import contextlib
import functools
import hashlib
import importlib
import importlib.metadata
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from nodes.errors import InputError
from testbed.beamforming.model import Network

GROUP = "relaybeam.algorithms"
Algorithm = Callable[[Network], object]


@functools.cache
def registered() -> dict[str, str]:
    """The installed entry points, each with its `module:function`."""
    points = importlib.metadata.entry_points(group=GROUP)
    return {point.name: f"{point.module}:{point.attr}" for point in points}


def anchored(name: str) -> str:
    """The same algorithm, named so that a process in another folder finds it too."""
    place, colon, function = name.rpartition(":")
    if colon and place.endswith(".py"):
        return f"{Path(place).absolute()}:{function}"
    if place.isidentifier() and Path(f"{place}.py").is_file():
        return f"{Path(place).absolute()}.py:{function}"
    return name


def find(name: str) -> Algorithm:
    place, _, attribute = (anchored(name) if ":" in name else registered()[name]).rpartition(":")
    if place.endswith(".py") and not Path(place).is_file():
        raise InputError(f"Algorithm {name!r}: there is no file {place}. Check the path.")
    try:
        with contextlib.redirect_stdout(sys.stderr):
            module = _from_file(Path(place)) if place.endswith(".py") else _from_module(place)
        function = functools.reduce(getattr, attribute.split("."), module)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Algorithm {name!r} cannot be loaded: {describe(error)}. "
            "Check the name, and that Python can import its module."
        ) from error
    if not callable(function) or not _takes_one_argument(function):
        raise InputError(
            f"Algorithm {name!r} is not a function of one argument. "
            f"Write it as `def {attribute}(network)`, returning one gain for each relay."
        )
    return function


def describe(error: BaseException) -> str:
    """An exception of the user's code in one line, with the place where that code raised it."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).parent not in (Path(__file__).parent, Path(importlib.__path__[0]))
        and not frame.filename.startswith("<")
    ]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def _takes_one_argument(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:  # compiled functions may have no signature to check
        pass
    return True


def _from_module(name: str) -> ModuleType:
    _search_last(Path.cwd())
    return importlib.import_module(name)


@functools.cache
def _from_file(path: Path) -> ModuleType:
    # Its own name might be that of a library, or of another folder's algorithm.
    name = f"{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None  # true of every .py path
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    _search_last(path.parent)
    spec.loader.exec_module(module)
    return module


def _search_last(folder: Path) -> None:
    """Let the user's modules import each other, without letting them hide a library."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
