import csv
import json
from pathlib import Path

import pytest

from testbed.beamforming.algorithms import DEFAULT
from testbed.cli import study as study_command

EXAMPLE = Path(__file__).parents[3] / "examples" / "zero_forcing.toml"


def _rows(done):
    return json.loads(done.stdout, parse_constant=pytest.fail)["rows"]


def _points(rows):
    return sorted({(row["relays"], row["snr_db"], row["inr_db"]) for row in rows})


@pytest.mark.parametrize(
    ("kind", "points"),
    [
        ("snr", [(5, snr, 10) for snr in range(0, 21, 5)]),
        ("relays", [(m, 0, 0) for m in range(2, 11)]),
    ],
)
def test_the_defaults_are_the_papers(cli, tmp_path, kind, points):
    rows = _rows(cli("study", kind, "--draws", 5, "--json"))
    assert _points(rows) == points
    assert [row["algorithm"] for row in rows] == list(DEFAULT) * len(points)
    (folder,) = (tmp_path / "studies").iterdir()
    names = "sinr", "ber", "relays-used", "rate"
    plots = {f"{name}.{end}" for name in names for end in ("png", "pdf")}
    assert {path.name for path in folder.iterdir()} == {*plots, "results.csv", "settings.json"}
    with (folder / "results.csv").open() as file:
        cells = [{k: "" if v is None else str(v) for k, v in row.items()} for row in rows]
        assert list(csv.DictReader(file)) == cells


def test_a_papers_study_has_errors_outage_feedback_and_figures_for_one_column(cli, tmp_path):
    flags = "--csi-error-db=-10 --outage-db=-5 --steps=5 --style=ieee --draws=30 --out=paper"
    rows = _rows(cli("study", "snr", "--algorithm=one-bit", *flags.split(), "--json"))
    assert rows[0]["outage"] > rows[-1]["outage"] == 0
    assert all(row["sinr_db"] < row["bound_sinr_db"] - 1 for row in rows)
    assert len((tmp_path / "paper" / "learning.csv").read_text().splitlines()) == 1 + 5 * 5
    for name in ("sinr", "rate", "outage", "learning"):
        pdf = (tmp_path / "paper" / f"{name}.pdf").read_bytes()
        assert b"/MediaBox [ 0 0 252 " in pdf and b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_a_log_gets_lines_of_progress(monkeypatch, capsys):
    monkeypatch.setattr(study_command, "_PROGRESS_EVERY_S", 0)
    with study_command._progress(1_000_000) as advance:
        advance(250_000)
    assert capsys.readouterr().err.startswith("250000 of 1000000 draws (25%)")


def test_a_scenario_changes_only_what_it_states(cli, tmp_path):
    (tmp_path / "far.toml").write_text(
        "[network]\nrelays = 3\nsources = 1\ninr_db = 7\n"
        "[propagation]\npath_loss_exponent = 4\nsource_positions = [[-10, 0]]\n"
        "relay_positions = [[0, 0], [0, 1], [0, -1]]\ndestination_position = [10, 0]\n"
    )
    rows = _rows(cli("study", "relays", "--scenario", "far.toml", "--draws", 20, "--json"))
    assert _points(rows) == [(2, 0, 7), (3, 0, 7)]
    # Each hop has a mean gain of -30 dB.
    assert all(-65 < row["sinr_db"] < -45 for row in rows if row["algorithm"] == "max-sinr")


def test_a_study_follows_keys_in_any_letter_case(cli, tmp_path):
    (tmp_path / "s.toml").write_text("[Network]\nRelays = 3\nSNR_dB = 4\nINR_dB = 7\n")
    rows = _rows(cli("study", "relays", "--scenario", "s.toml", "--draws", 2, "--json"))
    assert _points(rows) == [(2, 4, 7), (3, 4, 7)]


def test_a_study_follows_its_own_axis_by_its_full_name_and_names_the_others(cli, tmp_path):
    (tmp_path / "s.toml").write_text("[sweep]\nnetwork.snr_db = [3, 7]\nloop.steps = [1, 2]\n")
    done = cli("study", "snr", "--scenario", "s.toml", "--draws", 2, "--json")
    assert _points(_rows(done)) == [(5, 3, 10), (5, 7, 10)]
    assert "leaves out the sweep of loop.steps." in done.stderr


def test_the_example_algorithm_runs_in_the_workers(cli):
    done = cli("study", "snr", "--scenario", EXAMPLE, "--snr-db=0", "--draws=50", "--workers=2")
    greedy, example, bound = (line.split() for line in done.stdout.splitlines()[2:])
    assert example[2] == "zero_forcing:gains"
    assert float(greedy[3]) + 3 < float(example[3]) < float(bound[3])


def test_an_algorithm_that_sends_nothing_has_no_sinr(cli, tmp_path):
    (tmp_path / "_off.py").write_text("def gains(network):\n    return 0 * network.g\n")
    row = _rows(cli("study", "snr", "--algorithm", "_off:gains", "--draws", 2, "--json"))[0]
    assert (row["sinr_db"], row["ci95_db"], row["ber"], row["relays_used"]) == (None, None, 0.5, 0)


def test_convergence_is_plotted(cli, tmp_path):
    assert "consensus-printed" in cli("study", "consensus", "--draws", 2, "--out", "c").stdout
    assert {path.suffix for path in tmp_path.glob("c/convergence.*")} == {".csv", ".pdf", ".png"}


def test_a_failing_algorithm_names_its_draw_and_leaves_no_folder(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def gains(network):\n    return 1 / 0\n")
    done = cli("study", "snr", "--algorithm", "mine:gains", "--out", "out", status=1)
    assert "Draw 0, with 5 relays at SNR 0 dB" in done.stderr and "line 2" in done.stderr
    assert not (tmp_path / "out").exists()


def test_an_existing_folder_is_never_overwritten(cli, tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "results.csv").write_text("precious")
    assert "already exists" in cli("study", "snr", "--out", "old", status=2).stderr
    assert [path.read_text() for path in (tmp_path / "old").iterdir()] == ["precious"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("relays", "--relays", "2,50"), "Use smmsec-g"),
        (("relays", "--min-relays", 3), "min_relays is 3"),
        (("snr", "--relays", "2,3"), "does not sweep --relays"),
        (("snr", "--snr-db", "5,5"), "twice"),
        (("snr", "--csi-error-db", "nan"), "not from -100 to 100"),
        (("consensus", "--outage-db", 0), "measures no SINR"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(cli, tmp_path, arguments, message):
    assert message in cli("study", *arguments, status=2).stderr
    assert not list(tmp_path.iterdir())
