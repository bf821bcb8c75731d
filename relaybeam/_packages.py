"""Makes sure that `nodes`, `sim_backend` and `testbed` are relaybeam's own packages.

Python looks beside the running script first, where a lab may well have a `nodes.py`, or a script
called `testbed.py`.
"""

import importlib.util
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

_HOME = Path(__file__).parents[1]


def load_own_packages() -> None:
    """Load each package from beside this one, if Python would find a user's file of its name.

    A module of that name that the user has already imported keeps working where it is in use.
    """
    for name in ("nodes", "sim_backend", "testbed"):
        own = _HOME / name / "__init__.py"
        loaded = sys.modules.get(name)
        spec = getattr(loaded, "__spec__", None) or PathFinder.find_spec(name)
        if spec is None or not own.is_file():
            continue
        if spec.origin is not None and Path(spec.origin).exists() and own.samefile(spec.origin):
            continue
        for theirs in [key for key in sys.modules if key.partition(".")[0] == name]:
            del sys.modules[theirs]
        package = _load(name, own)
        if spec.origin is not None:
            _explain_clash(package, spec.origin)


def _load(name: str, path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None  # true of every .py path
    package = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package


def _explain_clash(package: ModuleType, hidden: str) -> None:
    """Name the user's file in the errors of code that looks for its names in our package."""

    def missing(attribute: str) -> object:
        name = package.__name__
        # Python asks for a submodule as an attribute first, and then imports it.
        if attribute.startswith("_") or PathFinder.find_spec(attribute, package.__path__):
            raise AttributeError(f"module {name!r} has no attribute {attribute!r}")
        # `from nodes import x` would replace the message of an AttributeError with its own.
        raise ImportError(
            f"{name!r} is a package of relaybeam, and has no {attribute!r}. It hides {hidden}. "
            "Rename that file, or import it before relaybeam."
        )

    vars(package)["__getattr__"] = missing
