import json

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import stats

from nodes.radio import RadioInfo, RadioSettings
from testbed.analysis.summary import summarise
from testbed.report.json_output import run_document
from testbed.report.terminal import print_summary
from testbed.runs.arrays import load_run
from testbed.runs.records import Failure
from testbed.runs.store import RunWriter, open_run
from testbed.scenario.schema import Node
from tests.testbed.runs.modelled import modelled_round, scenario_for, stored, turn

WEAK = Failure(kind="weak", node="destination", reason="No signal was found.")


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_means_are_of_db_values_with_students_interval(tmp_path):
    rounds = [modelled_round(index) for index in range(8)]
    result = summarise(stored(tmp_path / "run", rounds)).results[1]
    measured = np.array([record.measurements[1].reception.sinr_db for record in rounds])
    ideal = np.array([record.measurements[1].ideal_sinr_db for record in rounds])
    for mean, values in (
        (result.measured, measured),
        (result.measured_minus_ideal, measured - ideal),
    ):
        assert mean.mean_db == pytest.approx(values.mean())
        assert mean.ci95_db == pytest.approx(
            tuple(stats.ttest_1samp(values, 0).confidence_interval())
        )
    assert result.median_abs_measured_minus_ideal_db == np.median(abs(measured - ideal))


def test_when_the_weakest_fail_the_ideal_mean_keeps_them_and_the_bias_is_shown(tmp_path, capsys):
    ideal = np.array([modelled_round(index).measurements[0].ideal_sinr_db for index in range(20)])
    weak = ideal < np.median(ideal)
    rounds = [modelled_round(i, fail={"consensus": WEAK} if weak[i] else None) for i in range(20)]
    run = stored(tmp_path / "run", rounds)
    first, second, _ = summarise(run).results
    assert (first.valid, first.failed, first.biased_up, second.biased_up) == (10, 10, True, False)
    assert first.ideal.mean_db == pytest.approx(ideal.mean())
    assert first.outages == first.measured.outages == first.measured_minus_ideal.outages == 10
    assert first.predicted_with_failed.mean_db == pytest.approx(ideal.mean(), abs=0.05)
    print_summary(run)
    text = capsys.readouterr().out
    for phrase in ("10/20", "Biased upwards", "No signal was found.", "Nothing was on the air"):
        assert phrase in text


def test_the_gain_over_one_relay_is_measured_if_it_ran_and_else_the_models(tmp_path, capsys):
    both = [
        modelled_round(i, algorithms=("consensus", "best-single", "max-sinr")) for i in range(9)
    ]
    ran = summarise(stored(tmp_path / "ran", both))
    gains = [
        r.measurements[0].reception.sinr_db - r.measurements[1].reception.sinr_db for r in both
    ]
    assert ran.gain_basis == "measured"
    assert ran.results[0].gain_over_best_single.mean_db == pytest.approx(np.mean(gains))
    assert ran.points[0].model_bound is None

    run = stored(tmp_path / "alone", [replace(r, measurements=r.measurements[:1]) for r in both])
    alone = summarise(run)
    own, single, bound = (result.predicted.mean_db for result in ran.results)
    assert alone.gain_basis == "model"
    assert alone.results[0].gain_over_best_single.mean_db == pytest.approx(own - single)
    assert alone.points[0].model_bound.mean_db == pytest.approx(bound)
    print_summary(run)
    text = capsys.readouterr().out
    assert "max-sinr (model)" in text
    assert "gain over best relay (model)" in text


@pytest.mark.parametrize(
    ("wander_deg", "steps"), [(2, None), (6, None), (6, {1: turn(60)}), (6, {1: 1j, 3: 1j})]
)
def test_wander_and_its_loss_are_recovered_whatever_else_steps(tmp_path, wander_deg, steps):
    rounds = [modelled_round(index, wander_deg=wander_deg, steps=steps) for index in range(120)]
    summary = summarise(stored(tmp_path / "run", rounds))
    assert summary.wander_deg == pytest.approx(wander_deg, rel=0.12)
    if steps is None:
        bound = summary.results[2]
        low, high = bound.measured_minus_predicted.ci95_db
        assert low - 0.03 < bound.account.wander_db < high + 0.03
        assert [result.account.cause for result in summary.results] == [None] * 3


@pytest.mark.parametrize(
    ("how", "cause", "node"),
    [
        ({"steps": {2: turn(120)}}, "drift", "relay3"),
        ({"path_variance": 10}, "estimation", None),
        ({"extra_noise": 1}, "unexplained", None),
        ({"fail": {"max-sinr": replace(WEAK, kind="clipped")}}, "clipping", "destination"),
    ],
)
def test_the_summary_names_the_cause_of_the_mean_gap(tmp_path, how, cause, node):
    rounds = [modelled_round(index, wander_deg=2, **how) for index in range(20)]
    account = summarise(stored(tmp_path / "run", rounds)).results[2].account
    assert (account.cause, account.node) == (cause, node)


