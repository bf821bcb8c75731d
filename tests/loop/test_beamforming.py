"""The whole loop, through real agents and sockets, against the model on the true channels."""

import os
import subprocess
import sys

import numpy as np
import pytest

import relaybeam
from testbed.runs.store import open_run

SMALL = {"relays": 3, "sources": 2}
TWO = ["consensus", "max-sinr"]


def gaps_db(result):
    return result.measured_sinr_db - result.ideal_sinr_db


@pytest.fixture
def fixed(tmp_path):
    """Three relays and two sources, none of them in a fade."""
    F, g = np.array([[3, 2j], [2 - 1j, -3], [-3j, 1 + 2j]]), np.array([2, 3j, -2 + 1j])
    np.savez(tmp_path / "fixed.npz", F=F, g=g)
    return str(tmp_path / "fixed.npz")


def test_a_relay_turned_after_sounding_costs_what_the_model_says(run, fixed, model_db):
    sim = {"radios": "ideal", "channels": fixed}
    clean = run(2, algorithms=TWO, sim=sim)
    fault = {"kind": "phase-step", "node": "relay2", "size": -100, "rounds": [0]}
    turned = run(2, algorithms=TWO, sim={**sim, "faults": [fault]})
    # The step comes between the first algorithm's sounding and its data. The second sounds anew.
    assert turned.position[0].tolist() == [0, 1]
    assert turned.predicted_sinr_db[0, 0] == clean.predicted_sinr_db[0, 0]
    (F,), (g,) = relaybeam.read_channels(fixed)
    turn = np.exp(1j * np.radians([0, -100, 0]))
    due_db = [model_db(F, g, turned.powers[0], gains * turn) for gains in turned.gains[0]]
    assert turned.measured_sinr_db[0] == pytest.approx(due_db, abs=0.4)
    assert clean.measured_sinr_db[0, 0] - turned.measured_sinr_db[0, 0] > 3
    assert abs(gaps_db(turned)[0, 1]) < 0.5
    assert np.abs(gaps_db(turned)[1]).max() < 0.5


def test_a_seed_gives_the_same_rows_on_a_loaded_machine(run):
    def rows(seed):
        run(3, seed=seed, network=SMALL, algorithms=TWO)
        return relaybeam.compare(run.folder)["rows"]

    quiet = rows(5)
    spin = "import time\nend = time.time() + 120\nwhile time.time() < end: pass"
    hogs = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(min(os.cpu_count(), 8))]
    try:
        assert rows(5) == quiet
    finally:
        for hog in hogs:
            hog.kill()
            hog.wait()
    assert rows(6) != quiet


@pytest.mark.parametrize(
    "switch", [None, "fixed_delay", "calibrate_delay", "correct_frequency"], ids=str
)
def test_free_running_radios_need_every_part_of_the_synchronisation(run, fixed, switch):
    loop = {switch: False} if switch else {}
    result = run(3, algorithms=TWO, sim={"channels": fixed}, loop=loop)
    # A measurement that failed has lost everything.
    loss_db = np.median(np.nan_to_num(-gaps_db(result), nan=np.inf), axis=0)
    assert (loss_db > 2).all() if switch else (np.abs(loss_db) < 0.5).all()


def test_each_relays_delay_is_calibrated_to_a_twentieth_of_a_sample(run, fixed):
    from sim_backend.hardware import Hardware
    from sim_backend.profiles import PROFILES

    run(2, algorithms=["consensus"], sim={"radios": "crystal", "channels": fixed})
    radios = {f"relay{m}": Hardware(f"relay{m}", PROFILES["crystal"], 1) for m in (1, 2, 3)}
    for record in open_run(run.folder).rounds():
        totals = [
            (20_000 + record.calibration[name].delay_samples) / (1 + radio.error)
            + radio.pipeline_s * 1e6
            for name, radio in radios.items()
        ]
        assert np.ptp(totals) < 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"sim": {"direct_path_db": 15, "shared_reference": True}},
        {"sim": {"tx_leakage_dbfs": -20}, "loop": {"cancel_leakage": True}},
        {"sim": {"doppler_hz": 0.05}, "loop": {"sound_each_algorithm": True}},
        {"network": {"relay_power_dbw": [-10, -5, -10]}, "radio": {"carrier_hz": 2.45e9}},
        # Only two relays fit a sounding frame, so they are sounded in groups.
        {"loop": {"pilot_symbols": 2048}},
    ],
    ids=lambda options: "+".join(key for table in options.values() for key in table),
)
def test_the_loop_holds_with_each_option(run, fixed, options):
    options["sim"] = {**options.get("sim", {}), "channels": fixed}
    assert np.abs(gaps_db(run(3, algorithms=TWO, **options)).mean(axis=0)).max() < 0.6


