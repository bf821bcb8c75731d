"""What was written against the first release, or by it, still works. `written/` holds its files."""

import csv
import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import relaybeam
from nodes.keys import read_private, read_public
from testbed.runs.store import open_run
from testbed.scenario.load import load_scenario
from tests.release.surface import surface

WRITTEN = Path(__file__).with_name("written")
POWERS = ("--snr-db", 10, "--inr-db", 10, "--total-power-dbw", 1)


def written(name):
    return json.loads((WRITTEN / name).read_text())


def assert_holds(found, released, place="document", values=True):
    """Everything in `released` is in `found`, which may have further keys."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in found, f"{place} lacks {key}"
            assert_holds(found[key], value, f"{place}.{key}", values)
    elif isinstance(released, list) and values:
        assert len(found) == len(released), place
        for number, pair in enumerate(zip(found, released, strict=True)):
            assert_holds(*pair, f"{place}[{number}]")
    elif isinstance(released, list) and released and found:
        assert_holds(found[0], released[0], f"{place}[0]", values)
    elif values and isinstance(released, float):
        assert found == pytest.approx(released, rel=1e-7, abs=1e-9), place
    elif values:
        assert found == released, place


@pytest.fixture
def run(tmp_path):
    (tmp_path / "run").mkdir()
    shutil.copy(WRITTEN / "run.sqlite", tmp_path / "run")
    return tmp_path / "run"


def test_every_command_keeps_its_flags_and_needs_no_new_one():
    released, found = written("surface.json")["commands"], surface()["commands"]
    for command, flags in released.items():
        for word, flag in flags.items():
            assert found[command][word]["values"] == flag["values"], (command, word)
        needed = {word for word, flag in found[command].items() if flag["needed"]}
        assert needed <= {word for word, flag in flags.items() if flag["needed"]}, command


def test_every_public_function_and_class_takes_its_released_arguments():
    found = surface()["api"]
    for name, released in written("surface.json")["api"].items():
        positional = [p for p in released if p[1] != "KEYWORD_ONLY"]
        assert found[name][: len(positional)] == positional, name
        assert all(parameter in found[name] for parameter in released), name
        assert all(p[2] is not None for p in found[name] if p not in released), name


def test_a_released_script_prints_the_same_numbers(run, tmp_path):
    command = [sys.executable, WRITTEN / "script.py", run]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.stdout == (WRITTEN / "script.txt").read_text(), done.stderr


def test_a_released_run_opens_with_the_same_rows_and_is_left_unchanged(run):
    found, released = relaybeam.compare(run), written("compare.json")
    assert_holds(found["rows"], released["rows"])
    assert_holds(found, released, values=False)
    assert (run / "run.sqlite").read_bytes() == (WRITTEN / "run.sqlite").read_bytes()


def test_a_released_run_exports_the_same_rows(run, cli, tmp_path):
    cli("export", run, "--out", "rows.csv")
    found, released = (
        list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))
        for path in (tmp_path / "rows.csv", WRITTEN / "export.csv")
    )
    assert list(found[0])[: len(released[0])] == list(released[0])
    assert_holds(*(as_numbers(rows) for rows in (found, released)))
    cli("export", run, "--out", "arrays.npz")
    with np.load(tmp_path / "arrays.npz") as new, np.load(WRITTEN / "export.npz") as old:
        for name in old:
            np.testing.assert_array_equal(new[name], old[name], name)


def as_numbers(rows):
    def number(text):
        try:
            return float(text)
        except ValueError:
            return text

    return [{key: number(text) for key, text in row.items()} for row in rows]


def test_a_released_run_resumes_on_the_same_channels(run, cli):
    with closing(sqlite3.connect(run / "run.sqlite")) as db, db:
        for table in ("rounds", "soundings", "measurements", "calibration"):
            db.execute(f"DELETE FROM {table} WHERE round >= 2")
        db.execute("UPDATE run SET status = 'interrupted'")
    # The command that started it, with --resume added.
    cli("run", WRITTEN / "scenario.toml", "--resume", "--out", run)
    assert not open_run(run).scenario.loop.predict
    found, released = relaybeam.compare(run), written("compare.json")["rows"]
    assert found["status"] == "complete"
    # A row's account is judged against the whole run, so only the rest is as it was stored.
    assert_holds(found["rows"][:4], [row | {"account": {}} for row in released[:4]])
    assert_same_experiment(found["rows"], released)


def test_a_released_run_replays_the_same_channels(run, cli, tmp_path):
    cli("replay", run, "--out", "again")
    found = relaybeam.compare(tmp_path / "again")
    assert_same_experiment(found["rows"], written("replay.json")["rows"])


@pytest.mark.parametrize(("hardware", "simulated"), [("B200", False), ("simulated B200", True)])
def test_a_lab_that_the_release_rehearsed_is_marked_as_simulated(run, hardware, simulated):
    with closing(sqlite3.connect(run / "run.sqlite")) as db, db:
        infos = {name: json.loads(info) for name, info in db.execute("SELECT * FROM nodes")}
        nodes = [{"name": name, "role": info["settings"]["role"]} for name, info in infos.items()]
        db.execute(
            "UPDATE run SET scenario = json_set(scenario, '$.nodes', json(?))", (json.dumps(nodes),)
        )
        # Its SoapySDR module gave the name of the driver that it imitated.
        described = "json_set(info, '$.driver', 'uhd', '$.hardware', ?)"
        db.execute(f"UPDATE nodes SET info = {described}", (hardware,))
    assert relaybeam.load_run(run).simulated == simulated
    assert relaybeam.compare(run)["summary"]["simulated"] == simulated


def assert_same_experiment(rows, released):
    """The ideal SINRs are the same, and the measured ones differ only by their noise."""
    same = ("round", "algorithm", "point", "ideal_sinr_db")
    assert_holds(rows, [{key: row[key] for key in same} for row in released])
    for row, old in zip(rows, released, strict=True):
        assert row["measured_sinr_db"] == pytest.approx(old["ideal_sinr_db"], abs=1.5)


def test_solve_and_study_print_the_released_documents(cli):
    solved = cli("solve", WRITTEN / "export.npz", *POWERS, "--json")
    assert_holds(json.loads(solved.stdout), written("solve.json"))
    studied = cli("study", "snr", "--draws", 20, "--seed", 3, "--out", "st", "--json")
    assert_holds(json.loads(studied.stdout), written("study.json"))


@pytest.mark.parametrize(("name", "lab"), [("init.toml", False), ("init-lab.toml", True)])
def test_released_scenarios_open(name, lab, tmp_path):
    text = (WRITTEN / name).read_text()
    # A lab must state its carrier, which its template leaves to the user.
    (tmp_path / name).write_text(
        text.replace("[radio]", "[radio]\ncarrier_hz = 915e6") if lab else text
    )
    assert load_scenario(tmp_path / name).is_lab == lab


def test_released_keys_open_and_are_kept(cli, tmp_path):
    keys, released = tmp_path / "keys", written("keys.json")
    keys.mkdir()
    for name, text in released.items():
        (keys / name).write_text(text)
        (keys / name).chmod(0o600)
    cli("keys", shutil.copy(WRITTEN / "init-lab.toml", tmp_path))
    assert {path.name: path.read_text() for path in keys.iterdir()} == released
    assert read_private(keys / "relay1.key").public == read_public(keys)["relay1"]
