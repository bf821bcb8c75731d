from dataclasses import replace

import numpy as np
import pytest

from benchmarks.references import cvxpy_max_sinr
from sim_backend.propagation import Propagation, draw_channels
from testbed.beamforming.algorithms import solve
from testbed.beamforming.model import Network, from_db, load, sinr, source_powers


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize(("snr_db", "inr_db"), [(-20, 0), (10, 10), (40, 20)])
@pytest.mark.parametrize(("relays", "sources"), [(1, 3), (2, 4), (5, 1), (5, 3), (64, 3)])
def test_the_bound_matches_cvxpy(drawn, relays, sources, snr_db, inr_db, limited):
    network = drawn(
        relays,
        snr_db=snr_db,
        inr_db=inr_db,
        sources=sources,
        limited=limited,
        dead=0.1 * (relays > 5),
    )
    reference = cvxpy_max_sinr(network)
    reference /= np.sqrt(load(network, reference))
    ratio = sinr(network, solve("max-sinr", network).gains) / sinr(network, reference)
    assert 1 - 1e-9 < ratio < 1 + 1e-4


def test_one_relay_gives_the_two_hop_snr_of_amplify_and_forward():
    network = Network(np.array([[2j]]), np.array([3 + 0j]), np.array([5.0]), 2.0)
    first, second = 20, 18
    expected = first * second / (first + second + 1)
    assert sinr(network, solve("max-sinr", network).gains) == pytest.approx(expected)


def test_a_relay_that_hears_only_the_interferer_is_used_to_cancel_it():
    F = np.array([[1, 1], [0, 1]], dtype=complex)
    network = Network(F, np.ones(2, dtype=complex), np.array([1.0, 1e4]), 1e6)
    first, second = solve("max-sinr", network).gains
    assert second / first == pytest.approx(-1, abs=1e-3)


def test_the_limited_search_ends_at_any_level_that_a_scenario_allows():
    random = np.random.default_rng(0)
    for draw in range(300):
        relays, sources = random.choice([2, 8, 20, 64]), random.choice([1, 3, 8])
        snr_db, inr_db, budget_db = random.uniform(-100, 100, 3)
        network = Network(
            *draw_channels(Propagation(shadowing_db=12), relays, sources, 1, draw),
            source_powers(snr_db, inr_db, sources),
            from_db(budget_db),
            from_db(budget_db) / relays * 10 ** random.uniform(-3, 3, relays),
        )
        bound = sinr(network, solve("max-sinr", network).gains)
        for name in ("consensus", "best-single", "equal-power"):
            assert sinr(network, solve(name, network).gains) <= bound * (1 + 1e-8)


@pytest.mark.parametrize("limited", [False, True])
def test_the_robust_gains_are_the_best_against_the_mean_interference(drawn, limited):
    network = drawn(5, limited=limited)
    variance = np.random.default_rng(0).uniform(0, 20, (5, 3)) * np.abs(network.g[:, None]) ** 2
    reference = cvxpy_max_sinr(replace(network, path_variance=variance))
    gains = solve("robust-max-sinr", replace(network, path_variance=variance)).gains
    turn = np.exp(-1j * np.angle(np.vdot(reference, gains)))
    assert np.linalg.norm(gains * turn - reference) < 1e-3 * np.linalg.norm(reference)
    assert sinr(network, gains) < 0.99 * sinr(network, solve("max-sinr", network).gains)


def test_with_exact_channels_the_robust_gains_are_the_plain_ones(drawn):
    network = drawn(5)
    assert list(solve("robust-max-sinr", network).gains) == list(solve("max-sinr", network).gains)


def test_a_relay_whose_wanted_path_is_unknown_stays_off(drawn):
    variance = np.zeros((4, 3))
    variance[1, 0] = variance[:, 2] = np.inf
    gains = solve("robust-max-sinr", replace(drawn(4), path_variance=variance)).gains
    assert list(np.flatnonzero(gains)) == [0, 2, 3]
