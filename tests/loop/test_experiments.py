"""Whole runs with users' algorithms, sweeps and measured powers, and their resumes and replays."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import relaybeam
from testbed.runs.store import open_run

F = np.array([[1.5, 0.3j], [0.4 - 1j, 0.9], [-0.2j, 1.2]])
G = np.array([1.0, 0.7j, -1.4])
SMALL = {"network": {"relays": 1, "sources": 1}, "sim": {"radios": "ideal"}}

# It keeps each network in an instance, a module of its own and a library, and logs what they hold.
REMEMBERS = """
import os, pathlib
import numpy as np

class Remembers:
    def __call__(self, network):
        np.__dict__.setdefault("seen", []).append(network.F.copy())
        folder = pathlib.Path(__file__).parent
        kind = "exact" if network.path_variance is None else "estimated"
        np.save(folder / f"{kind}.npy", np.seen)
        self.calls = getattr(self, "calls", 0) + 1
        return np.array([0.05 * self.calls, 0, 0])

def broken(network):
    os._exit(1)
"""


def cut_back(folder, rounds):
    with closing(sqlite3.connect(folder / "run.sqlite")) as db, db:
        for table in ("rounds", "soundings", "measurements", "calibration"):
            db.execute(f"DELETE FROM {table} WHERE round >= ?", (rounds,))
        db.execute("UPDATE run SET status = 'interrupted'")


@pytest.fixture(scope="module")
def own_code(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    (folder / "mine.py").write_text(REMEMBERS)
    np.savez(folder / "true.npz", F=F, g=G)
    scenario = {
        "rounds": 2,
        "algorithms": [f"{folder}/mine.py:Remembers", f"{folder}/mine.py:broken", "max-sinr"],
        "sim": {"radios": "ideal", "channels": folder / "true.npz"},
        "sweep": {"network.source_powers": ["stated", "measured"], "snr_db": [13]},
    }
    result = relaybeam.run(scenario, out=folder / "run")
    return folder, result, np.load(folder / "estimated.npy"), np.load(folder / "exact.npy")


def test_code_that_chooses_gains_never_meets_the_true_channels(own_code):
    _, _, estimated, exact = own_code
    assert len(estimated) == len(exact) == 4
    assert np.array_equal(exact[0], F)
    assert not any(np.allclose(abs(a), abs(b), rtol=1e-6) for a in estimated for b in exact)


def test_ideal_comes_from_a_second_instance_at_each_point(own_code, model_db):
    result = own_code[1]
    powers = 10 ** np.array([1.3, 1.0])
    expected = [model_db(F, G, powers, np.array([gain, 0, 0])) for gain in (0.05, 0.1) * 2]
    assert result.ideal_sinr_db[:, 0] == pytest.approx(expected)
    assert result.measured_sinr_db[:, 0] == pytest.approx(expected, abs=1)


def test_code_that_exits_costs_its_own_row_only(own_code):
    assert own_code[1].failure.tolist() == [["", "algorithm", ""]] * 4


def test_measured_powers_are_the_means_at_the_relays_and_leave_the_air_as_it_is(own_code):
    folder, result, _, exact = own_code
    stated = 10 ** np.array([1.3, 1.0])
    means = np.mean(abs(F) ** 2 * stated, axis=0)
    assert result.powers[0] == pytest.approx(stated)
    assert result.powers[2] == pytest.approx(means, rel=0.15)
    assert abs(exact[2]) ** 2 * means == pytest.approx(abs(F) ** 2 * stated)
    record = open_run(folder / "run").round(2)
    assert abs(record.truth.channels.F) ** 2 * record.powers == pytest.approx(abs(F) ** 2 * stated)


def test_a_replay_names_python_files_first_and_loads_only_those_that_run(own_code, cli, tmp_path):
    folder = own_code[0]
    (folder / "mine.py").write_text("raise SystemExit('loaded')")
    refused = cli("replay", folder / "run", "--out", "again", status=2).stderr
    assert refused.index(f"Python file {folder}/mine.py") < refused.index("loaded (mine.py")
    assert not (tmp_path / "again").exists()

    unfinished = shutil.copytree(folder / "run", tmp_path / "unfinished")
    cut_back(unfinished, 1)
    refused = cli("run", "--resume", "--out", unfinished, status=2).stderr
    assert refused.index(f"Python file {folder}/mine.py") < refused.index("loaded (mine.py")

    done = cli("replay", folder / "run", "--out", "again", "--algorithm", "max-sinr")
    assert "mine.py" not in done.stderr
    assert not open_run(tmp_path / "again").scenario.algorithm_files

    cut_back(tmp_path / "again", 1)
    saved = tmp_path / "again/replayed.npz"
    for content in (saved.read_bytes()[:300], b""):
        saved.write_bytes(content)
        refused = cli("run", "--resume", "--out", "again", status=2).stderr
        assert "replayed.npz is damaged" in refused
    assert open_run(tmp_path / "again").status == "interrupted"


@pytest.mark.slow
def test_a_sweep_that_restarts_the_testbed_is_resumed_and_replayed(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        'rounds = 1\nalgorithms = ["max-sinr"]\nnetwork.relays = 2\nsim.radios = "ideal"\n'
        '[sweep]\nnetwork.sources = [1, 2]\n"loop.data_symbols" = [512, 1024]\n'
    )
    whole = relaybeam.run(tmp_path / "s.toml", out=tmp_path / "run")
    assert whole.point["network.sources"].tolist() == [1, 1, 2, 2]
    bursts = [record.measurements[0].reception for record in open_run(tmp_path / "run").rounds()]
    assert [round(burst.bits / bursts[0].bits) for burst in bursts] == [1, 2, 1, 2]
    assert whole.measured_sinr_db == pytest.approx(whole.ideal_sinr_db, abs=1)

    cut_back(tmp_path / "run", 2)
    cli("run", "s.toml", "--resume", "--out", "run")
    resumed = relaybeam.load_run(tmp_path / "run")
    assert resumed.measured_sinr_db == pytest.approx(whole.measured_sinr_db, abs=1e-3)

    cli("replay", "run", "--out", "again")
    again = relaybeam.load_run(tmp_path / "again")
    assert again.point["loop.data_symbols"].tolist() == [512, 1024] * 2
    assert again.measured_sinr_db == pytest.approx(whole.measured_sinr_db, abs=1)


def test_swept_keys_of_the_simulator_reach_the_air(run):
    sweep = {"sim.reference_ppm": [0, 20], "propagation.path_gain_db": [10, 30]}
    result = run(1, **SMALL, algorithms=["max-sinr"], sweep=sweep)
    assert abs(result.g[1::2, 0] / result.g[::2, 0]) == pytest.approx([10, 10], rel=0.2)
    offsets_hz = [r.calibration["relay1"].offset_hz for r in open_run(run.folder).rounds()]
    assert [abs(offset) > 50 for offset in offsets_hz] == [False, False, True, True]


def test_each_steps_ideal_is_on_the_channel_that_its_data_met(run):
    scenario = SMALL | {"sim": {"radios": "ideal", "fading_hz": 1}, "loop": {"steps": 8}}
    result = run(1, **scenario, algorithms=["max-sinr"])
    ideal_db = result.step_ideal_sinr_db[0, 0]
    assert np.ptp(ideal_db) > 2
    assert result.step_measured_sinr_db[0, 0] == pytest.approx(ideal_db, abs=0.7)
    assert result.ideal_sinr_db[0, 0] == ideal_db[-1]


def test_a_replay_sends_the_runs_own_copy_of_its_waveform(cli, tmp_path):
    tones = np.exp(2j * np.pi * np.outer(np.arange(1000), [0.031, -0.107, 0.203])).sum(axis=1)
    np.save(tmp_path / "mine.npy", tones)
    scenario = SMALL | {"algorithms": ["max-sinr"], "loop": {"waveform": tmp_path / "mine.npy"}}
    relaybeam.run(scenario, out=tmp_path / "run", rounds=1, save_iq=True)
    sent = np.fromfile(tmp_path / "run/iq/round0000-max-sinr-reference.sigmf-data", "<c8")
    assert set(np.argsort(abs(np.fft.fft(sent[:1000])))[-3:]) == {31, 1000 - 107, 203}

    (tmp_path / "mine.npy").unlink()
    cli("replay", "run", "--out", "again")
    (record,) = open_run(tmp_path / "again").rounds()
    assert record.measurements[0].reception.bits == 0  # as only a waveform has
