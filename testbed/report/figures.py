"""The report's figures. Each is bounded in size, however long the run."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.special import erfc

from testbed.analysis.means import Mean
from testbed.analysis.rows import Row
from testbed.analysis.summary import Conditions, Result, Summary
from testbed.beamforming.algorithms import BOUND
from testbed.report.style import Style, new_figure, plain, short_names, style_of
from testbed.runs.records import ABSENT, point_label, point_value
from testbed.runs.store import Run

_T = TypeVar("_T")
_MOST_MARKS = 400  # for each algorithm
_MOST_PANELS = 12
_GREY = "0.45"
_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "inr_db": "INR (dB)",
    "total_power_dbw": "Total relay power (dBW)",
    "relays": "Relays",
    "source_level_dbfs": "Wanted source's level (dBFS)",
    "interferer_level_dbfs": "Interferers' level (dBFS)",
    "relay_sets": "Relays taking part",
}


@dataclass(frozen=True)
class Plot:
    name: str  # of its files
    title: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Series:
    """One algorithm over the whole run."""

    algorithm: str
    label: str
    style: Style
    rows: Sequence[Row]
    valid: Sequence[Row]
    results: Sequence[Result]  # one for each point


def series_of(rows: Sequence[Row], summary: Summary) -> list[Series]:
    names = list(dict.fromkeys(result.algorithm for result in summary.results))
    found = []
    for position, (name, short) in enumerate(zip(names, short_names(names), strict=True)):
        own = [row for row in rows if row.algorithm == name]
        valid = [row for row in own if row.measured_sinr_db is not None]
        results = [result for result in summary.results if result.algorithm == name]
        found.append(Series(name, _label(short), style_of(name, position), own, valid, results))
    return found


def plots(run: Run, rows: Sequence[Row], summary: Summary) -> Iterator[Plot]:
    """Those that the run has data for, in the report's order."""
    series = series_of(rows, summary)
    if summary.valid:
        swept = summary.points[0].point.keys() - {ABSENT}
        yield _sweep(series, summary) if swept else _means(series, summary)
        yield _against_predicted(series)
    if rows:
        yield _over_time(series)
    if summary.valid:
        yield _distributions(series)
        yield _account(series)
        yield _relays(series, summary)
        yield _constellations(series, run)
        yield _bit_errors(series)


def _means(series: Sequence[Series], summary: Summary) -> Plot:
    figure, (axes,) = new_figure(height_in=1.3 + 0.42 * min(len(series), 20))
    # Rounds that lacked an interferer are in the tables. Here they show only if all did.
    shown = min(summary.points, key=lambda point: len(point.point))
    for y, one in enumerate(series):
        result = next(result for result in one.results if result.point == shown.point)
        middle, error = _bars([result.measured])
        axes.errorbar(middle, [y], xerr=error, capsize=3, ms=7, **_marks(one.style))
        for mean, shift, marker in ((result.predicted, -0.25, "v"), (result.ideal, 0.25, "^")):
            axes.plot(_bars([mean])[0], [y + shift], marker, color=_GREY, mfc="white", ms=5)
    handles = [_key("measured, 95% interval", "o", "-"), _key("predicted", "v", mfc="white")]
    if not summary.lab:
        handles.append(_key("ideal", "^", mfc="white"))
    if (bound := shown.model_bound) is not None:
        handles.append(
            axes.axvline(bound.mean_db, color="black", ls="--", label=f"{BOUND} (model)")
        )
    axes.set_yticks(range(len(series)), [_counted(one) for one in series])
    axes.set(ylim=(len(series) - 0.4, -0.6), xlabel="Mean SINR (dB)")
    _legend(figure, handles)
    caption = (
        "Means over the valid rounds. The interval is mostly the channels' spread from round to "
        "round, which all algorithms and the model share."
    )
    if len(summary.points) > 1 or shown.point:
        caption += f" Shown: the rounds with {point_label(shown.point) or 'every source'}."
    return Plot("sinr", "Measured SINR beside the model", caption, figure)


