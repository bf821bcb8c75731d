from collections import Counter

import numpy as np
import pytest
from msgspec.structs import replace

from testbed.analysis.burst_model import clipping_distortion
from testbed.analysis.gap_breakdown import GapAnalyser, _significant_part
from testbed.runs.records import Failure
from tests.testbed.runs.modelled import gaussian, modelled_round, scenario_for, strongest, turn


def accounts_of(rounds):
    accountant = GapAnalyser(scenario_for(rounds), rounds)
    return [[each.breakdown for each in accountant.analyse(record)] for record in rounds]


def modelled(count, **how):
    return [modelled_round(index, **how) for index in range(count)]


def causes(accounts):
    return Counter((a.cause, a.node) for row in accounts for a in row if a and a.cause)


def named(accounts):
    return Counter(tuple(drift.name for drift in row[0].drifted) for row in accounts)


@pytest.mark.parametrize("wander_deg", [0, 2, 6])
def test_wander_alone_raises_hardly_any_alarm(wander_deg):
    accounts = accounts_of(modelled(150, wander_deg=wander_deg))
    assert causes(accounts).total() <= 0.015 * 450
    assert named(accounts)[()] >= 149


@pytest.mark.parametrize(("gap_db", "cause"), [(-0.6, None), (-4, "unexplained")])
def test_a_loss_that_is_smaller_than_phase_noise_causes_has_no_cause(gap_db, cause):
    parts = {"drift": 0.0, "estimation": -1e-5, "clipping": 1e-5, "unexplained": gap_db}
    assert _significant_part(parts, np.linspace(-2, -0.8, 512)) == cause


@pytest.mark.parametrize(("relays", "rounds"), [(5, 1), (5, 3), (3, 3), (2, 3), (1, 3)])
def test_short_runs_do_not_mistake_wander_for_drift(relays, rounds):
    found = Counter()
    for seed in range(30):
        found += named(accounts_of(modelled(rounds, seed=seed, relays=relays, wander_deg=6)))
    assert found[()] >= 30 * rounds - 1


def test_the_parts_add_up_to_the_gap():
    rounds = modelled(20, wander_deg=6, steps={2: turn(70)}, extra_noise=0.5, path_variance=1)
    for record, accounts in zip(rounds, accounts_of(rounds), strict=True):
        for measurement, a in zip(record.measurements, accounts, strict=True):
            gap_db = measurement.reception.sinr_db - measurement.predicted_sinr_db
            total = a.drift_db + a.estimation_db + a.clipping_db + a.unexplained_db
            assert total == pytest.approx(gap_db) == a.gap_db


def test_the_account_never_looks_at_the_truth():
    rounds = modelled(10, wander_deg=2, steps={1: turn(90)})
    blind = [
        replace(
            record,
            truth=None,
            measurements=tuple(replace(m, ideal_sinr_db=None) for m in record.measurements),
        )
        for record in rounds
    ]
    assert accounts_of(blind) == accounts_of(rounds)


@pytest.mark.parametrize("degrees", [40, -90, 180])
def test_the_strongest_relay_turning_does_not_pull_the_others(degrees):
    rounds = modelled(30, steps={"strongest": turn(degrees)})
    accounts = accounts_of(rounds)
    for record, row in zip(rounds, accounts, strict=True):
        (drift,) = row[0].drifted
        assert drift.relay == strongest(record.truth.channels.F, record.truth.channels.g)
        assert turn(drift.phase_deg) == pytest.approx(turn(degrees), abs=0.03)
    # What is left is the measurement's own 0.1 dB.
    assert np.median([abs(a.gap_db - a.drift_db) for row in accounts for a in row]) < 0.12
    assert {cause for cause, _ in causes(accounts)} == {"drift"}


@pytest.mark.parametrize(
    ("wander_deg", "degrees", "rounds", "relays", "least"),
    [(2, 90, 3, 5, 3), (6, 90, 4, 5, 4), (6, 60, 20, 5, 19), (6, 30, 50, 5, 35), (6, 90, 10, 3, 9)],
)
def test_a_step_in_every_round_is_not_taken_for_wander(wander_deg, degrees, rounds, relays, least):
    steps = {1: turn(degrees)}
    accounts = accounts_of(modelled(rounds, wander_deg=wander_deg, relays=relays, steps=steps))
    assert named(accounts)[("relay2",)] >= least
    assert causes(accounts).most_common(1)[0][0] == ("drift", "relay2")


