"""What the figures draw, read back from matplotlib's own objects."""

import csv
import json

import numpy as np
import pytest
from matplotlib.text import Annotation, Text
from msgspec.structs import replace
from scipy.io import loadmat

from testbed.analysis.ber_theory import theoretical_ber
from testbed.analysis.pairing import pair_runs
from testbed.analysis.summary import analyse
from testbed.report.export import export_run
from testbed.report.figures import plots
from testbed.report.json_output import run_document
from testbed.report.terminal import print_comparison, print_summary
from testbed.runs.records import Agreement, Failure, Step
from testbed.scenario.schema import LoopTable, SweepTable
from tests.testbed.runs.modelled import modelled_round, stored

WEAK = Failure(kind="weak", node=None, reason="Too weak.")


def figures(run):
    return {plot.name: plot.figure for plot in plots(run, *analyse(run), list(run.rounds()))}


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def arrows(axes):
    return [child.xy for child in axes.get_children() if isinstance(child, Annotation)]


def lines_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def weak_sweep(tmp_path):
    """At −30 dB every burst is too weak, at −10 dB half of them, and at 10 dB none."""
    rounds = [
        modelled_round(
            index,
            point={"snr_db": snr_db},
            algorithms=("consensus", "best-single"),
            fail={"consensus": WEAK} if index < 6 else None,
        )
        for index, snr_db in enumerate(np.repeat([-30.0, -10.0, 10.0], 4).tolist())
    ]
    return rounds, stored(tmp_path / "run", rounds)


def test_outages_leave_the_ideal_curve_alone_and_make_the_measured_mean_a_bound(weak_sweep):
    rounds, run = weak_sweep
    drawn = figures(run)
    (axes,) = drawn["sweep"].axes
    ideal_db = np.reshape([r.measurements[0].ideal_sinr_db for r in rounds], (3, 4)).mean(axis=1)
    assert axes.lines[0].get_ydata() == pytest.approx(ideal_db)
    assert axes.get_ylim()[0] < ideal_db.min()
    bound_db = np.mean([record.measurements[0].reception.sinr_db for record in rounds[6:8]])
    assert arrows(axes) == [(-10, pytest.approx(bound_db))]
    assert {"4 weak", "2 weak", "upper bound", "consensus (6 outages)"} <= set(
        texts(drawn["sweep"])
    )
    assert drawn["distribution"].axes[0].lines[0].get_ydata() == pytest.approx(
        np.arange(7, 13) / 12
    )


