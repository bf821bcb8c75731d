import re

import pytest

from nodes.errors import InputError
from sim_backend.soapy.build import device_args
from testbed.experiment.loopback import soapy_environment
from testbed.scenario.load import load_scenario
from tests.lab import require_soapy


def uncommented(path):
    return re.sub(r"^# (?!channels)(\w+ =)", r"\1", path.read_text(), flags=re.MULTILINE)


def test_init_writes_the_default_run_and_its_comments_are_valid_keys(cli, tmp_path):
    cli("init")
    path, default = tmp_path / "scenario.toml", load_scenario(None)
    scenario = load_scenario(path)
    for table in ("rounds", "algorithms", "network", "sim", "loop", "sweep"):
        assert getattr(scenario, table) == getattr(default, table)
    path.write_text(uncommented(path))
    assert load_scenario(path).sweep.relays == (2, 3, 4, 5)


def test_a_new_lab_loads_only_once_it_has_a_carrier(cli, tmp_path):
    cli("init", "--lab")
    path = tmp_path / "lab.toml"
    with pytest.raises(InputError, match="carrier_hz is not set"):
        load_scenario(path)
    path.write_text(uncommented(path).replace("carrier_hz =", "carrier_hz = 2.45e9"))
    assert load_scenario(path).names("relay") == ("relay1", "relay2")


def test_init_never_overwrites(cli, tmp_path):
    (tmp_path / "mine.toml").write_text("seed = 7")
    assert "exists already" in cli("init", "mine.toml", status=2).stderr
    assert (tmp_path / "mine.toml").read_text() == "seed = 7"


def test_init_into_a_missing_folder_is_bad_input(cli):
    assert "cannot be written" in cli("init", "absent/a.toml", status=2).stderr


@pytest.fixture
def find(cli, require, tmp_path):
    """Run `init` with imitated radios, and with the system's own drivers out of sight."""
    require_soapy(require)
    env = soapy_environment() | {"SOAPY_SDR_ROOT": str(tmp_path)}

    air = tmp_path / 'it\'s \\ "air"'
    air.touch()

    def run(*imitations, status=0):
        radios = [device_args(kind, air, f"n{n}") for n, kind in enumerate(imitations)]
        flags = [f"--radio={args}" for args in radios]
        return cli("init", "--find", *flags, env=env, status=status)

    return run


def nodes_of(path):
    path.write_text(path.read_text().replace("# carrier_hz =", "carrier_hz = 2.45e9"))
    return {node.name: node.args for node in load_scenario(path).nodes}


def test_found_radios_get_roles_that_they_can_fill(find, tmp_path):
    told = find("rtlsdr", "uhd", "hackrf", "lime", "bladerf", "uhd").stdout
    nodes = nodes_of(tmp_path / "lab.toml")
    assert {name: re.search(r"imitate=(\w+)", args)[1] for name, args in nodes.items()} == {
        "source1": "uhd",
        "relay1": "lime",
        "relay2": "bladerf",
        "relay3": "uhd",
        "destination": "rtlsdr",
    }
    assert all('/it\'s \\ "air",' in args for args in nodes.values())
    assert re.search("not used .*hackrf.*only be the destination", told)


def test_roles_that_no_radio_fills_are_left_to_fill_in(find, tmp_path):
    assert "finds no radio" in find(status=2).stderr and not (tmp_path / "lab.toml").exists()
    assert find("uhd", "uhd").stdout.count("fill it in") == 2
    blank = [name for name, args in nodes_of(tmp_path / "lab.toml").items() if "CHANGE" in args]
    assert blank == ["relay1", "relay2"]
