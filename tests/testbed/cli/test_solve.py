import json

import numpy as np
import pytest

from sim_backend.propagation import Propagation, draw_channels
from testbed.beamforming.algorithms import DEFAULT

LEVELS = ("--snr-db", 20, "--inr-db", 10, "--total-power-dbw", 1)


@pytest.fixture
def channels(tmp_path):
    """Two rounds of the paper's channel, and one in which nothing gets through."""
    draws = [draw_channels(Propagation(), 4, 3, 1, draw) for draw in range(3)]
    F, g = (np.array(arrays) for arrays in zip(*draws, strict=True))
    g[1, 2] = g[2] = F[2] = 0
    np.savez(tmp_path / "links.npz", F=F, g=g)
    return F, g


def _results(done):
    return json.loads(done.stdout, parse_constant=pytest.fail)["results"]


def test_every_round_is_solved_by_the_five_default_algorithms(cli, channels):
    results = _results(cli("solve", "links.npz", *LEVELS, "--json"))
    assert [(r["round"], r["algorithm"]) for r in results] == [
        (index, name) for index in range(3) for name in DEFAULT
    ]
    for result in results[:10]:
        F, g = (links[result["round"]] for links in channels)
        gains = np.array(result["gains"]) @ [1, 1j]
        arriving = np.abs((g * gains) @ F) ** 2 * [100, 10, 10]
        sinr = arriving[0] / (arriving[1:].sum() + np.sum(np.abs(g * gains) ** 2) + 1)
        assert result["sinr_db"] == pytest.approx(10 * np.log10(sinr))
        assert result["power"] == pytest.approx(10**0.1)
        assert (result["exchanges"] is None) == (result["algorithm"] == "max-sinr")
    assert all(result["gains"][2] == [0, 0] for result in results[5:])
    assert [(r["sinr_db"], r["power"]) for r in results[10:]] == [(None, 0)] * 5


def test_the_table_has_a_line_for_each_result(cli, channels):
    lines = cli("solve", "links.npz", *LEVELS, "--algorithm", "max-sinr").stdout.splitlines()
    assert len(lines) == 4 and "no signal" in lines[3]


def test_flags_replace_a_scenarios_settings(cli, channels, tmp_path):
    (tmp_path / "lab.toml").write_text(
        'algorithms = ["exhaustive"]\n[selection]\nfixed_relays = 3\n'
        "[network]\nsnr_db = 40\nrelay_power_dbw = -20\n"
    )
    first = _results(cli("solve", "links.npz", "--scenario=lab.toml", "--fixed-relays=2", "--json"))
    assert len(first) == 3 and len(first[0]["selected"]) == 2
    assert first[0]["power"] == pytest.approx(0.02)


def test_a_users_prints_stay_out_of_the_json(cli, channels, tmp_path):
    (tmp_path / "mine.py").write_text(
        "print('loading')\ndef gains(network):\n    print('solving')\n    return [0, 1e-3j, 0, 0]\n"
    )
    done = cli("solve", "links.npz", *LEVELS, "--algorithm", "mine:gains", "--json")
    assert _results(done)[0]["selected"] == [1]
    assert done.stderr.split() == ["loading", "solving", "solving", "solving"]


def test_gains_over_the_budget_fail_the_command(cli, channels, tmp_path):
    (tmp_path / "mine.py").write_text("def gains(network):\n    return [1, 1, 1, 1]\n")
    done = cli("solve", "links.npz", *LEVELS, "--algorithm", "mine:gains", "--json", status=1)
    assert done.stdout == "" and "round 0" in done.stderr and "over the budget" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (LEVELS[:2], "Give --inr-db, --total-power-dbw"),
        ((*LEVELS, "--snr-db", "nan"), "not from -100 to 100"),
        ((*LEVELS, "--algorithm", "maxsinr"), "Did you mean 'max-sinr'"),
        ((*LEVELS, "--relay-power-dbw", "0,0"), "one for each relay"),
    ],
)
def test_bad_input_is_refused(cli, channels, arguments, message):
    assert message in cli("solve", "links.npz", *arguments, status=2).stderr


def test_feedback_needs_steps_and_climbs_with_them(cli, channels):
    arguments = "solve", "links.npz", *LEVELS, "--algorithm", "one-bit", "--json"
    once, often = cli(*arguments), cli(*arguments, "--steps", 60)
    assert "--steps" in once.stderr and not often.stderr
    assert _results(often)[0]["sinr_db"] > _results(once)[0]["sinr_db"] + 1
