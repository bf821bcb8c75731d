"""Motion against oscillators, on modelled changes that the simulator does not make."""

import numpy as np
import pytest

from testbed.analysis.diagnoses import diagnose
from testbed.analysis.summary import analyse
from testbed.report.terminal import print_summary
from tests.testbed.analysis.tracked import tracked_round
from tests.testbed.runs.modelled import scenario_for, stored, turn


def rounds_with(count=8, **how):
    return [tracked_round(index, **how) for index in range(count)]


def named(**how):
    rounds = rounds_with(**how)
    return {each.cause: each.node for each in diagnose(scenario_for(rounds), rounds)}


@pytest.mark.parametrize(
    ("how", "expected"),
    [
        ({}, {}),
        ({"jitter_deg": 0}, {}),
        ({"change": "fading", "size": 0.1}, {}),
        ({"change": "links", "size": 2}, {"motion": None}),
        ({"change": "links", "size": 10}, {"motion": None}),
        ({"change": "relays", "size": 3, "sources": 1}, {"motion": None}),
        ({"change": "fading", "size": 2, "jitter_deg": 0}, {"motion": None}),
        ({"change": "fading", "size": 10}, {"motion": None}),
        ({"change": "fading", "size": 3, "only": 2}, {"motion": "relay3"}),
        ({"jitter_deg": 15}, {"oscillator": None}),
        ({"jitter_deg": 40}, {"oscillator": None}),
        ({"jitter_deg": 35, "only": 1}, {"oscillator": "relay2"}),
        ({"change": "drift", "size": 150, "only": 0}, {"oscillator": "relay1"}),
        ({"step": (1, 1j)}, {"oscillator": "relay2"}),
        ({"change": "links", "size": 2, "jitter_deg": 15}, {"motion": None, "oscillator": None}),
        ({"path_variance": 10}, {"estimation": None}),
    ],
)
def test_each_kind_of_change_gets_its_own_cause(how, expected):
    assert named(**how) == expected


def test_motion_is_drift_and_blames_no_oscillator(tmp_path, capsys):
    run = stored(tmp_path / "run", rounds_with(change="links", size=1.5, jitter_deg=0))
    rows, summary = analyse(run)
    accounts = [row.account for row in rows]
    for a in accounts:
        parts = a.drift_db + a.estimation_db + a.clipping_db + a.unexplained_db
        assert parts == pytest.approx(a.gap_db)
        assert abs(a.gap_db) >= 0.5 or (a.cause, a.diagnosis) == (None, None)
    large = [a for a in accounts if abs(a.gap_db) > 1.5]
    assert {(a.cause, a.diagnosis) for a in large} == {("drift", "motion")}
    assert np.median([abs(1 - a.drift_db / a.gap_db) for a in large]) < 0.15
    assert summary.wander_deg < 1
    print_summary(run)
    assert "reference" not in capsys.readouterr().out


def test_a_small_mean_gap_has_no_cause_and_a_large_one_has(tmp_path):
    rounds = rounds_with(12, change="links", size=4, algorithms=("equal-power", "max-sinr"))
    for result in analyse(stored(tmp_path / "run", rounds))[1].results:
        account, gap_db = result.account, result.measured_minus_predicted.mean_db
        expected = ("drift", "motion") if abs(gap_db) >= 0.5 else (None, None)
        assert (account.cause, account.diagnosis) == expected
    assert gap_db < -2


def test_a_step_is_charged_only_to_the_burst_that_it_preceded(tmp_path):
    how = {"step": (1, turn(90)), "algorithms": ("max-sinr", "consensus")}
    rows, _ = analyse(stored(tmp_path / "run", rounds_with(**how)))
    assert [[d.name for d in row.account.drifted] for row in rows] == [["relay2"], []] * 8


def test_points_with_other_settings_are_judged_apart(tmp_path):
    rounds = [
        tracked_round(index, point={"sim.wander_deg": degrees}, jitter_deg=degrees)
        for index, degrees in enumerate([1] * 12 + [20] * 6)
    ]
    _, summary = analyse(stored(tmp_path / "run", rounds))
    assert [(d.cause, d.point) for d in summary.diagnoses] == [("oscillator", rounds[-1].point)]
    assert summary.wander_deg == pytest.approx(20, rel=0.25)
    assert not summary.drifts
