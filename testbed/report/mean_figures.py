"""Draws mean SINRs: for each algorithm, along a sweep, and along the steps of a round.

The model gives the predicted SINR on the estimated channels, and the ideal SINR on the true ones,
which a lab does not know. Its curves cover every round. A measured mean that leaves out bursts too
weak to measure is drawn as an upper bound.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from testbed.analysis.means import Mean
from testbed.analysis.results import AlgorithmResult, learning_curve
from testbed.analysis.summary import PointConditions, RunSummary
from testbed.beamforming.algorithms import BOUND
from testbed.report import drawing
from testbed.report.drawing import GREY, MOST_PANELS, AlgorithmSeries, Plot, key, label, levels_db
from testbed.report.style import new_figure, one_column
from testbed.runs.records import ABSENT, Real, point_label, point_value

# A key that is swept by its full name labels its axis with that name.
_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "inr_db": "INR (dB)",
    "total_power_dbw": "Total relay power (dBW)",
    "relays": "Relays",
    "source_level_dbfs": "Wanted source's level (dBFS)",
    "interferer_level_dbfs": "Interferers' level (dBFS)",
    "relay_sets": "Relays taking part",
}
_BOUND_NOTE = " A mean with an arrow lacks bursts that were too weak, so it is an upper bound."
# A sweep's SINR axis reaches at most this far beyond the means. The intervals of very few rounds
# are so long that they would flatten the curves.
_MOST_MARGIN_DB = 12


def means(series: Sequence[AlgorithmSeries], summary: RunSummary) -> Plot:
    """Each algorithm's measured mean beside the model's, for a run without a sweep."""
    figure, (axes,) = new_figure(height_in=drawing.list_height_in(series, 0.42))
    # Rounds that lacked an interferer are in the tables. Here they show only if all did.
    shown = min(summary.points, key=lambda point: len(point.point))
    results = [next(r for r in one.results if r.point == shown.point) for one in series]
    for y, (one, result) in enumerate(zip(series, results, strict=True)):
        middle = levels_db([result.measured])
        error = None if result.biased_up else drawing.half_intervals_db([result.measured])
        axes.errorbar(middle, [y], xerr=error, capsize=3, ms=7, **one.marks)
        if result.biased_up:
            drawing.draw_bounds(axes, middle, np.array([y]), one.style.color, leftwards=True)
        model = ((result.predicted_with_failed, -0.25, "v"), (result.ideal, 0.25, "^"))
        for mean, shift, marker in model:
            axes.plot(levels_db([mean]), [y + shift], marker, color=GREY, mfc="white", ms=5)
    handles = [key("measured, 95% interval", "o", "-"), key("predicted", "v", mfc="white")]
    if not summary.lab:
        handles.append(key("ideal", "^", mfc="white"))
    if (bound := shown.model_bound) is not None:
        handles.append(axes.axvline(bound.mean_db, color="black", ls="--", label=_bound(summary)))
    caption = (
        "Measured means cover the valid rounds, and the model's all of them. The interval is "
        "mostly the channels' spread from round to round, which all algorithms and the model share."
    )
    if any(result.biased_up for result in results):
        handles.append(drawing.bound_key(leftwards=True))
        caption += _BOUND_NOTE
        axes.margins(x=0.12)
    axes.set_yticks(range(len(series)), [one.label for one in series])
    axes.set(ylim=(len(series) - 0.4, -0.6), xlabel="Mean SINR (dB)")
    drawing.legend(figure, handles)
    if len(summary.points) > 1 or shown.point:
        caption += f" Shown: the rounds with {point_label(shown.point) or 'every source'}."
    return Plot("sinr", "Measured SINR beside the model", caption, figure)


def sweep(series: Sequence[AlgorithmSeries], summary: RunSummary) -> Plot:
    """Curves along the swept key with the most values, in a panel for each value of the others."""
    points = summary.points
    swept = [name for name in points[0].point if name != ABSENT]
    # Among keys with as many values, a number makes a better axis than a name.
    along = max(swept, key=lambda k: (len({p.point[k] for p in points}), not _is_named(points, k)))
    panels: dict[str, list[PointConditions]] = defaultdict(list)
    for point in points:
        panels[point_label({k: v for k, v in point.point.items() if k != along})].append(point)
    shown = list(panels.items())[:MOST_PANELS]
    columns, height_in = 1 if one_column() else 2, 4.2 if len(shown) == 1 else 3.0
    figure, grid = drawing.grid(len(shown), columns, height_in, sharey=True)
    for axes, (title, here) in zip(grid, shown, strict=True):
        _curves(axes, series, here, along, summary.lab)
        axes.set_title(label(title, 40), fontsize="medium")
    drawn = [mean for r in summary.results for mean in (r.measured, _model(r, summary.lab))]
    means_db = levels_db([*drawn, *(point.model_bound for point in points)])
    low_db, high_db = grid[0].get_ylim()
    grid[0].set_ylim(
        max(low_db, np.nanmin(means_db) - _MOST_MARGIN_DB),
        min(high_db, np.nanmax(means_db) + _MOST_MARGIN_DB),
    )
    model = "predicted" if summary.lab else "ideal"
    handles = [*drawing.keys(series, lines=True), *_marks_and_lines(model)]
    caption = (
        f"Marks are measured means with 95% intervals. Lines are the {model} SINR over all "
        "rounds, whether or not they could be measured."
    )
    if any(point.model_bound for point in points):
        handles.append(key(_bound(summary), "", "--", color="black"))
    if any(result.biased_up for result in summary.results):
        handles.append(drawing.bound_key())
        caption += _BOUND_NOTE
    if any(_is_partial(result, summary.lab) for result in summary.results):
        handles.append(key(f"{model}: lacks some rounds", "$†$", mfc=GREY))
    if len(panels) > len(shown):
        caption += f" Only the first {len(shown)} of {len(panels)} panels are drawn."
    drawing.legend(figure, handles)
    return Plot("sweep", "The sweep: measured over simulated", caption, figure)


def learning(series: Sequence[AlgorithmSeries], summary: RunSummary) -> Plot:
    """The mean SINR at each of `loop.steps`, in a panel for each sweep point."""
    rows = [row for one in series for row in one.rows if row.steps]
    points = list({point_label(row.point): row.point for row in rows}.items())
    shown = points[:MOST_PANELS]
    columns, height_in = 1 if one_column() else 2, 3.8 if len(shown) == 1 else 3.0
    figure, grid = drawing.grid(len(shown), columns, height_in, sharey=True)
    bounded = False
    for axes, (title, point) in zip(grid, shown, strict=True):
        for one in series:
            measured, ideal = learning_curve([row for row in one.rows if row.point == point])
            steps = np.array(drawing.thinned(range(len(measured)), 100), dtype=int)
            axes.plot(steps, levels_db(ideal)[steps], **one.line)
            axes.plot(steps, levels_db(measured)[steps], ms=4, **one.marks)
            weak = [n for n in steps if (mean := measured[n]) and mean.outages]
            drawing.draw_bounds(axes, np.array(weak), levels_db(measured)[weak], one.style.color)
            bounded |= bool(weak)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="Step", ylabel="Mean SINR (dB)")
        axes.set_title(label(title, 40), fontsize="medium")
    handles = drawing.keys(series, lines=not summary.lab)
    handles += [] if summary.lab else _marks_and_lines("ideal")
    drawing.legend(figure, handles + [drawing.bound_key()] * bounded)
    caption = "Means over the rounds. An algorithm gets its measured SINR back after each step."
    if len(points) > len(shown):
        caption += f" Only the first {len(shown)} of {len(points)} panels are drawn."
    return Plot("learning", "Learning curves", caption + _BOUND_NOTE * bounded, figure)


def _curves(
    axes: Axes,
    series: Sequence[AlgorithmSeries],
    points: Sequence[PointConditions],
    along: str,
    lab: bool,
) -> None:
    """One panel of the sweep, with the number of outages and other failures above each point."""
    if not _is_named(points, along):
        points = sorted(points, key=lambda point: point.point[along])
    x = _axis(axes, points, along)
    outages, failed = np.zeros((2, len(points)), dtype=int)
    for one in series:
        results = [next(r for r in one.results if r.point == point.point) for point in points]
        outages += [result.outages for result in results]
        failed += [result.failed - result.outages for result in results]
        model = levels_db([_model(result, lab) for result in results])
        axes.plot(x, model, **one.line)
        if (partial := np.array([_is_partial(result, lab) for result in results])).any():
            axes.plot(x[partial], model[partial], marker="$†$", ls="", color=one.style.color, ms=8)
        measured, bounds = [r.measured for r in results], np.array([r.biased_up for r in results])
        middle, error = levels_db(measured), drawing.half_intervals_db(measured)
        error[bounds] = np.nan
        axes.errorbar(x, middle, error, capsize=2, elinewidth=0.7, **one.marks)
        drawing.draw_bounds(axes, x[bounds], middle[bounds], one.style.color)
    axes.plot(x, levels_db([point.model_bound for point in points]), "--", color="black", lw=1.1)
    # A point at which everything failed keeps its place on the axis.
    axes.update_datalim(np.column_stack([x, x]), updatey=False)
    edge = axes.get_xaxis_transform()
    for place, weak, other in zip(x, outages, failed, strict=True):
        text = "\n".join([f"{weak} weak"] * bool(weak) + [f"{other} failed"] * bool(other))
        axes.text(place, 0.99, text, transform=edge, ha="center", va="top", size=7)
    axes.margins(0.09, 0.14 if (outages + failed).any() else 0.05)
    axes.set(xlabel=_AXIS_LABELS.get(along, label(along, 60)), ylabel="Mean SINR (dB)")


def _axis(axes: Axes, points: Sequence[PointConditions], along: str) -> Real:
    """Set up the horizontal axis for a swept key, and return each point's place on it."""
    values = [point.point[along] for point in points]
    if _is_named(points, along):
        places, names = np.arange(len(points), dtype=float), [point_value(v) for v in values]
        slant = 25 if max(map(len, names)) * len(names) > 30 else 0
        labels = [label(name) for name in names]
        axes.set_xticks(places, labels, rotation=slant, ha="right" if slant else "center")
        return places
    x = np.array(values, dtype=float)
    if len(x) > 2 and x[0] > 0 and np.diff(x).max() > 3.5 * np.diff(x).min() and "_db" not in along:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter("{x:g}")
    # The swept values are the ticks if their labels have room, at about 30 characters to a panel.
    labels = [f"{value:g}" for value in x]
    needed = np.ptp(x) * max(2.5, *map(len, labels)) / 30
    if len(x) <= 11 and (axes.get_xscale() == "log" or np.diff(x).min(initial=np.inf) >= needed):
        axes.set_xticks(x, labels)
    return x


def _is_named(points: Sequence[PointConditions], name: str) -> bool:
    return any(isinstance(point.point[name], str | bool) for point in points)


def _model(result: AlgorithmResult, lab: bool) -> Mean | None:
    return result.predicted_with_failed if lab else result.ideal


def _is_partial(result: AlgorithmResult, lab: bool) -> bool:
    """Whether the model's mean lacks rounds, for want of channels or of gains."""
    mean = _model(result, lab)
    return mean is not None and mean.count < result.valid + result.failed


def _bound(summary: RunSummary) -> str:
    partial = any(p.model_bound and p.model_bound.count < p.rounds for p in summary.points)
    return f"{BOUND} (model{', lacks some rounds' if partial else ''})"


def _marks_and_lines(model: str) -> list[Line2D]:
    return [key("marks: measured", "o"), key(f"lines: {model}", "", "-")]