def test_compare_prints_strict_json_with_every_row(tmp_path, cli):
    rounds = [
        modelled_round(0, point={"snr_db": 0.0}, fail={"max-sinr": WEAK}),
        modelled_round(1, point={"snr_db": 0.0}, fail="sounding"),
        modelled_round(2, point={"snr_db": 20.0}),
    ]
    odd = replace(rounds[2].measurements[2], predicted_sinr_db=-np.inf, ideal_sinr_db=np.nan)
    rounds[2] = replace(rounds[2], measurements=(*rounds[2].measurements[:2], odd))
    stored(tmp_path / "run", rounds, status="interrupted")
    document = strict(cli("compare", "run", "--json").stdout)
    rows = document["rows"]
    assert document["status"] == "interrupted"
    assert [(row["round"], row["snr_db"], row["point"]) for row in rows[::3]] == [
        (record.index, record.point["snr_db"], record.point) for record in rounds
    ]
    first = rounds[0].measurements[0]
    assert rows[0]["selected"] == list(first.selected)
    assert rows[0]["measured_sinr_db"] == first.reception.sinr_db
    assert rows[0]["ci95_db"] == list(first.reception.ci95_db)
    assert rows[0]["ber"] == first.reception.bit_errors / 4096
    assert [row["failure"] for row in rows] == [None, None, "weak"] + ["samples-lost"] * 3 + [
        None
    ] * 3
    assert all((row["reason"] is None) != (row["measured_sinr_db"] is None) for row in rows)
    assert rows[8]["predicted_sinr_db"] is rows[8]["ideal_sinr_db"] is None
    assert (document["summary"]["valid"], document["summary"]["failed"]) == (5, 4)
    assert "snr_db = 20" in cli("compare", "run").stdout
    assert "is not a run" in cli("compare", "absent", "--json", status=2).stderr


def test_a_lost_relay_is_counted_but_not_one_that_the_sweep_left_out(tmp_path):
    rounds = [
        replace(modelled_round(index, point={"relays": 3}, fail=fail), available=available)
        for index, (available, fail) in enumerate(
            [((0, 1, 2), None), ((0, 2), None), ((2,), None), ((), "sounding")]
        )
    ]
    document = strict(run_document(stored(tmp_path / "run", rounds)))
    assert document["summary"]["missing_relays"] == {"relay2": 2, "relay1": 1}
    assert [row["available"] for row in document["rows"][::3]] == [[0, 1, 2], [0, 2], [2], []]
    assert load_run(tmp_path / "run").available[1].tolist() == [True, False, True, False, False]


def test_an_empty_run_has_an_empty_summary(tmp_path, capsys):
    run = stored(tmp_path / "run", [], status="failed", cause="relay2 never came.")
    assert strict(run_document(run))["rows"] == []
    print_summary(run)
    assert "relay2 never came." in capsys.readouterr().out


def test_a_lab_run_shows_measured_levels_and_only_what_its_nodes_reported(tmp_path, capsys):
    nodes = (
        *(Node(name=name, role="source") for name in ("wanted", "jammer")),
        *(Node(name=name, role="relay") for name in ("[red]door", "desk", "shelf")),
        Node(name="sink", role="destination"),
    )
    writer = RunWriter.create(tmp_path / "run", scenario_for(nodes=nodes, name="day\x1b[2J one"))
    settings = RadioSettings(role="relay", carrier_hz=915e6, sample_rate_hz=1e6)
    info = RadioInfo(driver="uhd", hardware="B210", settings=settings, rx_gain_range_db=(0, 76))
    writer.describe_node("desk", info)
    for index in range(8):
        record = modelled_round(
            index, relays=3, sources=2, point={"snr_db": 17, "inr_db": 4}, steps={0: turn(90)}
        )
        blind = tuple(replace(m, ideal_sinr_db=None) for m in record.measurements)
        writer.commit(replace(record, point={}, truth=None, measurements=blind))
    print_summary(open_run(writer.folder))
    writer.close("complete")
    text = capsys.readouterr().out
    for phrase in ("Running", "measured SNR 17.0 dB; INR 4.0 dB", "B210", "[red]door drifted in 8"):
        assert phrase in text
    for phrase in ("ideal", "Simulated", "on the air", "\x1b"):
        assert phrase not in text

    writer = RunWriter.resume(writer.folder)
    writer.describe_node("sink", replace(info, driver="simulated"))
    writer.close("complete")
    print_summary(open_run(writer.folder))
    assert "Simulated radios in a lab scenario" in capsys.readouterr().out
