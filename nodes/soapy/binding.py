"""Find SoapySDR's Python binding, which has no wheel, and say why a driver is not there."""

import importlib
import importlib.util
import os
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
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
    """Return the `SoapySDR` module: the environment's own, or else the system's.

    Raises a "refused" `RadioFault` that says what to install, or why the binding does not load.
    """
    # conda-forge's library looks for its driver modules below this, which only activation sets.
    if Path(sys.prefix, "conda-meta").is_dir():
        os.environ["CONDA_PREFIX"] = sys.prefix
    with suppress(ImportError):
        module = importlib.import_module("SoapySDR")
        if hasattr(module, "Device"):
            return module
        # Python also imports any folder of that name, such as a checkout of SoapySDR's source.
        del sys.modules["SoapySDR"]
    own = [
        folder
        for folder in (Path(entry or ".") for entry in sys.path)
        if _extensions(folder) and (folder / "SoapySDR.py").is_file()
    ]
    system = (path for pattern in _SYSTEM_FOLDERS for path in sorted(Path("/").glob(pattern)))
    # If the environment's own does not load, that is explained and no other is taken.
    return load_binding_from(own[:1] or system)


def _extensions(folder: Path) -> list[Path]:
    """The compiled halves of the binding in `folder`, for any version of Python."""
    return sorted([*folder.glob("_SoapySDR*.so"), *folder.glob("_SoapySDR*.pyd")])


def load_binding_from(folders: Iterable[Path]) -> ModuleType:
    """Load the binding's two files by path. The folder's other packages stay out of sight."""
    problem = f"SoapySDR's Python binding is not installed. {_INSTALL}"
    ours = f"{sys.version_info.major}.{sys.version_info.minor}"
    for folder in folders:
        if not (folder / "SoapySDR.py").is_file():
            continue
        for extension in _extensions(folder):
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


def parse_args(soapy: ModuleType, text: str) -> dict[str, str]:
    """Split SoapySDR arguments such as "driver=uhd,serial=31A92F0". They must name a driver."""
    args = dict(soapy.KwargsFromString(text))
    if not args.get("driver"):
        # Without it SoapySDR probes with every module, some of which search the network.
        raise RadioFault(
            "refused",
            f"the SoapySDR arguments {text!r} name no driver. "
            'Begin them with one, as in "driver=uhd,serial=31A92F0".',
        )
    return args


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
        else "Install it (on Debian: soapysdr-module-uhd, -bladerf, -lms7, -rtlsdr or -hackrf; "
        "in a conda environment, conda-forge's package and not Debian's), "
        "or add its folder to SOAPY_SDR_PLUGIN_PATH. "
        "`SoapySDRUtil --info` lists the drivers."
    )
    raise RadioFault("refused", f"SoapySDR (ABI {abi}) has no module for driver={driver}. {fix}")
