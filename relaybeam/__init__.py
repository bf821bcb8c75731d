"""Distributed relay beamforming experiments. These names are the whole public API.

They load on first use, because every agent starts through this package and must stay lean.
"""

import importlib
from typing import TYPE_CHECKING

from relaybeam._packages import load_own_packages as _load_own_packages

if TYPE_CHECKING:
    from nodes.errors import InputError, RunError
    from relaybeam._api import compare, network, read_channels, report, run, sinr_db, solve
    from testbed.beamforming.algorithms import Solution
    from testbed.beamforming.model import Network, Outcome
    from testbed.runs.arrays import RunArrays, load_run

__all__ = [
    "InputError",
    "Network",
    "Outcome",
    "RunArrays",
    "RunError",
    "Solution",
    "compare",
    "load_run",
    "network",
    "read_channels",
    "report",
    "run",
    "sinr_db",
    "solve",
]

_HOMES = {
    "InputError": "nodes.errors",
    "RunError": "nodes.errors",
    "Network": "testbed.beamforming.model",
    "Outcome": "testbed.beamforming.model",
    "Solution": "testbed.beamforming.algorithms",
    "RunArrays": "testbed.runs.arrays",
    "load_run": "testbed.runs.arrays",
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("relaybeam")
        if name not in __all__:
            raise AttributeError(f"module 'relaybeam' has no attribute {name!r}")
        _load_own_packages()
        return getattr(importlib.import_module(_HOMES.get(name, "relaybeam._api")), name)
