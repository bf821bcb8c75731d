from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.references import PlainLoop
from sim_backend.propagation import Propagation, draw_channels
from testbed.beamforming.algorithms import DEFAULT
from testbed.beamforming.model import Network, from_db, sinr_db, source_powers
from testbed.study.plan import RELAYS_STUDY, SNR_STUDY
from testbed.study.sweep import sweep
from testbed.study.workers import Workers

# Mean SINR in dB from an independent implementation, by (relays, SNR, INR), in DEFAULT's order.
EXPECTED = {
    (5, 0, 10): (-9.5, -9.5, -9.5, -9.5, 2.3),
    (5, 10, 10): (3.9, 4.4, 5.1, 5.1, 9.4),
    (5, 20, 10): (9.2, 10.0, 11.1, 11.2, 13.9),
    (3, 0, 0): (-3.7, -3.7, -3.7, -3.7, 3.2),
    (7, 0, 0): (3.4, 3.5, 3.7, 3.7, 10.6),
}


@pytest.mark.slow
def test_4000_draws_are_within_0_4_db_of_an_independent_implementation():
    rows = sweep(replace(SNR_STUDY, snr_db=(0, 10, 20), draws=4000))
    rows += sweep(replace(RELAYS_STUDY, relays=(3, 7), draws=4000))
    assert len(rows) == 25
    for row in rows:
        expected = EXPECTED[row.relays, row.snr_db, row.inr_db][DEFAULT.index(row.algorithm)]
        assert row.sinr_db == pytest.approx(expected, abs=0.4), row


def test_means_and_intervals_are_those_of_the_draws():
    study = replace(RELAYS_STUDY, relays=(3, 6), snr_db=(15,), algorithms=("smmsec-g",), draws=40)
    row, bound, *_ = sweep(study, Workers(1))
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
    alone = sweep(few)[0]
    (among,) = (row for row in sweep(many) if (row.relays, row.algorithm) == (4, "random-subset"))
    assert (among.sinr_db, among.ber) == pytest.approx((alone.sinr_db, alone.ber), rel=1e-12)


def test_one_draw_has_no_interval():
    assert {row.ci95_db for row in sweep(replace(SNR_STUDY, draws=1))} == {None}
