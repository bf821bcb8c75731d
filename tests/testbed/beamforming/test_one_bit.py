from dataclasses import replace

import numpy as np
import pytest

from testbed.beamforming.algorithms import Beamformer
from testbed.beamforming.model import Network, Outcome, relay_powers, sinr_db


def _equal_gains(seed):
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random((2, 4)))
    return Network(phases[0, :, None], phases[1], np.array([100.0]), 10.0)


def _climb(known, true, seed, hear=lambda step, level_db: level_db, beamformer=None):
    beamformer, sent = beamformer or Beamformer("one-bit"), []
    for step in range(60):
        sent.append(beamformer.solve(known, seed=(seed,), last_step=step == 59).gains)
        beamformer.feedback(Outcome(hear(step, sinr_db(true, sent[-1]))))
    return np.array(sent)


@pytest.mark.parametrize("rough", [False, True])
def test_four_equal_relays_climb_to_within_1_db_of_co_phased_in_60_steps(rough):
    # Each relay sends 2.5 with a power gain of 2.5 / 101, and the four amplitudes add up.
    co_phased_db = 10 * np.log10(100 * 16 * 2.5 / 101 / (4 * 2.5 / 101 + 1))
    random = np.random.default_rng(0)

    def hear(step, level_db):
        if not rough:
            return level_db
        return None if step % 10 == 0 else level_db + random.normal(0, 0.1)

    for seed in range(20):
        network = _equal_gains(seed)
        last = _climb(network, network, seed, hear)[-1]
        assert co_phased_db - 1 < sinr_db(network, last) <= co_phased_db
        assert relay_powers(network, last) == pytest.approx(np.full(4, 2.5))


def test_it_uses_no_phase_of_the_estimates_and_no_strength_of_the_second_hop():
    true, wrong = _equal_gains(1), _equal_gains(2)
    wrong = replace(wrong, g=wrong.g * [1, 2, 3, 4])
    np.testing.assert_allclose(_climb(wrong, true, 0), _climb(true, true, 0))


def test_a_new_seed_starts_a_new_search():
    first, second, used = _equal_gains(1), _equal_gains(2), Beamformer("one-bit")
    _climb(first, first, 1, beamformer=used)
    assert (_climb(second, second, 2, beamformer=used) == _climb(second, second, 2)).all()
