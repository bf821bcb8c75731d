import json

import pytest
from msgspec.structs import replace

from nodes.errors import InputError
from testbed.analysis.pairing import pair_runs
from testbed.runs.records import Failure
from testbed.scenario.schema import Scenario
from tests.testbed.runs.modelled import modelled_round, stored


def modelled(indices, **how):
    return [modelled_round(index, **how) for index in indices]


def lab(folder, indices):
    rounds = [replace(record, truth=None) for record in modelled(indices)]
    return stored(folder, rounds, nodes=Scenario().roster)


def test_a_small_difference_shows_through_the_channels_spread(tmp_path, cli):
    late = {"consensus": Failure(kind="late", node="relay1", reason="Late.")}
    stored(tmp_path / "a", modelled(range(10)))
    rounds = modelled(range(7), offset_db=-0.25) + modelled([7], fail=late, offset_db=-0.25)
    stored(tmp_path / "b", rounds, status="interrupted")
    document = json.loads(cli("compare", "a", "b", "--json").stdout)
    summary = document["summary"]
    assert (document["status"], summary["basis"]) == ("interrupted", "same-channels")
    assert (summary["paired_rounds"], summary["first_unpaired_rounds"]) == (8, 2)
    first = summary["results"][0]
    assert (first["valid"], first["first_failed"], first["second_failed"]) == (7, 0, 1)
    assert first["measured_difference"]["ci95_db"] == pytest.approx([-0.25, -0.25])
    row = document["rows"][0]
    assert row["second"]["measured_sinr_db"] == pytest.approx(row["measured_sinr_db"] - 0.25)
    text = cli("compare", "b", "a").stdout
    for phrase in ("+0.25 ± 0.00", "7/8", "1 in the first", "2 in the second", "Simulated"):
        assert phrase in text


def test_a_relay_that_only_one_run_lost_is_named_as_a_cause_of_the_difference(tmp_path, cli):
    rounds = modelled(range(4))
    stored(tmp_path / "a", rounds)
    stored(tmp_path / "b", [*rounds[:3], replace(rounds[3], available=(0, 1))])
    assert "In 1 round one run lacked a relay" in cli("compare", "a", "b").stdout
    assert "lacked" not in cli("compare", "b", "b").stdout


def test_replays_pair_by_round_index_with_their_original_and_each_other(tmp_path):
    original = lab(tmp_path / "lab", range(6))
    one = stored(tmp_path / "one", modelled([0, 2, 5]), replay_of=original.run_id)
    two = stored(tmp_path / "two", modelled([2, 3, 5], seed=9), replay_of=original.run_id)
    for runs, basis, indices in [
        ((original, one), "replay", [0, 2, 5]),
        ((two, original), "replay", [2, 3, 5]),
        ((one, two), "same-original", [2, 5]),
    ]:
        pairs, summary = pair_runs(*runs)
        assert summary.basis == basis
        assert [(p.first.round, p.second.round) for p in pairs[::3]] == [(i, i) for i in indices]


def test_an_algorithm_of_the_second_run_alone_meets_the_first_runs_first(tmp_path):
    first = stored(tmp_path / "a", modelled(range(4), algorithms=("consensus", "smmsec-g")))
    second = stored(tmp_path / "b", modelled(range(4), algorithms=("max-sinr", "smmsec-g")))
    bound, same = pair_runs(first, second)[1].results
    assert (bound.algorithm, bound.first_algorithm) == ("max-sinr", "consensus")
    assert bound.predicted_difference.mean_db > 0
    assert same.algorithm == same.first_algorithm == "smmsec-g"


def test_a_plain_run_pairs_with_the_matching_point_of_a_sweep(tmp_path):
    sweep = [
        replace(modelled_round(draw, point={"snr_db": snr_db}), index=3 * place + draw)
        for place, snr_db in enumerate((0.0, 10.0))
        for draw in range(3)
    ]
    pairs, _ = pair_runs(stored(tmp_path / "a", modelled(range(3))), stored(tmp_path / "b", sweep))
    assert [(pair.first.round, pair.second.round) for pair in pairs[::3]] == [
        (0, 3),
        (1, 4),
        (2, 5),
    ]
    assert pairs[0].point == {"snr_db": 10.0}


@pytest.mark.parametrize(
    ("other", "why"),
    [
        (lambda path: stored(path, modelled(range(3), seed=2), seed=2), "seed 1 against seed 2"),
        (lambda path: stored(path, modelled(range(3), relays=4)), "against 4 relays"),
        (lambda path: stored(path, modelled(range(3), point={"snr_db": 3.0})), "not the SNR"),
        (lambda path: stored(path, []), "no rounds"),
        (lambda path: lab(path, range(3)), "is a lab run"),
    ],
)
def test_runs_without_common_channels_are_refused_with_the_reason(tmp_path, other, why):
    with pytest.raises(InputError, match=f"cannot be paired.*{why}"):
        pair_runs(stored(tmp_path / "a", modelled(range(3))), other(tmp_path / "b"))