def test_a_step_is_named_in_its_own_rounds_only():
    rounds = [
        modelled_round(index, wander_deg=6, steps={3: turn(80)} if index % 4 == 0 else None)
        for index in range(40)
    ]
    for index, row in enumerate(accounts_of(rounds)):
        assert [drift.name for drift in row[0].drifted] == ["relay4"] * (index % 4 == 0)


def test_two_of_five_relays_are_both_named():
    accounts = accounts_of(modelled(20, wander_deg=2, steps={1: turn(90), 3: turn(90)}))
    assert named(accounts) == {("relay2", "relay4"): 20}


def test_with_two_relays_the_account_says_that_it_cannot_tell_which():
    accounts = accounts_of(modelled(12, relays=2, wander_deg=2, steps={1: turn(90)}))
    assert set(causes(accounts)) == {("drift", "relay1 or relay2")}


@pytest.mark.parametrize("relays", [2, 5])
def test_a_change_of_size_is_drift_too(relays):
    accounts = accounts_of(modelled(10, relays=relays, wander_deg=2, steps={1: 0.5}))
    for row in accounts:
        (drift,) = row[0].drifted
        assert (drift.name, drift.or_names) == ("relay2", ())
        assert drift.gain_db == pytest.approx(-6.02, abs=0.3)


def test_a_relay_that_fell_silent_is_named():
    assert named(accounts_of(modelled(10, wander_deg=2, steps={1: 0}))) == {("relay2",): 10}


def test_a_change_in_one_sources_level_blames_no_relay():
    rounds = [
        replace(record, recheck=replace(record.recheck, F=record.recheck.F * [1, 3, 1]))
        for record in modelled(20, wander_deg=2)
    ]
    assert named(accounts_of(rounds)) == {(): 20}


def test_a_relay_that_took_no_part_is_not_named():
    def without_relay3(estimate):
        keep = np.array([1, 1, 0, 1, 1])
        variance = estimate.path_variance * keep[:, None]
        return replace(estimate, g=estimate.g * keep, path_variance=variance)

    rounds = [replace(r, recheck=without_relay3(r.recheck)) for r in modelled(10, wander_deg=2)]
    assert named(accounts_of(rounds)) == {(): 10}


def test_a_noisy_sounding_is_estimation_error():
    found = causes(accounts_of(modelled(60, wander_deg=2, path_variance=10)))
    assert found["estimation", None] >= max(90, 0.93 * found.total())


def test_a_loss_that_nothing_shows_stays_unexplained():
    accounts = accounts_of(modelled(30, wander_deg=2, extra_noise=3))
    assert causes(accounts) == {("unexplained", None): 90}
    assert np.mean([a.unexplained_db for row in accounts for a in row]) == pytest.approx(
        -6.02, abs=0.2
    )


def test_without_a_second_sounding_a_step_is_not_guessed():
    rounds = [replace(record, recheck=None) for record in modelled(20, steps={1: turn(120)})]
    accounts = accounts_of(rounds)
    assert set(causes(accounts)) == {("unexplained", None)}
    assert not any(a.rechecked for row in accounts for a in row)


def test_a_clipped_burst_is_clipping_and_other_failures_have_no_account():
    fail = {
        "consensus": Failure(kind="clipped", node="relay4", reason="Clipped."),
        "smmsec-g": Failure(kind="late", node="relay1", reason="Late."),
    }
    ((clipped, late, valid),) = accounts_of([modelled_round(0, fail=fail)])
    assert (clipped.cause, clipped.node, clipped.gap_db) == ("clipping", "relay4", None)
    assert late is None
    assert valid.clipping_db == 0


def test_slight_clipping_costs_what_a_clipped_gaussian_signal_loses():
    samples = gaussian(np.random.default_rng(1), 2_000_000).view(float).reshape(-1, 2)
    cut = np.clip(samples, -2.2, 2.2)
    fraction = np.mean((cut != samples).any(axis=1))
    lost = np.sum((cut - samples) ** 2) / np.sum(samples**2)
    assert clipping_distortion(fraction) == pytest.approx(lost, rel=0.05)

    record = modelled_round(0)
    best = replace(record.measurements[2], clipped={"destination": fraction})
    ((account,),) = accounts_of([replace(record, measurements=(best,))])
    expected_db = -10 * np.log10(1 + lost * (1 + 10 ** (best.predicted_sinr_db / 10)))
    assert account.clipping_db == pytest.approx(expected_db, rel=0.06)
