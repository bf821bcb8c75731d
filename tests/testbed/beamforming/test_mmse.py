import numpy as np
import pytest

from benchmarks.references import cvxpy_mmse
from testbed.beamforming.algorithms import solve
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Network, relay_powers, total_power


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("snr_db", [0, 10, 25])
@pytest.mark.parametrize("relays", [1, 5, 64])
def test_weights_match_cvxpy(drawn, relays, snr_db, limited):
    for draw in range(3):
        network = drawn(relays, draw, snr_db=snr_db, limited=limited)
        gains = solve("consensus", network).gains
        assert np.linalg.norm(gains - cvxpy_mmse(network)) < 1e-3 * np.linalg.norm(gains)


def test_power_that_a_capped_relay_cannot_use_goes_to_the_others():
    twins = np.ones((2, 1), dtype=complex), np.ones(2, dtype=complex), np.array([100.0]), 1.0
    network = Network(*twins, limits=np.array([0.1, 5.0]))
    # Clipping the unlimited answer would give 0.1 and 0.5.
    assert relay_powers(network, solve("consensus", network).gains) == pytest.approx([0.1, 0.9])


def test_a_budget_that_is_not_needed_is_not_spent():
    network = Network(np.array([[1j]]), np.array([2.0 + 0j]), np.array([1.0]), 10.0)
    # c² = 1/2, and λ = 0 gives |w|² = c² / |g|².
    assert total_power(network, solve("consensus", network).gains) == pytest.approx(1 / 8)


@pytest.mark.parametrize("limited", [False, True])
def test_each_subset_of_a_batch_is_solved_as_a_network_of_its_own(drawn, limited):
    network = drawn(7, snr_db=15, limited=limited)
    subsets = np.random.default_rng(0).random((7, 40)) < 0.7
    for subset, amplitudes in zip(subsets.T, Mmse(network).amplitudes(subsets).T, strict=True):
        alone = solve("consensus", network, available=np.flatnonzero(subset).tolist())
        assert amplitudes**2 == pytest.approx(relay_powers(network, alone.gains), rel=1e-9)


@pytest.mark.parametrize("pass_messages", [False, True])
def test_links_of_wildly_different_strength_still_meet_the_budget(drawn, pass_messages):
    base = drawn(40, snr_db=20)
    network = Network(base.F, base.g * np.logspace(0, -200, 40), base.powers, base.budget)
    gains = solve("consensus", network, pass_messages=pass_messages).gains
    assert total_power(network, gains) == pytest.approx(network.budget, rel=1e-9)
