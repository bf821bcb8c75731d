import csv
import json
import shutil
import subprocess

import numpy as np
import pytest

from nodes.errors import InputError
from testbed.files.channels import read_channels
from testbed.report.export import export_run
from testbed.report.json_output import run_document
from testbed.runs.arrays import load_run
from testbed.runs.records import Failure
from testbed.runs.store import open_run
from tests.testbed.runs.modelled import modelled_round, stored

FORMULA = Failure(kind="late", node="@relay", reason='=HYPERLINK("x")')


@pytest.fixture
def rounds(tmp_path):
    records = [
        modelled_round(0, point={"snr_db": -5.0, "relay_sets": "a+b"}),
        modelled_round(1, point={"snr_db": -5.0, "relay_sets": "a+b"}, fail="sounding"),
        modelled_round(3, point={"snr_db": 5.0, "relay_sets": "=tür"}, fail={"smmsec-g": FORMULA}),
    ]
    stored(tmp_path / "run", records)
    return records


def test_a_run_loads_as_arrays_with_nan_for_what_failed(tmp_path, rounds):
    run = load_run(tmp_path / "run")
    assert run.round.tolist() == [0, 1, 3]
    assert run.point["snr_db"].tolist() == [-5, -5, 5]
    assert np.array_equal(np.isnan(run.measured_sinr_db), [[0, 0, 0], [1, 1, 1], [0, 1, 0]])
    assert run.failure[2].tolist() == ["", "late", ""]
    last = rounds[2].measurements[2]
    assert run.measured_sinr_db[2, run.algorithms.index("max-sinr")] == last.reception.sinr_db
    assert np.array_equal(run.gains[2, 2], last.gains)
    assert tuple(np.flatnonzero(run.selected[0, 1])) == rounds[0].measurements[1].selected
    assert run.sounded.tolist() == [True, False, True]
    assert not run.F[1].any()
    with pytest.raises(ValueError, match="read-only"):
        run.F[0] = 0


def test_csv_holds_the_rows_of_compare_and_no_formula(tmp_path, rounds, cli):
    cli("export", "run", "--format", "csv", "--out", "rows.csv")
    with (tmp_path / "rows.csv").open(newline="", encoding="utf-8-sig") as file:
        lines = list(csv.DictReader(file))
    rows = json.loads(run_document(open_run(tmp_path / "run")))["rows"]
    for line, row in zip(lines, rows, strict=True):
        for key in ("round", "snr_db", "measured_sinr_db", "ideal_sinr_db", "ber", "power"):
            assert (float(line[key]) if line[key] else None) == row[key]
        for key in ("selected", "available"):
            assert [int(relay) for relay in line[key].split()] == row[key]
    assert float(lines[0]["ci95_high_db"]) == rows[0]["ci95_db"][1]
    assert float(lines[0]["unexplained_db"]) == rows[0]["account"]["unexplained_db"]
    texts = [lines[7][key] for key in ("relay_sets", "failure_node", "reason")]
    assert texts == ["'=tür", "'@relay", f"'{FORMULA.reason}"]


@pytest.mark.parametrize("ending", ["mat", "npz"])
def test_solve_reads_the_exported_channels_and_finds_the_predicted_sinr(
    tmp_path, rounds, cli, ending
):
    export_run(tmp_path / "run", tmp_path / f"out.{ending}")
    levels = ("--snr-db", 5, "--inr-db", 10, "--total-power-dbw", 1)
    done = cli("solve", f"out.{ending}", *levels, "--algorithm", "max-sinr", "--json")
    _, unsounded, last = json.loads(done.stdout)["results"]
    assert unsounded["sinr_db"] is None
    assert last["sinr_db"] == pytest.approx(rounds[2].measurements[2].predicted_sinr_db)


@pytest.mark.parametrize("ending", ["mat", "npz"])
@pytest.mark.parametrize("shape", [(1, 5, 3), (2, 1, 3), (3, 3, 1), (1, 1, 1)])
def test_axes_of_length_one_survive(tmp_path, ending, shape):
    records = [modelled_round(i, relays=shape[1], sources=shape[2]) for i in range(shape[0])]
    export_run(stored(tmp_path / "run", records).folder, tmp_path / "out.data", ending)
    F, g = read_channels(tmp_path / "out.data")
    assert np.array_equal(F, [record.soundings[0].F for record in records])
    assert np.array_equal(g, [record.soundings[0].g for record in records])


def test_npz_needs_no_pickle(tmp_path, rounds):
    export_run(tmp_path / "run", tmp_path / "out.npz")
    with np.load(tmp_path / "out.npz", allow_pickle=False) as file:
        arrays = dict(file)
    assert arrays["point_relay_sets"].tolist() == ["a+b", "a+b", "=tür"]
    assert arrays["gains"].shape == (3, 3, 5)


def test_octave_loads_the_mat_file_and_recomputes_the_prediction(tmp_path, rounds, require):
    octave = shutil.which("octave-cli")
    require(octave, "needs GNU Octave")
    export_run(tmp_path / "run", tmp_path / "out.mat")
    script = """
        load out.mat
        r = find(round_index == 3); a = find(strcmp(algorithms, 'max-sinr'));
        through = g(r, :) .* squeeze(gains(r, a, :)).';
        arriving = abs(through * squeeze(F(r, :, :))) .^ 2 .* powers(r, :);
        sinr = arriving(1) / (sum(arriving(2:end)) + sum(abs(through) .^ 2) + 1);
        printf('%.9f %.9f %d ', 10 * log10(sinr), predicted_sinr_db(r, a), sum(sounded));
        printf('%d %s %s %s', nnz(isnan(measured_sinr_db)), failure{3, 2}, relays{5}, status);
        printf(' %s', point_relay_sets{3});
    """
    command = [octave, "--norc", "--quiet", "--no-history", "--eval", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    computed, predicted, *rest = done.stdout.split()
    assert float(computed) == pytest.approx(float(predicted))
    assert float(predicted) == pytest.approx(rounds[2].measurements[2].predicted_sinr_db)
    assert rest == ["2", "4", "late", "relay5", "complete", r"=t\xfcr"]


def test_export_refuses_to_overwrite_or_mislabel(tmp_path, rounds):
    (tmp_path / "kept.csv").write_text("mine")
    stored(tmp_path / "empty", [])
    for run, out, file_format, why in [
        ("run", "kept.csv", "csv", "already exists"),
        ("run", "run/run.sqlite", "npz", "already exists"),
        ("run", "out.mat", "npz", r"End its name in \.npz"),
        ("run", "out.txt", None, "--format"),
        ("run", "absent/out.csv", None, "No such file"),
        ("empty", "out.npz", None, "no rounds"),
    ]:
        with pytest.raises(InputError, match=why):
            export_run(tmp_path / run, tmp_path / out, file_format)
    assert (tmp_path / "kept.csv").read_text() == "mine"
    assert not list(tmp_path.glob("out.*"))