def test_dead_links_cost_nothing_but_their_relays(run, tmp_path):
    F = np.array([[3, 1j, 0], [0, 0, 0], [2j, -2, 0], [1, 3, 0]])
    np.savez(tmp_path / "dead.npz", F=F, g=np.array([2, 3, 2j, 0]))
    result = run(2, algorithms=TWO, sim={"channels": str(tmp_path / "dead.npz")})
    assert np.abs(gaps_db(result)).max() < 0.6
    assert not result.gains[:, :, [1, 3]].any()


@pytest.mark.parametrize("repeats", [0, 4])
def test_a_bad_burst_gets_a_reason_and_no_number(run, fixed, repeats):
    faults = [
        ("gain-step", "relay1", "clipped", "relay1"),
        ("gain-step", "destination", "clipped", "destination"),
        ("late", "relay3", "late", "relay3"),
        ("late", "source2", "late", "source2"),
        ("mute", "source1", "missing", "source1"),
        ("mute", "source2", "missing", "source2"),
        ("mute", "relay2", "missing", "relay2"),
    ]
    planted = [
        {"kind": kind, "node": node, "size": 30, "rounds": [i]}
        for i, (kind, node, *_) in enumerate(faults)
    ]
    sim, loop = {"channels": fixed, "faults": planted}, {"max_repeats": repeats}
    run(len(faults) + 1, algorithms=TWO, sim=sim, loop=loop)
    *spoiled, last = open_run(run.folder).rounds()
    for record, (*_, kind, node) in zip(spoiled, faults, strict=True):
        for each in record.measurements:
            if kind == "clipped" and (repeats or each.position):
                # A new calibration lowers the receive gain, so this fault alone can be mended.
                assert (kind, node) in [(r.failure.kind, r.failure.node) for r in record.repeats]
                assert each.reception.sinr_db == pytest.approx(each.ideal_sinr_db, abs=0.6)
                continue
            assert (each.reception, each.failure.kind, each.failure.node) == (None, kind, node)
            assert node in each.failure.reason
    assert all(each.reception for each in last.measurements)


def test_a_weak_interferer_that_falls_silent_does_not_flatter_the_sinr(run, fixed):
    sim = {"channels": fixed, "faults": [{"kind": "mute", "node": "source2"}]}
    result = run(2, algorithms=TWO, sim=sim, network={"snr_db": 25, "inr_db": 0})
    assert (result.failure == "missing").all()


@pytest.mark.parametrize(
    ("relays", "network"),
    [(1, {"snr_db": 20, "total_power_dbw": -11}), (4, {"snr_db": -16, "total_power_dbw": 20})],
    ids=["second", "first"],
)
def test_a_faint_hop_loses_no_relay_and_no_decibel(run, tmp_path, relays, network):
    np.savez(tmp_path / "ones.npz", F=np.ones((1, relays, 1)), g=np.ones((1, relays)))
    sim = {"channels": str(tmp_path / "ones.npz")}
    # Long bursts, so that the noise in the mean of eight rounds is well under the limit.
    loop = {"pilot_symbols": 1024, "data_symbols": 6144}
    result = run(8, algorithms=["equal-power"], network=network, sim=sim, loop=loop)
    assert result.gains.all()
    assert abs(gaps_db(result).mean()) < 0.4


def test_a_signal_too_weak_to_find_is_not_a_low_number(run, fixed):
    result = run(1, algorithms=["consensus"], sim={"channels": fixed}, sweep={"snr_db": [-60, -15]})
    assert result.failure.tolist() == [["weak"], ["weak"]]
    assert np.isnan(result.measured_sinr_db).all()


def test_gains_over_the_budget_never_reach_a_radio(run, tmp_path):
    (tmp_path / "loud.py").write_text("def gains(network):\n    return network.g * 0 + 100\n")
    result = run(1, network=SMALL, algorithms=[f"{tmp_path / 'loud.py'}:gains", "consensus"])
    assert result.failure.tolist() == [["algorithm", ""]]
    assert not result.gains[0, 0].any()


def test_a_random_subset_is_the_same_at_every_point(run):
    result = run(3, network={"sources": 1}, algorithms=["random-subset"], sweep={"snr_db": [0, 9]})
    assert np.array_equal(result.selected[:3], result.selected[3:])
    assert len(np.unique(result.selected, axis=0)) > 1


def test_a_sweep_visits_every_point_with_the_same_draws(run):
    sweep = {"relays": [1, 3], "total_power_dbw": [-10, 10], "inr_db": [0]}
    result = run(2, network={"sources": 2}, algorithms=["max-sinr"], sweep=sweep)
    assert result.round.tolist() == list(range(8))
    assert result.selected.sum(axis=2)[:, 0].tolist() == result.point["relays"].tolist()
    assert result.power[:, 0] == pytest.approx(10 ** (result.point["total_power_dbw"] / 10))
    assert np.median(np.abs(gaps_db(result))) < 0.4
    truths = [record.truth.channels.F for record in open_run(run.folder).rounds()]
    assert np.array_equal(truths[0], truths[6])
    assert not np.array_equal(truths[0], truths[1])
