"""The lab guide's steps, with agents that open the simulator's SoapySDR driver by its arguments."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import relaybeam
from nodes.radio import RadioFault
from nodes.soapy.binding import load_binding
from tests.lab import Desk, Lab, free_address

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def desk(tmp_path, require):
    try:
        load_binding()
    except RadioFault as fault:
        require(False, str(fault))
    require(shutil.which("c++"), "the driver module needs a C++ compiler")
    desk = Desk(tmp_path)
    yield desk
    desk.close()


def rehearse(desk, cli, example, extra=""):
    """Returns a function that starts one agent, and the names of all."""
    address = free_address()
    text = (EXAMPLES / example).read_text().replace("tcp://127.0.0.1:5750", address)
    (desk.folder / "lab.toml").write_text(text + extra)
    cli("keys", "lab.toml")
    air = desk.start("air", "air", "lab.toml")
    air.wait_for("ready")
    variable, value = shlex.split(re.search(r"export (.*)", air.output)[1])[0].split("=", 1)
    flags = {line.split()[1]: shlex.split(line) for line in re.findall(r"--name .*", air.output)}

    def start(name, band_hz=(902e6, 928e6)):
        limits = "--band-hz", *band_hz, "--max-tx-gain-db", 0
        arguments = "node", *flags[name], "--controller", address, *limits
        return desk.start(name, *arguments, env={variable: value})

    return start, list(flags)


@pytest.mark.parametrize(
    "example", ["smallest-lab.toml", pytest.param("paper-lab.toml", marks=pytest.mark.slow)]
)
def test_a_lab_completes_and_has_no_ideal(desk, cli, example):
    sweep = "\n[sweep]\nsource_level_dbfs = [-12, -18]\n"
    start, names = rehearse(desk, cli, example, sweep)
    for name in names:
        start(name).wait_for("Calling the controller")
    cli("doctor", "lab.toml", "--transmit", "--wait-s", 120)
    done = cli("run", "lab.toml", "--rounds", 3, "--out", "first")
    assert "SNR" in done.stdout

    document = json.loads(cli("compare", "first", "--json").stdout)
    assert document["status"] == "complete"
    assert all(row["ideal_sinr_db"] is None for row in document["rows"])
    lab = relaybeam.load_run(desk.folder / "first")
    assert np.median(np.abs(lab.measured_sinr_db - lab.predicted_sinr_db)) < 0.4
    # SNR is measured, so it follows the source's level.
    snr_db = 10 * np.log10(lab.powers[:, 0])
    assert snr_db[:3].mean() - snr_db[3:].mean() == pytest.approx(6, abs=0.3)

    cli("replay", "first", "--out", "model")
    model = relaybeam.load_run(desk.folder / "model")
    assert model.ideal_sinr_db == pytest.approx(lab.predicted_sinr_db, abs=0.01)
    assert np.median(np.abs(model.measured_sinr_db - lab.measured_sinr_db)) < 0.4


def test_doctor_names_every_node_that_has_a_problem(desk, cli):
    start, _ = rehearse(desk, cli, "smallest-lab.toml")
    for agent in (start("source1"), start("relay1", band_hz=(2.4e9, 2.48e9)), start("destination")):
        agent.wait_for("Calling the controller")
    done = cli("doctor", "lab.toml", "--wait-s", 8, "--json", status=1)
    findings = json.loads(done.stdout)["findings"]
    problems = {each["node"]: each["detail"] for each in findings if each["verdict"] == "problem"}
    assert problems.keys() == {"relay1", "relay2"}
    assert "--band-hz" in problems["relay1"]
    assert "Start its agent" in problems["relay2"]


def test_doctor_transmits_only_when_asked(tmp_path, cli):
    lab = Lab(tmp_path)
    try:
        lab.all_agents()
        cli("doctor", "lab.toml", "--wait-s", 120)
        assert [lab.radio(name).bursts for name in lab.roles] == [0, 0, 0, 0]
    finally:
        lab.close()
