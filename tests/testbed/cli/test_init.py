import re

import pytest

from nodes.errors import InputError
from testbed.scenario.load import load_scenario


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
