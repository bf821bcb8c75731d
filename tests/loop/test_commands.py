"""`run`, `replay` and `doctor` as a user types them, and the same steps from Python."""

import json
import sqlite3

import numpy as np
import pytest
import sigmf

import relaybeam

SCENARIO = """
rounds = 3
algorithms = ["smmsec-g", "max-sinr"]
[network]
relays = 3
sources = 2
"""


def test_a_run_shows_progress_and_is_compared_replayed_and_measured(cli, tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    done = cli("run", "s.toml", "--out", "first", "--seed", 4, "--save-iq")
    assert "3 of 3 rounds done" in done.stderr
    assert "\x1b" not in done.stderr
    assert all(word in done.stdout for word in ("measured", "predicted", "ideal", "smmsec-g"))
    assert (tmp_path / "first" / "report.html").is_file()

    first = json.loads(cli("compare", "first", "--json").stdout)
    assert first["status"] == "complete"
    assert first == relaybeam.compare(tmp_path / "first")
    assert [row["round"] for row in first["rows"]] == [0, 0, 1, 1, 2, 2]

    cli("replay", "first", "--out", "again")
    again = relaybeam.compare(tmp_path / "again")["rows"]
    for before, after in zip(first["rows"], again, strict=True):
        # The replay's channel is the estimate of the algorithm that ran first.
        slack_db = 0.01 if before["position"] == 0 else 1
        assert after["ideal_sinr_db"] == pytest.approx(before["predicted_sinr_db"], abs=slack_db)
        assert after["measured_sinr_db"] == pytest.approx(after["ideal_sinr_db"], abs=1)
    assert len(relaybeam.compare(tmp_path / "first", tmp_path / "again")["rows"]) == 6

    stem = tmp_path / "first" / "iq" / "round0001-max-sinr"
    sigmf.fromfile(f"{stem}.sigmf-meta").validate()
    found = cli(
        "measure", f"{stem}.sigmf-meta", "--reference", f"{stem}-reference.sigmf-meta", "--json"
    )
    # Per sample, the noise outside the symbol rate counts too: up to 3 dB more of it.
    lower_db = first["rows"][3]["measured_sinr_db"] - json.loads(found.stdout)["sinr_db"]
    assert -0.2 < lower_db < 3.3


def test_a_folder_that_holds_anything_is_left_alone(cli, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "notes.txt").write_text("keep")
    assert "not empty" in cli("run", "--out", "mine", status=2).stderr
    assert [path.name for path in (tmp_path / "mine").iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[network]\nrelais = 3", "relays"),
        ("[loop]\ndata_symbols = 20000", "forward_delay_s"),
        ("[loop]\npilot_symbols = 8000", "pilot_symbols"),
        ("[sim]\nchannels = 'absent.npz'", "absent.npz"),
        ("[network]\nrelays = 64", "smmsec-g"),
    ],
)
def test_bad_input_is_refused_before_anything_is_made(cli, tmp_path, text, named):
    (tmp_path / "s.toml").write_text(text)
    assert named in cli("run", "s.toml", "--out", "out", status=2).stderr
    assert not (tmp_path / "out").exists()


def test_the_store_holds_what_is_needed_to_run_it_again(run):
    run(1, seed=9, network={"relays": 1, "sources": 1}, algorithms=["consensus"])
    with sqlite3.connect(run.folder / "run.sqlite") as db:
        seed, scenario, software = db.execute(
            "SELECT seed, scenario, software_version FROM run"
        ).fetchone()
    assert (seed, software) == (9, relaybeam.__version__)
    assert json.loads(scenario)["radio"]["carrier_hz"] == 915e6


def test_solve_from_python_gives_the_bound_of_one_relay():
    network = relaybeam.network([[2.0]], [1j], snr_db=0, inr_db=0, total_power_dbw=10)
    gains = relaybeam.solve("max-sinr", network).gains
    # Amplify-and-forward over hops of SNR 4 and 10: 4 · 10 / (4 + 10 + 1).
    assert relaybeam.sinr_db(network, gains) == pytest.approx(10 * np.log10(40 / 15))
    for wrong in ([1, 1], [[1]], [np.nan]):
        with pytest.raises(relaybeam.InputError, match="one finite gain for each relay"):
            relaybeam.sinr_db(network, wrong)
    with pytest.raises(relaybeam.InputError, match="finite"):
        relaybeam.network([[np.nan]], [1], snr_db=0, inr_db=0, total_power_dbw=0)


def doctor(cli, tmp_path, extra, *flags, status):
    (tmp_path / "s.toml").write_text(SCENARIO + extra)
    findings = json.loads(cli("doctor", "s.toml", "--json", *flags, status=status).stdout)
    return {(f["node"], f["check"]): f for f in findings["findings"]}


def test_doctor_passes_good_radios(cli, tmp_path):
    found = doctor(cli, tmp_path, "", "--transmit", status=0)
    checks = {check for node, check in found if node == "relay2"}
    assert checks == {
        *("reachable", "versions", "radio", "settings", "clock", "timed receive", "noise floor"),
        *("turnaround", "timed transmit", "links", "phase stability"),
    }


def test_doctor_reports_every_problem_at_once_with_its_fix(cli, tmp_path):
    extra = "[sim]\nwander_deg = 40\n[loop]\nforward_delay_s = 0.0074\n"
    found = doctor(cli, tmp_path, extra, "--transmit", status=1)
    for check in ("turnaround", "phase stability"):
        problems = [f for (_, c), f in found.items() if c == check and f["verdict"] == "problem"]
        assert len(problems) >= 2
        assert all("forward_delay_s" in problem["detail"] for problem in problems)
