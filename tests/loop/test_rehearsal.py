"""The lab guide's steps, with agents that open the simulator's SoapySDR driver by its arguments."""

import json
import re
import shlex
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import relaybeam
from tests.lab import Desk, Lab, free_address, is_alive, require_soapy

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def desk(tmp_path, require):
    require_soapy(require)
    with closing(Desk(tmp_path)) as desk:
        yield desk


def serve_air(desk, cli):
    """Start `relaybeam air`, and return a function that starts one agent as it says."""
    address = free_address()
    text = (EXAMPLES / "smallest-lab.toml").read_text().replace("tcp://127.0.0.1:5750", address)
    (desk.folder / "lab.toml").write_text(text)
    cli("keys", "lab.toml")
    air = desk.start("air", "air", "lab.toml")
    air.wait_for("ready")
    variable, value = shlex.split(re.search(r"export (.*)", air.output)[1])[0].split("=", 1)
    flags = {line.split()[1]: shlex.split(line) for line in re.findall(r"--name .*", air.output)}

    def start(name, band_hz=(902e6, 928e6)):
        limits = "--band-hz", *band_hz, "--max-tx-gain-db", 0
        arguments = "node", *flags[name], "--controller", address, *limits
        return desk.start(name, *arguments, env={variable: value})

    return start


def rehearse(desk, text):
    """Start `up --rehearse` on a lab whose controller and radios are nowhere near this host."""
    address = free_address().replace("127.0.0.1", "absent0")
    text = text.replace("tcp://127.0.0.1:5750", address)
    text = text.replace('role = "relay"', 'role = "relay"\nhost = "-no such host"')
    (desk.folder / "lab.toml").write_text(text)
    up = desk.start("up", "up", "lab.toml", "--rehearse")
    up.wait_for("ready")
    return up


@pytest.mark.parametrize(
    "example", ["smallest-lab.toml", pytest.param("paper-lab.toml", marks=pytest.mark.slow)]
)
def test_a_lab_completes_and_has_no_ideal(desk, cli, example):
    sweep = "\n[sweep]\nsource_level_dbfs = [-12, -18]\n"
    up = rehearse(desk, (EXAMPLES / example).read_text() + sweep)
    checked = cli("doctor", "lab.toml", "--transmit", "--wait-s", 120)
    lines = (checked.stdout + checked.stderr).splitlines()
    assert len(lines) <= 45 and lines[0].startswith("No problem") and "simulated" in lines[0]
    done = cli("run", "lab.toml", "--rounds", 3, "--out", "first")
    assert "SNR" in done.stdout and "simulated" in done.stdout.lower()
    processes = up.children()
    up.ctrl_c()
    log = up.ends(130).removesuffix("Interrupted.\n")
    assert all("[simulated]" in line for line in log.splitlines() if line)
    assert {"air", "relay2"} < processes.keys() and not any(map(is_alive, processes.values()))

    document = json.loads(cli("compare", "first", "--json").stdout)
    assert document["status"] == "complete" and document["summary"]["simulated"]
    assert all(row["ideal_sinr_db"] is None for row in document["rows"])
    lab = relaybeam.load_run(desk.folder / "first")
    assert np.median(np.abs(lab.measured_sinr_db - lab.predicted_sinr_db)) < 0.4
    assert np.median(lab.age_s) <= 0.035
    # SNR is measured, so it follows the source's level.
    snr_db = 10 * np.log10(lab.powers[:, 0])
    assert snr_db[:3].mean() - snr_db[3:].mean() == pytest.approx(6, abs=0.3)

    cli("replay", "first", "--out", "model")
    model = relaybeam.load_run(desk.folder / "model")
    # A replay takes each round's first sounding, and the later algorithms had their own.
    first = lab.position == 0
    assert first.sum() == 6
    assert model.ideal_sinr_db[first] == pytest.approx(lab.predicted_sinr_db[first], abs=0.01)
    assert np.median(np.abs(model.measured_sinr_db - lab.measured_sinr_db)) < 0.4


def test_a_radio_is_refused_in_a_role_that_it_cannot_fill(desk, cli):
    text = (EXAMPLES / "smallest-lab.toml").read_text()
    rehearse(desk, text.replace("uhd,serial=CHANGE-ME-3", "rtlsdr"))
    document = json.loads(cli("doctor", "lab.toml", "--wait-s", 120, "--json", status=1).stdout)
    (problem,) = [each for each in document["findings"] if each["verdict"] == "problem"]
    assert document["simulated"] and problem["node"] == "relay2"
    assert "cannot transmit" in problem["detail"]


def test_doctor_names_every_node_that_has_a_problem(desk, cli):
    start = serve_air(desk, cli)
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


def test_doctor_diagnoses_a_fault_of_the_rehearsed_air_and_checks_its_edges(desk, cli):
    text = (EXAMPLES / "smallest-lab.toml").read_text()
    text = text.replace('role = "relay"', 'role = "relay"\nedge_address = "tcp://192.0.2.1:6000"')
    rehearse(desk, f'{text}[consensus]\nruns_on = "relays"\n[sim]\niq_image_db = -12\n')
    report = json.loads(cli("doctor", "lab.toml", "--transmit", "--wait-s", 120, "--json").stdout)
    assert "iq-image" in [each["cause"] for each in report["diagnoses"]]
    edges = [each["detail"] for each in report["findings"] if each["check"] == "edges"]
    assert "reaches relay1 at tcp://127.0.0.1" in edges[0]
