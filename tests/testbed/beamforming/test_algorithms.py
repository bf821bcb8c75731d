import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.errors import InputError
from testbed.beamforming.algorithms import BUILT_IN, AlgorithmError, check, solve
from testbed.beamforming.model import (
    Network,
    from_db,
    relay_powers,
    sinr,
    sinr_db,
    source_powers,
    total_power,
)
from testbed.beamforming.options import Consensus, Options, Selection

QUICK = Options(consensus=Consensus(iterations=20))
NETWORKS = {
    "relays": st.integers(1, 9),
    "draw": st.integers(0, 10**6),
    "snr_db": st.floats(-20, 40),
    "inr_db": st.floats(-20, 40),
    "sources": st.integers(1, 5),
    "limited": st.booleans(),
}
SOME_DEAD = st.fixed_dictionaries({**NETWORKS, "dead": st.sampled_from([0, 0.3])})


def test_all_reference_cases_match(shared):
    cases = json.loads((shared / "reference" / "cases.json").read_text())
    assert len(cases) == 24
    for case in cases:
        F, g = (np.array(case[key]) @ [1, 1j] for key in "Fg")
        powers = source_powers(case["snr_db"], case["inr_db"], F.shape[1])
        network = Network(F, g, powers, from_db(case["total_power_dbw"]))
        for name, expected in case["expected"].items():
            solution = solve(name, network)
            assert list(solution.selected) == expected["selected"]
            np.testing.assert_allclose(solution.gains, np.array(expected["gains"]) @ [1, 1j], 1e-6)
            assert sinr_db(network, solution.gains) == pytest.approx(expected["sinr_db"], abs=1e-6)
            assert total_power(network, solution.gains) == pytest.approx(expected["power"])


@settings(max_examples=150)
@given(SOME_DEAD)
def test_power_never_exceeds_the_budget_or_a_limit(drawn, case):
    network = drawn(**case)
    for name in BUILT_IN:
        solution = solve(name, network, QUICK)
        powers = relay_powers(network, solution.gains)
        assert powers.sum() <= network.budget
        assert network.limits is None or (powers <= network.limits).all()
        assert set(np.flatnonzero(powers)) <= set(solution.selected)
        assert not solution.gains[network.g == 0].any()


@settings(max_examples=200)
@given(SOME_DEAD)
def test_the_bound_beats_exhaustive_which_beats_greedy_which_beats_consensus(drawn, case):
    network = drawn(**case)
    ratio = {name: sinr(network, solve(name, network, QUICK).gains) for name in BUILT_IN}
    pairs = [("max-sinr", name) for name in BUILT_IN] + [("exhaustive", "random-subset")]
    for greedy in ("lmmsec-g", "smmsec-g"):
        pairs += [("exhaustive", greedy), (greedy, "consensus")]
    for better, worse in pairs:
        assert ratio[better] >= ratio[worse] * (1 - 1e-9), (better, worse)


@given(st.fixed_dictionaries(NETWORKS))
def test_renumbering_the_relays_renumbers_the_result(drawn, case):
    network = drawn(**case)
    order = np.random.default_rng(case["draw"]).permutation(case["relays"])
    # The printed iteration depends on who is whose neighbour, unless everyone is.
    options = Options(consensus=Consensus(topology="complete", iterations=20))
    for name in set(BUILT_IN) - {"random-subset"}:
        before, after = (solve(name, n, options) for n in (network, network.part(order)))
        assert sorted(order[list(after.selected)]) == list(before.selected)
        np.testing.assert_allclose(after.gains, before.gains[order], rtol=1e-6)


@pytest.mark.parametrize("name", BUILT_IN)
def test_relays_that_are_not_available_keep_their_place_and_get_no_gain(drawn, name):
    network, available = drawn(6, limited=True), [1, 2, 5]
    solution = solve(name, network, QUICK, available=available)
    alone = solve(name, network.part(available), QUICK)
    assert solution.selected == tuple(available[m] for m in alone.selected)
    assert list(solution.gains[available]) == list(alone.gains)
    assert not solution.gains[[0, 3, 4]].any()


@pytest.mark.parametrize("limits", [None, np.full(3, 0.1)])
@pytest.mark.parametrize("name", BUILT_IN)
def test_channels_of_all_zeros_give_zero_gains(name, limits):
    F, g = np.zeros((3, 2), dtype=complex), np.zeros(3, dtype=complex)
    assert not solve(name, Network(F, g, np.ones(2), 1.0, limits), QUICK).gains.any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.nan, 1e200])
@pytest.mark.parametrize("name", BUILT_IN)
def test_channels_that_overflow_give_an_error_and_no_gains(drawn, name, value):
    network = drawn(3)
    network.F[1, 0] = value
    with pytest.raises(AlgorithmError):
        solve(name, network, QUICK)


@pytest.mark.parametrize(
    ("name", "selection", "available", "message"),
    [
        ("consensus", Selection(), [], "no relay is available"),
        ("smmsec-g", Selection(min_relays=3), [0, 4], "min_relays is 3"),
        ("exhaustive", Selection(fixed_relays=3), [0, 4], "fixed_relays is 3"),
    ],
)
def test_too_few_available_relays_fail_the_algorithm(drawn, name, selection, available, message):
    with pytest.raises(AlgorithmError, match=message):
        solve(name, drawn(5), Options(selection=selection), available=available)


@pytest.mark.parametrize(
    ("names", "relays", "options", "message"),
    [
        ([], 5, Options(), "No algorithm"),
        (["smsec-g"], 5, Options(), "Did you mean 'smmsec-g'"),
        (["consensus", "consensus"], 5, Options(), "twice"),
        (["exhaustive"], 41, Options(), "up to 40 relays. Use smmsec-g, lmmsec-g or max-sinr"),
        (["exhaustive"], 128, Options(selection=Selection(fixed_relays=4)), "10,668,000 subsets"),
        (["smmsec-g"], 5, Options(selection=Selection(min_relays=6)), "min_relays is 6"),
        (["exhaustive"], 5, Options(selection=Selection(fixed_relays=6)), "fixed_relays is 6"),
        (["exhaustive"], 5, Options(selection=Selection(min_relays=3, fixed_relays=2)), "below"),
        (["consensus"], 3, Options(consensus=Consensus(edges=((0, 1),))), "disconnected"),
    ],
)
def test_what_cannot_work_is_refused_at_once(names, relays, options, message):
    with pytest.raises(InputError, match=message):
        check(names, relays, options)
