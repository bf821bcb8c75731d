import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from nodes.errors import InputError
from nodes.radio import RadioFault
from nodes.soapy.binding import load_binding
from sim_backend.soapy import build
from sim_backend.soapy.build import build_module, device_args


@pytest.fixture
def cache(require, tmp_path, monkeypatch):
    try:
        build_module()
    except (InputError, RadioFault) as error:
        require(False, str(error))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_two_first_uses_at_once_leave_one_module_which_is_then_reused(cache, monkeypatch):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: build_module(), range(2))
    assert first == second
    assert f"abi{load_binding().getABIVersion()}-" in first.name
    assert [path.parent for path in cache.rglob("*") if path.is_file()] == [first]
    monkeypatch.setenv("CXX", "false")
    assert build_module() == first


def test_a_change_to_a_header_is_not_served_from_the_cache(cache, tmp_path, monkeypatch):
    monkeypatch.undo()
    built = build_module()
    shutil.copytree(built, cache / "relaybeam" / built.name)
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    source = shutil.copytree(build._SOURCE, tmp_path / "source")
    monkeypatch.setattr(build, "_SOURCE", source)
    assert build_module().name == built.name
    (source / "front_end.hpp").write_text("#include <SoapySDR/Absent.hpp>\n")
    with pytest.raises(InputError, match=r"did not compile: .*Absent\.hpp.*libsoapysdr-dev"):
        build_module()


@pytest.mark.usefixtures("cache")
def test_a_missing_compiler_says_what_to_install(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(InputError, match=r"no-such-compiler is not there.*g\+\+"):
        build_module()


def test_a_cache_that_cannot_be_written_says_how_to_move_it(cache):
    cache.touch()
    with pytest.raises(InputError, match="XDG_CACHE_HOME"):
        build_module()


def test_a_comma_cannot_smuggle_in_an_argument():
    with pytest.raises(InputError, match="no comma"):
        device_args("uhd", "/tmp/a,driver=remote/air", "relay1")
