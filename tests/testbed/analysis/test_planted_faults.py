"""Breakdowns and diagnoses of faults that the simulator plants in the samples of the whole loop."""

from collections import Counter

import numpy as np
import pytest
from msgspec.structs import replace

import relaybeam
from benchmarks.diagnoses import injected, judge, run_once
from testbed.analysis.diagnoses import diagnose
from testbed.runs.store import open_run
from testbed.scenario.sim_table import SimTable

SMALL = {"algorithms": ["max-sinr"], "network": {"relays": 3, "sources": 2}}


@pytest.fixture
def compared(tmp_path):
    def run(**scenario):
        relaybeam.run(scenario, out=tmp_path / "run")
        document = relaybeam.compare(tmp_path / "run")
        return document["rows"], document["summary"]

    return run


def fault(kind, node, size, rounds):
    return {"kind": kind, "node": node, "size": size, "rounds": list(rounds)}


def causes(rows):
    accounts = [row["account"] for row in rows if row["account"]]
    return Counter((a["cause"], a["node"]) for a in accounts if a["cause"])


def named(summary):
    return {diagnosis["cause"]: diagnosis["node"] for diagnosis in summary["diagnoses"]}


def diagnosed_without_truth(folder):
    """The causes that a lab would name: it has no [sim], no true channels and no ideal."""
    run, rounds = open_run(folder), []
    for record in run.rounds():
        rows = [replace(row, ideal_sinr_db=None) for row in record.measurements]
        rounds.append(replace(record, truth=None, measurements=tuple(rows)))
    return {
        each.cause: each.node for each in diagnose(replace(run.scenario, sim=SimTable()), rounds)
    }


def at(node, **keys):
    return {"sim": {"nodes": {node: keys}}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cause", "node", "keys"),
    [
        ("motion", None, {"sim": {"radios": "ideal", "doppler_hz": 2}}),
        ("oscillator", None, {"sim": {"wander_deg": 20}}),
        ("multipath", None, {"sim": {"delay_spread_s": 5e-7}}),
        ("compression", "relay2", at("relay2", compression_dbfs=-17)),
        ("settling", "source1", at("source1", settling_deg=70)),
        ("idle-carrier", "relay1", at("relay1", idle_carrier_dbfs=-16)),
        ("outside-interference", None, {"sim": {"outside_rate": 0.05}}),
        ("slow-host", "relay3", at("relay3", stall_rate=0.2, stall_s=0.05)),
        ("estimation", None, {"loop": {"pilot_symbols": 16, "sounding_power_db": -22}}),
    ],
)
def test_each_cause_is_named_from_the_samples(compared, tmp_path, cause, node, keys):
    # Stalls strike at random, and one or two are no fault.
    _, summary = compared(rounds=10 if cause == "slow-host" else 4, **SMALL, **keys)
    assert list(named(summary)) == [cause]
    assert node is None or named(summary)[cause] == node
    assert diagnosed_without_truth(tmp_path / "run") == named(summary)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"), [("clean", 1000), ("clean", 1001), ("pair", 1002), ("pair", 1006)]
)
def test_both_of_a_pair_are_named_and_nothing_in_a_clean_run(tmp_path, kind, seed):
    planted, keys = injected(kind, seed)
    run_once(tmp_path / "run", keys, seed)
    assert judge(tmp_path / "run")[1].keys() == set(planted)


def test_at_a_high_sinr_the_iq_image_is_named(compared):
    network = {"snr_db": 40, "total_power_dbw": 30}
    _, summary = compared(rounds=3, algorithms=["max-sinr"], network=network)
    assert summary["diagnoses"][0]["cause"] == "iq-image"
    assert summary["results"][0]["account"]["diagnosis"] == "iq-image"


def test_relays_that_cancel_are_outages_and_mark_the_mean(compared, tmp_path):
    np.savez(tmp_path / "twins.npz", F=3 * np.ones((1, 2, 1)), g=3 * np.ones((1, 2)))
    sim = {"radios": "ideal", "channels": str(tmp_path / "twins.npz")}
    sim["faults"] = [fault("phase-step", "relay2", 180, [0, 2])]
    rows, summary = compared(rounds=4, algorithms=["equal-power"], sim=sim)
    (result,) = summary["results"]
    assert [row["outage"] for row in rows] == [True, False, True, False]
    assert (result["outages"], result["biased_up"], result["ideal"]["count"]) == (2, True, 4)
    assert "estimation" not in named(summary)


@pytest.mark.slow
def test_each_fault_is_named_in_its_own_rounds_and_clean_ones_raise_no_alarm(compared):
    faults = [
        fault("phase-step", "relay3", 90, [0, 1]),
        fault("noise-step", "destination", 12, [2, 3]),
    ]
    rows, summary = compared(rounds=12, algorithms=["max-sinr"], sim={"faults": faults})
    turned, noisy, clean = rows[:2], rows[2:4], rows[4:]
    assert causes(turned) == {("drift", "relay3"): 2}
    for row in turned:
        (drift,) = row["account"]["drifted"]
        assert abs(drift["phase_deg"]) == pytest.approx(90, abs=12)
    assert causes(noisy) == {("unexplained", None): 2}
    assert not causes(clean)
    assert not any(row["account"]["drifted"] for row in noisy + clean)
    assert summary["wander_deg"] == pytest.approx(2, rel=0.3)
