"""The account, on faults that the simulator plants in the samples of the whole loop."""

import json
from collections import Counter

import pytest


@pytest.fixture
def compared(tmp_path, cli):
    def run(scenario):
        (tmp_path / "scenario.toml").write_text(scenario)
        cli("run", "scenario.toml", "--out", "run")
        document = json.loads(cli("compare", "run", "--json").stdout)
        return document["rows"], document["summary"]

    return run


def fault(kind, node, size, rounds):
    return f'[[sim.faults]]\nkind = "{kind}"\nnode = "{node}"\nsize = {size}\nrounds = {rounds}\n'


def causes(rows):
    accounts = [row["account"] for row in rows if row["account"]]
    return Counter((a["cause"], a["node"]) for a in accounts if a["cause"])


def test_each_fault_is_named_in_its_own_rounds(compared):
    rows, _ = compared(
        'rounds = 8\nalgorithms = ["consensus", "max-sinr"]\n'
        + fault("phase-step", "relay3", 90, [0, 1])
        + fault("gain-step", "relay2", 25, [2, 3])
        + fault("noise-step", "destination", 12, [4, 5])
    )
    turned, clipped, noisy, clean = (rows[start : start + 4] for start in range(0, 16, 4))
    assert set(causes(turned)) == {("drift", "relay3")}
    for row in turned:
        (drift,) = row["account"]["drifted"]
        assert abs(drift["phase_deg"]) == pytest.approx(90, abs=12)
    assert causes(clipped) == {("clipping", "relay2"): 4}
    assert causes(noisy) == {("unexplained", None): 4}
    assert not causes(clean)
    assert not any(row["account"]["drifted"] for row in noisy + clean)


def test_a_poor_sounding_is_estimation_error(compared):
    rows, summary = compared(
        'rounds = 8\nalgorithms = ["consensus", "max-sinr"]\n'
        "[loop]\npilot_symbols = 16\nsounding_power_db = -20\n"
    )
    assert [result["account"]["cause"] for result in summary["results"]] == ["estimation"] * 2
    assert causes(rows)["estimation", None] >= max(8, 0.85 * causes(rows).total())


@pytest.mark.slow
@pytest.mark.parametrize(("radios", "degrees"), [("tcxo", 40), ("crystal", 60)])
def test_a_relay_that_steps_in_every_round_is_named(compared, radios, degrees):
    rows, summary = compared(
        f'rounds = 20\n[sim]\nradios = "{radios}"\n'
        + fault("phase-step", "relay1", degrees, list(range(20)))
    )
    (drift,) = summary["drifts"]
    assert (drift["name"], drift["rounds"] >= 18) == ("relay1", True)
    assert drift["median_abs_phase_deg"] == pytest.approx(degrees, abs=8)
    assert causes(rows)["drift", "relay1"] >= 0.85 * causes(rows).total() > 0
    assert summary["results"][-1]["account"]["node"] == "relay1"


@pytest.mark.slow
@pytest.mark.parametrize(("radios", "wander_deg"), [("tcxo", 2), ("crystal", 6)])
def test_a_clean_run_raises_hardly_any_alarm(compared, radios, wander_deg):
    rows, summary = compared(f'rounds = 60\n[sim]\nradios = "{radios}"\n')
    assert sum(drift["rounds"] for drift in summary["drifts"]) <= 1
    assert causes(rows).total() <= 0.02 * len(rows)
    assert [result["account"]["cause"] for result in summary["results"]] == [None] * 5
    assert summary["wander_deg"] == pytest.approx(wander_deg, rel=0.2)
