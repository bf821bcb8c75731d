import collections

import numpy as np
import pytest

from benchmarks.references import PlainLoop
from testbed.beamforming.algorithms import solve
from testbed.beamforming.model import Network
from testbed.beamforming.options import Options, Selection


def _options(**settings):
    return Options(selection=Selection(**settings))


@pytest.mark.parametrize("least", [1, 4])
@pytest.mark.parametrize("criterion", ["destination", "relay-sum"])
@pytest.mark.parametrize("name", ["lmmsec-g", "smmsec-g", "exhaustive"])
def test_each_rule_chooses_as_a_plain_loop_does(drawn, name, criterion, least):
    for draw in range(24):
        # Small networks and large ones take different paths through `smmsec-g`.
        relays = (6, 8)[draw % 2]
        network = drawn(relays, draw, snr_db=draw % 3 * 10)
        loop, sizes = PlainLoop(network, criterion), range(least, relays + 1)
        plain = loop.exhaustive(sizes) if name == "exhaustive" else loop.greedy(name, least)
        solution = solve(name, network, _options(criterion=criterion, min_relays=least))
        assert solution.selected == plain
        assert solution.gains == pytest.approx(loop.gains(plain), rel=1e-6)


@pytest.mark.parametrize(("relays", "fixed"), [(13, None), (6, 1), (6, 6), (26, 3)])
def test_exhaustive_finds_the_best_across_batches_and_of_a_fixed_size(drawn, relays, fixed):
    network = drawn(relays, snr_db=20)
    expected = PlainLoop(network).exhaustive(fixed and [fixed])
    assert solve("exhaustive", network, _options(fixed_relays=fixed)).selected == expected


def test_the_printed_criterion_always_ends_at_one_relay(drawn):
    for draw in range(30):
        for name in ("lmmsec-g", "smmsec-g", "exhaustive"):
            assert len(solve(name, drawn(5, draw), _options(criterion="relay-sum")).selected) == 1


def test_a_step_that_changes_nothing_is_not_taken():
    F, g = np.ones((3, 1), dtype=complex), np.array([1, 0, 1], dtype=complex)
    network = Network(F, g, np.array([10.0]), 1.0)
    assert solve("smmsec-g", network).selected == (0, 1, 2)
    assert solve("lmmsec-g", network).selected == (0, 1, 2)
    assert solve("exhaustive", network).selected == (0, 2)


def test_random_subsets_follow_the_seed_and_favour_no_relay(drawn):
    network, options = drawn(4), _options(fixed_relays=2)
    first, again = (
        [solve("random-subset", network, options, seed=(1, n)).selected for n in range(600)]
        for _ in range(2)
    )
    counts = collections.Counter(first)
    assert first == again
    assert len(counts) == 6 and all(70 < count < 130 for count in counts.values())


def test_random_subsets_take_every_allowed_size(drawn):
    network, options = drawn(5), _options(min_relays=3)
    sizes = {len(solve("random-subset", network, options, seed=(n,)).selected) for n in range(50)}
    assert sizes == {3, 4, 5}