def _sweep(series: Sequence[Series], summary: Summary) -> Plot:
    points = summary.points
    swept = [key for key in points[0].point if key != ABSENT]
    key = max(swept, key=lambda key: len({point.point[key] for point in points}))
    panels: dict[str, list[Conditions]] = defaultdict(list)
    for point in points:
        panels[point_label({k: v for k, v in point.point.items() if k != key})].append(point)
    shown = list(panels.items())[:_MOST_PANELS]
    figure, grid = _grid(len(shown), 2, 4.2 if len(shown) == 1 else 3.0, sharey=True)
    for axes, (title, here) in zip(grid, shown, strict=True):
        _curves(axes, series, here, key, not summary.lab)
        axes.set_title(_label(title, 48), fontsize="medium")
    # The intervals of very few rounds are so long that they would flatten the curves.
    means_db = [result.measured.mean_db for result in summary.results if result.measured]
    means_db += [point.model_bound.mean_db for point in points if point.model_bound]
    low_db, high_db = grid[0].get_ylim()
    grid[0].set_ylim(max(low_db, min(means_db) - 12), min(high_db, max(means_db) + 12))
    model = "predicted" if summary.lab else "ideal"
    handles = _keys(series, lines=True)
    if any(point.model_bound for point in points):
        handles.append(_key(f"{BOUND} (model)", "", "--", color="black"))
    _legend(figure, [*handles, _key("marks: measured", "o"), _key(f"lines: {model}", "", "-")])
    caption = (
        f"Marks are measured means with 95% intervals. Lines are the {model} SINR on the same "
        "valid rounds."
    )
    if len(panels) > len(shown):
        caption += f" Only the first {len(shown)} of {len(panels)} panels are drawn."
    return Plot("sweep", "The sweep: measured over simulated", caption, figure)


def _curves(
    axes: Axes, series: Sequence[Series], points: Sequence[Conditions], key: str, ideal: bool
) -> None:
    named = any(isinstance(point.point[key], str) for point in points)
    if named:
        x = np.arange(len(points), dtype=float)
        labels = [_label(point_value(point.point[key])) for point in points]
        axes.set_xticks(x, labels, rotation=25, ha="right")
    else:
        points = sorted(points, key=lambda point: point.point[key])
        x = np.array([point.point[key] for point in points], dtype=float)
        if len(x) <= 11:
            axes.set_xticks(x)
    failed = np.zeros(len(points), dtype=int)
    for one in series:
        results = [next(r for r in one.results if r.point == point.point) for point in points]
        failed += [result.failed for result in results]
        model, _ = _bars([result.ideal if ideal else result.predicted for result in results])
        axes.plot(x, model, color=one.style.color, linestyle=one.style.linestyle, lw=1.1)
        middle, error = _bars([result.measured for result in results])
        axes.errorbar(x, middle, error, capsize=2, elinewidth=0.7, **_marks(one.style))
    axes.plot(x, _bars([point.model_bound for point in points])[0], "--", color="black", lw=1.1)
    # A point at which everything failed keeps its place on the axis.
    axes.update_datalim(np.column_stack([x, x]), updatey=False)
    edge = axes.get_xaxis_transform()
    for place, count in zip(x[failed > 0], failed[failed > 0], strict=True):
        axes.text(place, 0.99, f"{count}\nfailed", transform=edge, ha="center", va="top", size=7)
    axes.margins(0.07, 0.12 if failed.any() else 0.05)
    axes.set(xlabel=_AXIS_LABELS.get(key, plain(key)), ylabel="Mean SINR (dB)")


