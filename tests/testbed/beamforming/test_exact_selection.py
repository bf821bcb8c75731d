from dataclasses import replace

import numpy as np
import pytest

from testbed.beamforming import exact_selection
from testbed.beamforming.algorithms import AlgorithmError, solve
from testbed.beamforming.exact_selection import BranchAndBound
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Network, from_db, sinr
from testbed.beamforming.options import Selection
from testbed.beamforming.selection import best_by_enumeration


@pytest.mark.parametrize(
    "settings",
    [
        Selection(),
        Selection(min_relays=7),
        Selection(fixed_relays=5),
        Selection(criterion="relay-sum"),
        Selection(criterion="relay-sum", min_relays=5),
    ],
    ids=str,
)
def test_the_search_equals_enumeration_at_any_levels(drawn, monkeypatch, settings):
    # Small blocks make it bound from the first relays on, and so drop the most.
    monkeypatch.setattr(exact_selection, "_BLOCK", 16)
    random, branches = np.random.default_rng(0), 0
    for draw in range(60):
        snr_db, inr_db, budget_db = random.uniform(-15, 35, 3)
        network = drawn(
            12,
            draw,
            snr_db=snr_db,
            inr_db=inr_db,
            sources=random.integers(1, 6),
            limited=draw % 3 == 0,
            dead=0.15 * (draw % 4 == 0),
        )
        mmse = Mmse(replace(network, budget=from_db(budget_db - 10)))
        search = BranchAndBound(mmse, settings)
        assert list(search.search()) == list(best_by_enumeration(mmse, settings)), draw
        branches += search.branches
    assert branches / 60 < 2**12 / 4


@pytest.mark.parametrize("settings", [Selection(), Selection(fixed_relays=4)], ids=str)
def test_ties_between_equal_relays_go_as_in_enumeration(settings):
    F, g = np.ones((11, 2), dtype=complex), np.ones(11, dtype=complex)
    F[::3, 1], g[4] = -1, 0
    mmse = Mmse(Network(F, g, np.array([10.0, 100.0]), 1.0))
    found = BranchAndBound(mmse, settings).search()
    assert list(found) == list(best_by_enumeration(mmse, settings))


def test_of_30_relays_the_12_that_are_alive_are_searched_as_if_alone(drawn):
    network, alive = drawn(30, snr_db=20), np.arange(3, 27, 2)
    network.g[np.setdiff1d(range(30), alive)] = 0
    expected = solve("exhaustive", network, available=alive.tolist()).selected
    assert solve("exhaustive", network).selected == expected


def test_with_30_relays_it_beats_the_greedy_rule(drawn):
    ratios = [
        sinr(network, solve("exhaustive", network).gains)
        / sinr(network, solve("smmsec-g", network).gains)
        for network in (drawn(30, draw) for draw in range(5))
    ]
    assert min(ratios) > 1 - 1e-12 and max(ratios) > 1.02


def test_a_search_that_runs_out_of_branches_gives_no_answer(drawn, monkeypatch):
    monkeypatch.setattr(exact_selection, "MAX_BRANCHES", 500)
    with pytest.raises(AlgorithmError, match="no subset was proved the best"):
        solve("exhaustive", drawn(30))
