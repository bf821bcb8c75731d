import subprocess
import sys
from pathlib import Path

import pytest

from nodes.radio import RadioFault
from nodes.soapy.binding import driver_versions, load_binding, load_binding_from


def refusal(*folders):
    with pytest.raises(RadioFault) as caught:
        load_binding_from(folders)
    assert caught.value.kind == "refused"
    return str(caught.value)


def install(folder, extension):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "SoapySDR.py").write_text("import _SoapySDR\n")
    (folder / extension).write_text("not a library")
    return folder


def test_a_missing_binding_says_what_to_install(tmp_path):
    assert "apt-get install --no-install-recommends python3-soapysdr" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("folder", "extension"),
    [
        ("python3/dist-packages", "_SoapySDR.cpython-39-x86_64-linux-gnu.so"),
        ("python3.9/site-packages", "_SoapySDR.so"),
    ],
)
def test_a_binding_for_another_python_names_that_python(tmp_path, folder, extension):
    assert "`python3.9 -m venv`" in refusal(install(tmp_path / folder, extension))


def test_a_damaged_binding_gives_the_loaders_reason(tmp_path):
    script = (
        "import sys, pathlib; from nodes.soapy.binding import load_binding_from;"
        "load_binding_from([pathlib.Path(sys.argv[1])])"
    )
    folder = install(tmp_path, "_SoapySDR.so")
    done = subprocess.run([sys.executable, "-c", script, folder], capture_output=True, text=True)
    assert f"RadioFault: SoapySDR's binding in {folder} does not load" in done.stderr


@pytest.mark.usefixtures("module")
def test_the_systems_binding_loads_without_changing_the_path():
    script = (
        "import sys; from nodes.soapy.binding import load_binding; path = list(sys.path);"
        "soapy = load_binding(); assert sys.path == path and soapy is load_binding();"
        "print(soapy.ticksToTimeNs(3, 1e6))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "3000\n"


@pytest.mark.usefixtures("module")
def test_a_module_of_another_abi_version_is_named(tmp_path, cli):
    (tmp_path / "old.cpp").write_text(
        "#include <SoapySDR/Registry.hpp>\n"
        'static SoapySDR::Registry old("old", nullptr, nullptr, "0.6");\n'
    )
    root = Path(load_binding().getRootPath())
    build = ["c++", "-shared", "-fPIC", f"-I{root}/include", "old.cpp", "-o", "libold.so"]
    subprocess.run([*build, f"-L{root}/lib", "-lSoapySDR"], cwd=tmp_path, check=True)
    done = cli(
        *("conform", "driver=old", "--carrier-hz", "915e6"),
        env={"SOAPY_SDR_PLUGIN_PATH": str(tmp_path)},
        status=1,
    )
    assert "Module ABI=0.6. Rebuild that module" in done.stdout


@pytest.mark.usefixtures("module")
def test_modules_in_the_folder_of_another_abi_version_are_named(tmp_path, monkeypatch):
    soapy = load_binding()
    (tmp_path / "modules0.6").mkdir()
    (tmp_path / "modules0.6" / "liboldSupport.so").touch()
    monkeypatch.setenv("SOAPY_SDR_PLUGIN_PATH", f"{tmp_path}/modules{soapy.getABIVersion()}")
    with pytest.raises(RadioFault, match=r"modules0\.6 are for another ABI version"):
        driver_versions(soapy, "old")


@pytest.mark.usefixtures("module")
@pytest.mark.parametrize("stray", ["SoapySDR/", "SoapySDR/__init__.py", "SoapySDR.py"])
def test_something_else_called_soapysdr_in_the_working_folder_is_passed_over(tmp_path, stray):
    if "/" in stray:
        (tmp_path / "SoapySDR").mkdir()
    if stray.endswith(".py"):
        (tmp_path / stray).touch()
    # Like `python -m`, `-c` puts the working folder first on the path.
    script = "from nodes.soapy.binding import load_binding as l; print(l().ticksToTimeNs(3, 1e6))"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path) == b"3000\n"
