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
from typing import Any, cast

from nodes.errors import InputError
from testbed.beamforming.model import Network

GROUP = "relaybeam.algorithms"
Algorithm = Callable[[Network], object]
# Frames of these files lead up to the user's code.
_NOT_THE_USERS = (f"{Path(__file__).parents[1]}/", f"{importlib.__path__[0]}/", "<frozen ")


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


def reference(name: str) -> str:
    """An algorithm as `module:function` or `/path/file.py:function`. Nothing is loaded."""
    return anchored(name) if ":" in name else registered().get(name, name)


def find(name: str) -> Algorithm:
    """Load a user's function or class. A class is returned as it is, and not as an instance."""
    place, _, attribute = reference(name).rpartition(":")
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
    return checked(function, name)


def checked(found: Any, name: str) -> Algorithm:
    """Refuse what is neither a function of a network, nor a class whose instances are."""
    attribute = name.rpartition(":")[2]
    if isinstance(found, type):
        # Reached through its class, a method also takes `self`.
        call = inspect.getattr_static(found, "__call__", None)
        has_call = any("__call__" in vars(base) for base in found.__mro__)
        fits = has_call and (not inspect.isfunction(call) or _takes(call, arguments=2))
        if not fits or not _takes(found, arguments=0):
            raise InputError(
                f"Algorithm {name!r} is a class that cannot be used. {attribute}() must need no "
                "arguments, and `def __call__(self, network)` must return one gain for each relay."
            )
    elif not callable(found) or not _takes(found, arguments=1):
        raise InputError(
            f"Algorithm {name!r} is not a function of one argument. "
            f"Write it as `def {attribute}(network)`, returning one gain for each relay."
        )
    return cast(Algorithm, found)


def definition(algorithm: object) -> tuple[str, int]:
    """The file and line of the function, or of a class's `__call__`. ("", 0) if it has none."""
    while isinstance(algorithm, functools.partial):
        algorithm = algorithm.func
    if not inspect.isroutine(algorithm):
        owner = algorithm if isinstance(algorithm, type) else type(algorithm)
        algorithm = getattr(algorithm, "__wrapped__", owner.__call__)
    code = getattr(inspect.unwrap(cast(Algorithm, algorithm)), "__code__", None)
    return (code.co_filename, code.co_firstlineno) if code else ("", 0)


def describe(error: BaseException) -> str:
    """An exception of the user's code in one line, with the place where that code raised it."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(_NOT_THE_USERS)
    ]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def _takes(function: Callable[..., object], *, arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * arguments)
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