def _against_predicted(series: Sequence[Series]) -> Plot:
    figure, (axes,) = new_figure(height_in=4.4)
    for one in series:
        x, y = _columns(_thinned(one.valid), "predicted_sinr_db", "measured_sinr_db")
        axes.plot(x, y, ms=4, **_marks(one.style))
    low, high = min(*axes.get_xlim(), *axes.get_ylim()), max(*axes.get_xlim(), *axes.get_ylim())
    axes.plot([low, high], [low, high], color=_GREY, lw=0.8, zorder=1)
    axes.set(xlim=(low, high), ylim=(low, high))
    axes.set(xlabel="Predicted SINR (dB)", ylabel="Measured SINR (dB)")
    _legend(figure, _keys(series))
    caption = "One mark for each valid measurement. Below the line, the model promised too much."
    return Plot("measured-predicted", "Measured against predicted", caption + _thin(series), figure)


def _over_time(series: Sequence[Series]) -> Plot:
    figure, (level, gap) = new_figure(2, height_in=5.0, sharex=True)
    for one in series:
        x, measured, predicted = _columns(
            _thinned(one.valid), "round", "measured_sinr_db", "predicted_sinr_db"
        )
        level.plot(x, measured, ms=4, **_marks(one.style))
        gap.plot(x, measured - predicted, ms=4, **_marks(one.style))
    handles = _keys(series)
    failed = sorted({row.round for one in series for row in one.rows if row.failure})
    if failed:
        failed = _thinned(failed, 5 * _MOST_MARKS)
        edge = level.get_xaxis_transform()
        level.plot(failed, np.full(len(failed), 0.03), "|", color="black", ms=9, transform=edge)
        handles.append(_key("round with a failure", "|", color="black"))
    gap.axhline(0, color=_GREY, lw=0.8)
    gap.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    level.set(ylabel="Measured SINR (dB)")
    gap.set(xlabel="Round", ylabel="Gap to predicted (dB)")
    _legend(figure, handles)
    caption = "A gap that grows or steps over the rounds points at the radios, not the channels."
    return Plot("time", "SINR over time", caption + _thin(series), figure)


