"""Find SoapySDR's Python binding, which has no wheel, and say why a driver is not there."""

import importlib
import importlib.util
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from nodes.radio import RadioFault

_INSTALL = (
    "On Debian or Ubuntu: apt-get install --no-install-recommends python3-soapysdr. "
    "With conda: conda install -c conda-forge soapysdr."
)
# Where package managers and `make install` put the binding, below the root folder.
_SYSTEM_FOLDERS = (
    "usr/local/lib*/python3*/*-packages",
    "usr/lib*/python3*/*-packages",
    "opt/homebrew/lib/python3*/site-packages",
)


def load_binding() -> ModuleType:
    """Return the `SoapySDR` module: the environment's own, or else the system's."""
    try:
        return importlib.import_module("SoapySDR")
    except ImportError as error:
        folders = [path for pattern in _SYSTEM_FOLDERS for path in sorted(Path("/").glob(pattern))]
        own = importlib.util.find_spec("SoapySDR")
        if own is not None and own.origin is not None:
            # One that is on the path and does not import: explain that one, and take no other.
            folders = [Path(own.origin).parent]
        try:
            return load_binding_from(folders)
        except RadioFault as fault:
            raise fault from error


def load_binding_from(folders: Iterable[Path]) -> ModuleType:
    """Load the binding's two files by path. The folder's other packages stay out of sight."""
    problem = f"SoapySDR's Python binding is not installed. {_INSTALL}"
    ours = f"{sys.version_info.major}.{sys.version_info.minor}"
    for folder in folders:
        if not (folder / "SoapySDR.py").is_file():
            continue
        for extension in sorted(folder.glob("_SoapySDR*.so")):
            theirs = _built_for(extension) or ours
            if theirs != ours:
                problem = (
                    f"SoapySDR's binding in {folder} is built for Python {theirs}, and this is "
                    f"Python {ours}. Make the virtual environment again with "
                    f"`python{theirs} -m venv`, or install a binding for Python {ours} "
                    "(conda install -c conda-forge soapysdr)."
                )
                continue
            try:
                _load("_SoapySDR", extension)
                return _load("SoapySDR", folder / "SoapySDR.py")
            except ImportError as error:
                sys.modules.pop("_SoapySDR", None)
                problem = (
                    f"SoapySDR's binding in {folder} does not load: {error}. "
                    f"Install it again. {_INSTALL}"
                )
    raise RadioFault("refused", problem)


def _built_for(extension: Path) -> str | None:
    # Packages name the version in the file, and a build from source only in the folder.
    found = re.search(r"cpython-3(\d+)", extension.name) or re.fullmatch(
        r"python3\.(\d+)", extension.parent.parent.name
    )
    return f"3.{found[1]}" if found else None


def _load(name: str, path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError(f"{path} is not a Python module")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules[name] = module
    return module


def driver_versions(soapy: ModuleType, driver: str) -> dict[str, str]:
    """Load the driver modules, and return the versions behind `driver`, or refuse with the fix."""
    soapy.loadModules()
    abi = str(soapy.getABIVersion())
    rejected = ""
    for path in soapy.listModules():
        results = dict(soapy.getLoaderResult(path))
        if results.get(driver) == "":
            return {
                "library": str(soapy.getLibVersion()),
                "abi": abi,
                "module": f"{Path(path).name} {soapy.getModuleVersion(path)}".strip(),
            }
        if driver in results:
            rejected = f"{path}: {results[driver]}"
    if rejected:
        raise RadioFault(
            "refused",
            f"SoapySDR (ABI {abi}) rejected the module for driver={driver}: {rejected}. "
            "Rebuild that module against this SoapySDR, or install both from one source.",
        )
    # The library looks only in the folder of its own ABI version, and is silent about the others.
    strays = sorted(
        {
            str(other)
            for searched in map(Path, soapy.listSearchPaths())
            if searched.name == f"modules{abi}"
            for other in searched.parent.glob("modules*")
            if other != searched and any(other.glob("*.so"))
        }
    )
    fix = (
        f"The modules in {', '.join(strays)} are for another ABI version: rebuild them against "
        "this SoapySDR, or install both from one source."
        if strays
        else "Install it (on Debian: soapysdr-module-uhd, soapysdr-module-bladerf or "
        "soapysdr-module-lms7), or add its folder to SOAPY_SDR_PLUGIN_PATH. "
        "`SoapySDRUtil --info` lists the drivers."
    )
    raise RadioFault("refused", f"SoapySDR (ABI {abi}) has no module for driver={driver}. {fix}")
