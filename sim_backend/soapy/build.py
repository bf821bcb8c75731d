"""Compile the SoapySDR driver module into the user's cache, and write its device arguments."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from nodes.errors import InputError
from nodes.radio import RadioFault
from nodes.soapy.binding import load_binding

_SOURCE = Path(__file__).parent
_MODULE = "librelaybeamSupport.so"
_IMITATIONS = {
    **{name: name for name in ("uhd", "bladerf", "lime", "limesuiteng", "hackrf", "rtlsdr")},
    "plutosdr": "pluto",
}
_INSTALL = "On Debian or Ubuntu: apt-get install --no-install-recommends g++ libsoapysdr-dev."


def build_module() -> Path:
    """Return the folder to put in SOAPY_SDR_PLUGIN_PATH, building the module if it is not there."""
    try:
        soapy = load_binding()
    except RadioFault as fault:
        raise InputError(str(fault)) from fault
    abi, root = str(soapy.getABIVersion()), Path(soapy.getRootPath())
    # A home folder can be shared by hosts of different kinds, and by several installs.
    digest = hashlib.sha256(f"{platform.machine()} {platform.libc_ver()} {root}".encode())
    for source in sorted(_SOURCE.glob("*.[ch]pp")):
        digest.update(source.read_bytes())
    version = digest.hexdigest()[:12]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
    folder = cache / "relaybeam" / f"soapy-abi{abi}-{version}"
    if (folder / _MODULE).is_file():
        return folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Built aside and renamed, so that a process that comes at the same time never sees half.
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            _compile(Path(scratch) / _MODULE, root, abi, version)
            (Path(scratch) / _MODULE).replace(folder / _MODULE)
    except OSError as error:
        raise InputError(
            f"cannot build the simulator's SoapySDR module in {folder}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that you can write to."
        ) from error
    return folder


def _compile(output: Path, root: Path, abi: str, version: str) -> None:
    compiler = shlex.split(os.environ.get("CXX", "")) or ["c++"]
    if shutil.which(compiler[0]) is None:
        raise InputError(
            f"the simulator's SoapySDR module needs a C++ compiler, and {compiler[0]} is not "
            f"there. {_INSTALL} CXX names another compiler."
        )
    command = [
        *compiler,
        *("-std=c++17", "-O1", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden"),
        f'-DBINDING_ABI_VERSION="{abi}"',
        f'-DMODULE_VERSION="{version}"',
        # The same install as the binding's, wherever that is.
        *(f"-I{root / 'include'}", f"-L{root / 'lib'}"),
        *(str(_SOURCE / "module.cpp"), "-o", str(output), "-lSoapySDR"),
    ]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    except subprocess.TimeoutExpired as error:
        raise InputError(f"{compiler[0]} did not finish. CXX names another compiler.") from error
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        cause = errors[0] if errors else f"{compiler[0]} gave status {done.returncode}"
        raise InputError(
            f"the simulator's SoapySDR module did not compile: {cause}. It needs C++17 and the "
            f"headers of SoapySDR {abi}. {_INSTALL}"
        )


def imitation_for(args: str) -> str:
    """The imitation that stands for a real radio: "pluto" for the arguments "driver=plutosdr"."""
    pairs = (part.partition("=") for part in args.split(","))
    given = {key.strip(): value.strip() for key, _, value in pairs}
    return _IMITATIONS.get(given.get("driver", ""), "other")


def device_args(imitate: str, air_path: str | Path, node: str) -> str:
    """The SoapySDR arguments that attach `node` to the air that listens at `air_path`."""
    for value in (imitate, str(air_path), node):
        if "," in value or value != value.strip():
            raise InputError(
                f"{value!r} cannot go into SoapySDR arguments, which allow no comma and no space "
                "at either end. Choose another name or folder."
            )
    return f"driver=relaybeam,imitate={imitate},air={air_path},node={node}"