def _distributions(series: Sequence[Series]) -> Plot:
    figure, (level, gap) = new_figure(1, 2, height_in=3.6, sharey=True)
    for one in series:
        measured, predicted = _columns(one.valid, "measured_sinr_db", "predicted_sinr_db")
        for axes, values in ((level, measured), (gap, measured - predicted)):
            ordered = np.sort(values[np.isfinite(values)])
            ranks = np.array(_thinned(range(len(ordered))), dtype=int)
            style = _marks(one.style)
            style.update(linestyle=one.style.linestyle, lw=1.1, ms=4)
            every = max(len(ranks) // 6, 1)
            share = (ranks + 1) / max(len(ordered), 1)
            axes.step(ordered[ranks], share, where="post", markevery=every, **style)
    level.set(xlabel="Measured SINR (dB)", ylabel="Share of valid measurements", ylim=(0, 1.02))
    gap.set(xlabel="Gap to predicted (dB)")
    _legend(figure, _keys(series, lines=True))
    return Plot("distribution", "Distributions", f"Cumulative{_pooled(series)}.", figure)


def _account(series: Sequence[Series]) -> Plot:
    figure, (axes,) = new_figure(height_in=1.4 + 0.42 * min(len(series), 20))
    parts = {
        "drift": ("#D55E00", "////"),
        "estimation": ("#56B4E9", "...."),
        "clipping": ("#E69F00", "xxxx"),
        "unexplained": ("0.85", ""),
    }
    axes.use_sticky_edges = False
    y = np.arange(len(series))
    losses, gains = np.zeros(len(series)), np.zeros(len(series))
    handles: list[Any] = []
    for part, (colour, hatch) in parts.items():
        means = np.array([_part(one, f"{part}_db") for one in series])
        start = np.where(means < 0, losses, gains)
        look: dict[str, Any] = {"color": colour, "hatch": hatch, "edgecolor": "0.2", "lw": 0.5}
        handles.append(axes.barh(y, means, 0.6, start, label=part, **look))
        losses, gains = losses + np.minimum(means, 0), gains + np.maximum(means, 0)
    handles += axes.plot(losses + gains, y, "D", color="black", label="whole gap")
    wander = [_part(one, "wander_db") for one in series]
    handles += axes.plot(wander, y, "o", color="black", mfc="white", label="expected of wander")
    axes.axvline(0, color="black", lw=0.8)
    axes.set_yticks(y, [_counted(one) for one in series])
    axes.set(ylim=(len(series) - 0.4, -0.6), xlabel="Mean gap, measured less predicted (dB)")
    _legend(figure, handles)
    caption = f"Means{_pooled(series)}. A clipped burst has no SINR, so it counts as a failure."
    return Plot("account", "The account of the gap", caption, figure)


def _part(one: Series, name: str) -> float:
    values = [(getattr(result.account, name) or 0.0, result.valid) for result in one.results]
    return sum(value * count for value, count in values) / max(len(one.valid), 1)


def _relays(series: Sequence[Series], summary: Summary) -> Plot:
    figure, panels = new_figure(1, 2, height_in=1.5 + 0.35 * min(len(series), 20), sharey=True)
    share = np.array([np.mean([r.selected_share for r in one.results], axis=0) for one in series])
    power = np.array([np.mean([r.relay_power for r in one.results], axis=0) for one in series])
    ticks = _thinned(range(len(summary.relays)), 10)
    names = [_label(summary.relays[m], 14) for m in ticks]
    titles = ("Selected (% of rounds)", "Mean power (linear)")
    for axes, values, title, form in zip(
        panels, (100 * share, power), titles, ("{:.0f}", "{:.2g}"), strict=True
    ):
        top = max(float(values.max()), 1e-12)
        image = axes.imshow(values, cmap="Blues", vmin=0, vmax=top, aspect="auto")
        if len(summary.relays) <= 6:
            for (y, x), value in np.ndenumerate(values):
                ink = "white" if value > 0.6 * top else "black"
                axes.text(x, y, form.format(value), ha="center", va="center", color=ink, size=8)
        else:
            figure.colorbar(image, ax=axes)
        axes.grid(visible=False)
        axes.set_title(title, fontsize="medium")
        axes.set_xticks(ticks, names, rotation=45, ha="right", rotation_mode="anchor")
    panels[0].set_yticks(range(len(series)), [one.label for one in series])
    caption = f"Transmit power by the estimated channels, in the budget's units{_pooled(series)}."
    return Plot("relays", "Relay selection and power", caption, figure)


def _constellations(series: Sequence[Series], run: Run) -> Plot:
    shown = [one for one in series if one.valid][:_MOST_PANELS]
    figure, panels = _grid(len(shown), 3, 2.2 if len(shown) > 1 else 3.5)
    for axes, one in zip(panels, shown, strict=True):
        row = sorted(one.valid, key=lambda row: row.measured_sinr_db or 0.0)[len(one.valid) // 2]
        found = next(m for m in run.round(row.round).measurements if m.algorithm == one.algorithm)
        symbols = found.reception.constellation if found.reception else np.zeros(0)
        axes.plot(symbols.real, symbols.imag, ".", ms=3, color=one.style.color)
        corners = np.array([[1, 1, -1, -1], [1, -1, 1, -1]]) / math.sqrt(2)
        axes.plot(*corners, "P", color="black", mfc="white", ms=6, mew=0.7)
        reach = 1.05 * float(np.max(np.abs([symbols.real, symbols.imag]), initial=1.4))
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes.locator_params(nbins=3)
        title = f"{one.label}\nround {row.round}, {row.measured_sinr_db:.1f} dB"
        axes.set_title(title, fontsize="small")
    caption = "The first equalised symbols of each algorithm's median round, as I and Q."
    return Plot("constellation", "Constellations", caption, figure)


def _bit_errors(series: Sequence[Series]) -> Plot:
    figure, (axes,) = new_figure()
    for one in series:
        erring = _thinned([row for row in one.valid if row.ber])
        axes.plot(*_columns(erring, "measured_sinr_db", "ber"), ms=4, **_marks(one.style))
    valid = [row for one in series for row in one.valid]
    (levels,) = _columns(valid, "measured_sinr_db")
    level_db = np.linspace(min(levels.min() - 1, 0), 14, 100)
    theory = erfc(np.sqrt(10 ** (level_db / 10) / 2)) / 2
    (line,) = axes.plot(level_db, theory, color=_GREY, lw=1, label="QPSK in Gaussian noise")
    axes.set(yscale="log", ylim=(0.5 / max(row.bits or 1 for row in valid), 0.7))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="Measured SINR (dB)", ylabel="Bit error ratio")
    _legend(figure, [*_keys(series), line])
    caption = "QPSK interferers are not Gaussian, so marks may lie off the line."
    if clean := sum(not row.ber for row in valid):
        caption += f" Not drawn, having no bit error: {clean} of {len(valid)} valid bursts."
    return Plot("ber", "Bit errors", caption + _thin(series), figure)


def _grid(
    count: int, most_columns: int, height_in: float, *, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    columns = min(count, most_columns)
    lines = math.ceil(count / columns)
    figure, panels = new_figure(lines, columns, height_in=0.4 + height_in * lines, sharey=sharey)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def _bars(means: Sequence[Mean | None]) -> tuple[list[float], list[float]]:
    """The means and half their intervals. NaN is not drawn."""
    return (
        [mean.mean_db if mean else math.nan for mean in means],
        [mean.ci95_db[1] - mean.mean_db if mean and mean.ci95_db else math.nan for mean in means],
    )


def _columns(rows: Sequence[Row], *names: str) -> list[np.ndarray]:
    return [np.array([getattr(row, name) for row in rows], dtype=float) for name in names]


def _thinned(items: Sequence[_T], most: int = _MOST_MARKS) -> list[_T]:
    """Evenly spaced items, with the first and the last."""
    count = min(len(items), most)
    return [items[n] for n in np.linspace(0, len(items) - 1, count).round().astype(int)]


def _thin(series: Sequence[Series]) -> str:
    if all(len(one.valid) <= _MOST_MARKS for one in series):
        return ""
    return f" At most {_MOST_MARKS} evenly spaced rounds of each algorithm are drawn."


def _pooled(series: Sequence[Series]) -> str:
    return ", over all points of the sweep" if len(series[0].results) > 1 else ", over the run"


def _label(text: str, most: int = 30) -> str:
    return plain(text if len(text) <= most else f"…{text[1 - most :]}")


def _counted(one: Series) -> str:
    failed = len(one.rows) - len(one.valid)
    return f"{one.label} ({failed} failed)" if failed else one.label


def _marks(style: Style) -> dict[str, Any]:
    # Hollow, so that algorithms which agree do not hide each other.
    return {"color": style.color, "marker": style.marker, "linestyle": "", "mfc": "none"}


def _key(label: str, marker: str, line: Any = "", color: str = _GREY, mfc: str = "none") -> Line2D:
    return Line2D([], [], label=label, marker=marker, linestyle=line, color=color, mfc=mfc)


def _keys(series: Sequence[Series], *, lines: bool = False) -> list[Line2D]:
    return [
        _key(_counted(s), s.style.marker, s.style.linestyle if lines else "", s.style.color)
        for s in series
    ]


def _legend(figure: Figure, handles: Sequence[Any]) -> None:
    longest = max(len(handle.get_label()) for handle in handles)
    columns = max(min(len(handles), 88 // (longest + 7)), 1)
    figure.legend(
        handles=handles, loc="outside upper center", ncols=columns, frameon=False, fontsize="small"
    )
