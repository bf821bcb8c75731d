"""The figures of docs/accuracy.md. Run with -s to see them."""

import numpy as np
import pytest
from scipy.special import erfc

import relaybeam
from sim_backend.hardware import NOISE_DBFS
from testbed.runs.store import open_run

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]


def median_gaps_db(title, result):
    gaps_db = np.nanmedian(np.abs(result.measured_sinr_db - result.ideal_sinr_db), axis=0)
    valid = np.isfinite(result.measured_sinr_db).mean()
    print(f"\n{title}: {gaps_db.round(2)} dB, {valid:.1%} valid")
    assert valid >= 0.98
    return gaps_db


@pytest.mark.parametrize(
    ("radios", "all_db", "worst_db"),
    [("ideal", 0.25, 0.25), ("tcxo", 0.25, 0.25), ("crystal", 0.4, 0.6), ("hobby", 1.0, 1.0)],
)
def test_measured_follows_ideal_on_the_papers_channel(run, radios, all_db, worst_db):
    """The limits are for the median over all algorithms, and for that of the worst one."""
    result = run(100, sim={"radios": radios})
    assert median_gaps_db(radios, result).max() <= worst_db
    overall_db = np.nanmedian(np.abs(result.measured_sinr_db - result.ideal_sinr_db))
    print(f"{radios}, all algorithms: {overall_db:.2f} dB")
    assert overall_db <= all_db


@pytest.mark.parametrize("radios", ["ideal", "tcxo"])
def test_measured_follows_ideal_on_measured_channels(run, shared, radios):
    file = shared / "data" / "wifi-channels" / "atheros.npz"
    result = run(100, sim={"radios": radios, "channels": str(file)})
    print(np.median([result.measured_sinr_db, result.ideal_sinr_db], axis=1).round(2))
    assert median_gaps_db(f"Wi-Fi, {radios}", result).max() <= 0.35


@pytest.mark.parametrize("fault", [{"separate_wander": True}, {"tx_leakage_dbfs": -25}], ids=str)
def test_faults_that_stale_gains_or_a_plain_fit_would_suffer_cost_little(run, fault):
    assert median_gaps_db(f"{fault}", run(50, sim={"radios": "crystal", **fault})).max() <= 1.5


def test_cancelling_leakage_takes_most_of_each_carrier_off_the_air(run):
    def carriers(cancel):
        run(
            6,
            algorithms=["max-sinr"],
            sim={"tx_leakage_dbfs": -25},
            loop={"cancel_leakage": cancel},
        )
        rows = [record.measurements[0] for record in open_run(run.folder).rounds()]
        return np.median([sum(row.reception.evidence.carriers.values()) for row in rows])

    assert carriers(True) < carriers(False) / 10


def test_intervals_cover_the_true_sinr_of_the_applied_gains(run, model_db):
    run(100, seed=2, sim={"radios": "ideal"})
    covered = []
    for record in open_run(run.folder).rounds():
        truth = record.truth.channels
        # A relay scales by its measured noise floor, so its error there is part of its gain.
        relays = [record.calibration[f"relay{m + 1}"] for m in range(5)]
        errors = [10 ** ((NOISE_DBFS + r.rx_gain_db - r.noise_dbfs) / 20) for r in relays]
        for each in record.measurements:
            true_db = model_db(truth.F, truth.g, record.powers, each.gains * errors)
            covered.append(each.reception.ci95_db[0] <= true_db <= each.reception.ci95_db[1])
    print(f"\ncovered: {np.mean(covered):.1%} of {len(covered)}")
    assert 0.90 <= np.mean(covered) <= 0.99


def test_bit_errors_follow_qpsk_theory_without_an_interferer(run):
    result = run(
        100,
        algorithms=["consensus", "max-sinr"],
        network={"sources": 1, "relays": 2, "snr_db": -2},
        sim={"radios": "ideal"},
    )
    theory = erfc(np.sqrt(10 ** (result.ideal_sinr_db / 10) / 2)) / 2
    for low, high in ((1e-4, 1e-2), (1e-2, 0.1), (0.1, 0.4)):
        band = (low < theory) & (theory <= high) & np.isfinite(result.ber)
        ratio = result.ber[band].sum() / theory[band].sum()
        print(f"\nBER {low} to {high}: {ratio:.3f} of theory, over {band.sum()} bursts")
        assert band.sum() >= 10
        assert ratio == pytest.approx(1, abs=0.1)


def test_a_sweep_of_snr_follows_the_ideal_curves(run):
    result = run(100, sweep={"snr_db": [0, 5, 10, 15, 20]})
    for snr_db in (0, 5, 10, 15, 20):
        gaps_db = (result.measured_sinr_db - result.ideal_sinr_db)[result.point["snr_db"] == snr_db]
        means_db, valid = np.nanmean(gaps_db, axis=0), np.isfinite(gaps_db).mean()
        print(f"\nSNR {snr_db} dB: {means_db.round(2)} dB, {valid:.1%} valid")
        assert valid >= 0.98
        assert np.abs(means_db).max() <= 0.5
    assert "sweep" in relaybeam.report(run.folder).read_text().lower()
