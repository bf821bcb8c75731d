import numpy as np
import pytest

from testbed.beamforming.algorithms import solve
from testbed.beamforming.model import relay_powers, sinr


@pytest.mark.parametrize("limited", [False, True])
def test_the_best_single_relay_is_the_best_by_the_two_hop_formula(drawn, limited):
    for draw in range(10):
        network = drawn(6, draw, limited=limited)
        heard = np.abs(network.F) ** 2 * network.powers
        first = heard[:, 0] / (heard[:, 1:].sum(axis=1) + 1)
        second = np.abs(network.g) ** 2 * (network.limits if limited else network.budget)
        alone = first * second / (first + second + 1)
        solution = solve("best-single", network)
        assert solution.selected == (alone.argmax(),)
        assert sinr(network, solution.gains) == pytest.approx(alone.max())


@pytest.mark.parametrize("limited", [False, True])
def test_equal_power_shares_the_budget_and_aligns_the_wanted_paths(drawn, limited):
    network = drawn(5, limited=limited)
    gains = solve("equal-power", network).gains
    share = np.minimum(network.budget / 5, network.limits if limited else np.full(5, np.inf))
    assert relay_powers(network, gains) == pytest.approx(share)
    assert np.angle(network.g * gains * network.F[:, 0]) == pytest.approx(np.zeros(5), abs=1e-12)
