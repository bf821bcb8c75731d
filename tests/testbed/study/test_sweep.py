import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.references import PlainLoop
from sim_backend.propagation import Propagation, draw_channels
from testbed.beamforming.algorithms import DEFAULT, solve
from testbed.beamforming.model import Network, from_db, load, sinr_db, source_powers
from testbed.study.plan import RELAYS_STUDY, SNR_STUDY
from testbed.study.sweep import sweep
from testbed.study.workers import Batches, Workers

# Mean SINR in dB from an independent implementation, by (relays, SNR, INR), in DEFAULT's order.
EXPECTED = {
    (5, 0, 10): (-9.5, -9.5, -9.5, -9.5, 2.3),
    (5, 10, 10): (3.9, 4.4, 5.1, 5.1, 9.4),
    (5, 20, 10): (9.2, 10.0, 11.1, 11.2, 13.9),
    (3, 0, 0): (-3.7, -3.7, -3.7, -3.7, 3.2),
    (7, 0, 0): (3.4, 3.5, 3.7, 3.7, 10.6),
}


def test_4000_draws_are_within_0_4_db_of_an_independent_implementation():
    rows = sweep(replace(SNR_STUDY, snr_db=(0, 10, 20), draws=4000)).rows
    rows += sweep(replace(RELAYS_STUDY, relays=(3, 7), draws=4000)).rows
    assert len(rows) == 25
    for row in rows:
        expected = EXPECTED[row.relays, row.snr_db, row.inr_db][DEFAULT.index(row.algorithm)]
        assert row.sinr_db == pytest.approx(expected, abs=0.4), row


def test_means_and_intervals_are_those_of_the_draws():
    study = replace(RELAYS_STUDY, relays=(3, 6), snr_db=(15,), algorithms=("smmsec-g",), draws=40)
    row, bound, *_ = sweep(study, Workers(1)).rows
    levels_db, used = [], []
    for draw in range(40):
        channels = draw_channels(Propagation(), 3, 3, 1, draw)
        loop = PlainLoop(Network(*channels, source_powers(15, 0, 3), from_db(1)))
        levels_db.append(sinr_db(loop.network, loop.gains(loop.greedy("smmsec-g"))))
        used.append(len(loop.greedy("smmsec-g")))
    interval = stats.ttest_1samp(levels_db, 0).confidence_interval()
    assert (row.sinr_db - row.ci95_db, row.sinr_db + row.ci95_db) == pytest.approx(interval)
    assert row.relays_used == pytest.approx(np.mean(used))
    assert bound.algorithm == "max-sinr"


def test_a_row_does_not_depend_on_the_other_algorithms_or_points():
    few = replace(RELAYS_STUDY, relays=(4,), algorithms=("random-subset",), draws=10)
    many = replace(few, relays=(2, 4, 6), algorithms=(*DEFAULT, "random-subset"))
    alone = sweep(few).rows[0]
    (among,) = (
        row for row in sweep(many).rows if (row.relays, row.algorithm) == (4, "random-subset")
    )
    assert (among.sinr_db, among.ber) == pytest.approx((alone.sinr_db, alone.ber), rel=1e-12)


def test_one_draw_has_no_interval():
    assert {row.ci95_db for row in sweep(replace(SNR_STUDY, draws=1)).rows} == {None}


def test_one_relay_in_rayleigh_fading_has_the_outage_and_rate_of_theory():
    # With a huge budget the second hop is clean, so the SNR is exponential with a mean of 10.
    study = replace(
        SNR_STUDY,
        relays=(1,),
        sources=1,
        snr_db=(0,),
        total_power_dbw=80,
        propagation=Propagation(shadowing_db=0),
        algorithms=("max-sinr",),
        outage_db=3,
        draws=5000,
    )
    (row,) = sweep(study).rows
    assert row.outage_low < 1 - np.exp(-from_db(3) / 10) < row.outage_high
    exact = stats.binomtest(round(row.outage * 5000), 5000).proportion_ci()
    assert (row.outage_low, row.outage_high) == pytest.approx(exact)
    rate = stats.expon(scale=10).expect(lambda snr: np.log2(1 + snr) / 2)
    assert row.rate_bit_per_s_hz == pytest.approx(rate, abs=row.rate_ci95)
    assert row.rate_ci95 < 0.02


def test_no_outage_in_n_draws_still_allows_one_of_about_3_7_in_n():
    row = sweep(replace(SNR_STUDY, snr_db=(20,), outage_db=-100, draws=100)).rows[0]
    assert (row.outage, row.outage_low) == (0, 0)
    assert row.outage_high == pytest.approx(1 - 0.025 ** (1 / 100))


def test_channel_errors_have_the_stated_power_and_the_stated_variance():
    true, known = next(replace(SNR_STUDY, csi_error_db=-10).draw(range(3000)))
    for link in "Fg":
        relative = getattr(known, link) / getattr(true, link) - 1
        assert np.mean(np.abs(relative) ** 2) == pytest.approx(0.1, rel=0.03)
        assert abs(np.mean(relative**2)) < 0.005
    paths = [networks.g[..., None] * networks.F for networks in (true, known)]
    errors = np.abs(paths[1] / paths[0] - 1) ** 2
    assert np.mean(known.path_variance / np.abs(paths[0]) ** 2) == pytest.approx(
        errors.mean(), rel=0.03
    )
    assert true.path_variance is None


def test_gains_from_estimates_are_judged_on_the_truth_and_held_to_its_budget():
    study = replace(SNR_STUDY, snr_db=(10,), algorithms=("max-sinr",), csi_error_db=-5, draws=30)
    (true, known), levels_db, loads = next(study.draw(range(30))), [], []
    for draw in range(30):
        gains = solve("max-sinr", known.network(draw)).gains
        loads.append(load(true.network(draw), gains))
        levels_db.append(sinr_db(true.network(draw), gains / max(loads[-1], 1) ** 0.5))
    assert min(loads) < 0.9 and max(loads) > 1.1
    (row,), (exact,) = sweep(study).rows, sweep(replace(study, csi_error_db=None)).rows
    assert row.sinr_db == pytest.approx(np.mean(levels_db))
    assert row.bound_sinr_db == exact.sinr_db > row.sinr_db + 3


def test_with_errors_of_minus_10_db_the_robust_method_wins_by_more_than_the_intervals():
    study = replace(
        SNR_STUDY, snr_db=(10,), algorithms=("robust-max-sinr",), csi_error_db=-10, draws=20_000
    )
    robust, plain = sweep(study, Workers(1)).rows
    assert robust.sinr_db - robust.ci95_db > plain.sinr_db + plain.ci95_db
    assert robust.over_max_sinr_db == pytest.approx(robust.sinr_db - plain.sinr_db)
    assert robust.over_max_sinr_ci95_db < robust.ci95_db / 3


def test_a_row_holds_the_last_step_and_one_bit_ignores_channel_errors():
    study = replace(SNR_STUDY, snr_db=(10,), algorithms=("one-bit",), steps=40, draws=100)
    (row, _), learning = sweep(study)
    assert [(step.algorithm, step.step) for step in learning] == [("one-bit", n) for n in range(40)]
    assert row.sinr_db == learning[-1].sinr_db > learning[0].sinr_db + 5
    assert sweep(replace(study, csi_error_db=0)).learning == learning


def test_memory_does_not_grow_with_the_batches():
    peaks = []
    for draws in (1000, 100_000):
        tracemalloc.start()
        Workers(1).run(np.array, Batches(draws, 25), lambda result: None)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 10_000