def test_every_mean_and_difference_that_lacks_an_outage_is_marked(weak_sweep, tmp_path, capsys):
    rounds, run = weak_sweep
    print_summary(run)
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("consensus")]
    # Three tables of three points each. Only the middle point has means that lack outages.
    assert [line.count("*") for line in lines] == [0, 2, 0, 0, 3, 0, 0, 1, 0]

    how = {"algorithms": ("consensus", "best-single")}
    whole = stored(tmp_path / "b", [modelled_round(r.index, point=r.point, **how) for r in rounds])
    result = pair_runs(run, whole)[1].results[2]
    assert (result.first_outages, result.measured_difference.outages) == (2, 2)
    assert result.ideal_difference.count == 4
    print_comparison(run, whole)
    assert "6 in the first, 0 in the second. The difference flatters" in " ".join(
        capsys.readouterr().out.split()
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("point", [{}, {"snr_db": -30.0}])
def test_a_run_of_outages_alone_still_draws_the_ideal(tmp_path, point):
    how = {"point": point, "algorithms": ("consensus",), "fail": {"consensus": WEAK}}
    record = modelled_round(0, **how)
    figure = figures(stored(tmp_path / "run", [record]))["sweep" if point else "sinr"]
    figure.draw_without_rendering()
    drawn = np.concatenate([line.get_xydata().ravel() for line in figure.axes[0].lines])
    assert record.measurements[0].ideal_sinr_db in drawn


def test_names_stand_in_every_figure_as_they_were_typed(tmp_path):
    names = ("ZF w/ limits", "AF/MMSE", "lab/v2/mine.py:gains")

    def renamed(record):
        own = zip(record.measurements, names, strict=True)
        return replace(record, measurements=tuple(replace(m, algorithm=n) for m, n in own))

    drawn = figures(stored(tmp_path / "run", [renamed(modelled_round(i)) for i in range(2)]))
    for name, figure in drawn.items():
        shown = {text.split("\n")[0] for text in texts(figure)}
        assert set(names) <= shown or name == "health", name


def test_any_swept_keys_label_the_axes_and_the_exports(tmp_path):
    keys = {"loop.predict": (False, True), "loop.extra_age_s": (0.0, 0.1)}
    keys["loop.modulation"] = ("bpsk", "16qam")
    points = [
        {"loop.predict": predict, "loop.extra_age_s": age_s, "loop.modulation": modulation}
        for predict in (False, True)
        for age_s in (0.0, 0.1)
        for modulation in ("bpsk", "16qam")
    ]
    rounds = [modelled_round(index, point=point) for index, point in enumerate(points)]
    run = stored(tmp_path / "run", rounds, sweep=SweepTable(keys=keys))
    drawn = figures(run)
    assert {axes.get_xlabel() for axes in drawn["sweep"].axes} == {"loop.extra_age_s"}
    assert "loop.predict = true" in drawn["sweep"].axes[3].get_title()
    for axes, modulation in zip(drawn["ber"].axes, keys["loop.modulation"], strict=True):
        level_db, ratio = axes.lines[-1].get_data()
        assert ratio == pytest.approx(theoretical_ber(modulation, level_db))
    for name in ("rows.csv", "arrays.mat"):
        export_run(run.folder, tmp_path / name)
    last = lines_of(tmp_path / "rows.csv")[-1]
    assert (last["loop.extra_age_s"], last["simulated"]) == ("0.1", "True")
    assert loadmat(tmp_path / "arrays.mat")["point_loop_extra_age_s"][2] == 0.1


def test_every_step_and_agreement_is_drawn_and_exported(tmp_path):
    def stepped(index):
        record = modelled_round(index, algorithms=("consensus",))
        (last,) = record.measurements
        levels_db = [None if index else 1.0, 4.0 + index, last.reception.sinr_db]
        steps = tuple(
            Step(
                gains=last.gains * (n + 1),
                predicted_sinr_db=5.0,
                measured_sinr_db=level_db,
                failure=None if level_db else "weak",
                age_s=0.03,
            )
            for n, level_db in enumerate(levels_db)
        )
        residuals = (1.0, 0.1, 0.01)[: 2 + index]
        agreed = Agreement(
            duration_s=0.008, iterations=3, messages=30, bytes=900, distance=0, residuals=residuals
        )
        return replace(record, measurements=(replace(last, steps=steps, agreement=agreed),))

    run = stored(tmp_path / "run", [stepped(0), stepped(1)], loop=LoopTable(steps=3))
    drawn = figures(run)
    (axes,) = drawn["learning"].axes
    assert axes.lines[1].get_ydata()[:2] == pytest.approx([1.0, 4.5])
    assert arrows(axes) == [(0, 1.0)]
    assert "ring (2)" in texts(drawn["agreement"])
    assert drawn["agreement"].axes[0].lines[0].get_ydata() == pytest.approx([1, 0.1, 0.055])
    row = json.loads(run_document(run))["rows"][1]
    assert (row["agreement_s"], row["agreement_bytes"], len(row["steps"])) == (0.008, 900, 3)
    export_run(run.folder, tmp_path / "steps.csv", steps=True)
    cells = [
        (c["step"], c["measured_sinr_db"], c["outage"]) for c in lines_of(tmp_path / "steps.csv")
    ]
    assert cells[3:5] == [("0", "", "True"), ("1", "5.0", "False")]
    export_run(run.folder, tmp_path / "arrays.npz")
    with np.load(tmp_path / "arrays.npz") as arrays:
        assert arrays["step_measured_sinr_db"][:, 0, 1].tolist() == [4, 5]
        assert arrays["step_gains"][1, 0, 2] == pytest.approx(3 * arrays["gains"][1, 0])
        assert (arrays["age_s"][0, 0], arrays["agreement_s"][0, 0]) == (0.03, 0.008)
