"""A study's plots, and the caption that says what stays fixed in them."""

from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.beamforming.algorithms import BOUND, learns
from testbed.beamforming.model import Real
from testbed.report.style import new_figure, one_column, plain, save, short_names, style_of
from testbed.study.convergence import ConvergencePoint
from testbed.study.plan import Study
from testbed.study.sweep import LearningRow, StudyRow

# Each figure's file, its axis, and the fields of a row that hold the mean and its interval.
_FIGURES = (
    ("sinr", "Output SINR (dB)", "sinr_db", "ci95_db"),
    ("ber", "Bit error ratio, QPSK", "ber", "ber_ci95"),
    ("relays-used", "Relays used", "relays_used", "relays_used_ci95"),
    ("rate", "Achievable rate (bit/s/Hz)", "rate_bit_per_s_hz", "rate_ci95"),
)
# The floors at which smaller bit error ratios and weight errors are drawn on logarithmic axes.
_LOWEST_BER = 1e-12
_ROUNDING = 1e-16
_EXACT_BOUND: dict[str, Any] = {"color": "0.55", "linewidth": 2.2, "zorder": 1}


def plot_sweep(study: Study, rows: Sequence[StudyRow], folder: Path) -> None:
    """Write one figure for each measure against the swept axis, with a curve for each algorithm."""
    swept, x_label = ("snr_db", "SNR (dB)") if study.kind == "snr" else ("relays", "Relays, M")
    curves = {
        name: sorted((row for row in rows if row.algorithm == name), key=attrgetter(swept))
        for name in _labels(rows)
    }
    x = _values(curves[BOUND], swept)

    def write(file: str, figure: Figure, axes: Axes) -> None:
        axes.set_xlabel(x_label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        _finish(figure, axes, f"{caption(study)}; bars are 95% intervals", folder / file)

    for file, y_label, mean_field, interval_field in _FIGURES:
        figure, (axes,) = new_figure()
        for name, own in curves.items():
            mean, look = _values(own, mean_field), _look(rows, name)
            if file == "sinr" and name == BOUND and study.csi_error_db is None:
                look["label"] = f"{BOUND} (bound)"
            if file == "sinr" and np.isnan(mean).any():
                look["label"] += " (gaps: no signal)"
            shown = np.maximum(mean, _LOWEST_BER) if file == "ber" else mean
            interval = _values(own, interval_field)
            _draw_curve(axes, x, shown, (shown - interval, shown + interval), look)
        if file == "sinr" and study.csi_error_db is not None:
            bound = _values(curves[BOUND], "bound_sinr_db")
            marker = "_" if len(x) == 1 else ""
            axes.plot(x, bound, marker=marker, label="bound, exact channels", **_EXACT_BOUND)
        axes.set(ylabel=y_label, yscale="log" if file == "ber" else "linear")
        write(file, figure, axes)
    if study.outage_db is not None:
        figure, (axes,) = new_figure()
        _draw_outage(axes, x, rows, curves)
        axes.set(ylabel=f"Outage probability at {study.outage_db:g} dB", yscale="log")
        write("outage", figure, axes)


def _draw_outage(
    axes: Axes, x: Real, rows: Sequence[StudyRow], curves: dict[str, list[StudyRow]]
) -> None:
    """Draw the outages. A logarithmic axis has no 0, so a point with none shows its upper limit."""
    limits = np.full(len(x), np.nan)
    for name, own in curves.items():
        values = np.array([_values(own, key) for key in ("outage", "outage_low", "outage_high")])
        share, low, high = np.where(values[0] > 0, values, np.nan)
        _draw_curve(axes, x, share, (low, high), _look(rows, name))
        limits = np.where(values[0] > 0, limits, values[2])
    if not np.isnan(limits).all():
        axes.plot(x, limits, "v", color="0.4", label="none seen: at most")


def _draw_curve(
    axes: Axes, x: Real, y: Real, interval: tuple[Real, Real], look: dict[str, Any]
) -> None:
    """Draw a curve, with a thin bar from the low to the high end of each point's interval."""
    axes.plot(x, y, **look)
    gaps = np.full(len(x), np.nan)  # which break one line into separate bars
    bars = np.column_stack([x, x, gaps]).ravel(), np.column_stack([*interval, gaps]).ravel()
    axes.plot(*bars, "_-", color=look["color"], linewidth=0.5, markersize=3, markeredgewidth=0.5)


def plot_learning(
    study: Study, rows: Sequence[StudyRow], learning: Sequence[LearningRow], folder: Path
) -> None:
    """Write the mean SINR against the step, at the highest point of the sweep."""
    relays, snr_db = point = max(study.points)
    figure, (axes,) = new_figure()
    for row in (row for row in rows if (row.relays, row.snr_db) == point):
        key = (*point, row.algorithm)
        own = [step for step in learning if (step.relays, step.snr_db, step.algorithm) == key]
        # An algorithm that takes no feedback is a level line.
        steps: Sequence[StudyRow | LearningRow] = own or [row] * study.steps
        mean, interval = _values(steps, "sinr_db"), _values(steps, "ci95_db")
        axes.plot(mean, markevery=0.1, **_look(rows, row.algorithm))
        if own:
            low, high = mean - interval, mean + interval
            axes.fill_between(range(len(own)), low, high, color="0.85", linewidth=0, zorder=1)
    axes.set(xlabel=f"Step (M = {relays}, SNR {snr_db:g} dB)", ylabel="Output SINR (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    _finish(figure, axes, f"{caption(study)}; bands are 95% intervals", folder / "learning")


def plot_convergence(study: Study, curves: Sequence[ConvergencePoint], folder: Path) -> None:
    """Write the weights' error and the relays' power against the messages sent."""
    figure, (errors, powers) = new_figure(2, height_in=5.6, sharex=True)
    methods = dict.fromkeys((point.algorithm, point.topology) for point in curves)
    for position, method in enumerate(methods):
        own = [point for point in curves if (point.algorithm, point.topology) == method]
        sent = [max(point.exchanges, 1) for point in own]
        style = style_of(method[1] if method[0] == "consensus" else method[0], position)
        look = {**style._asdict(), "markevery": 0.12, "markerfacecolor": "none"}
        error = [max(point.median_error, _ROUNDING) for point in own]
        errors.loglog(sent, error, label=", ".join(method), **look)
        powers.loglog(sent, [point.median_power for point in own], **look)
    powers.axhline(1, color="black", linewidth=0.8, zorder=1)
    errors.set_ylabel("Median relative error")
    powers.set(xlabel="Messages between neighbours", ylabel="Median power / budget")
    _finish(figure, errors, caption(study), folder / "convergence")


def caption(study: Study) -> str:
    """Say in one line what stays fixed in a study."""
    selection, error_db = study.options.selection, study.csi_error_db
    stepped = study.steps > 1 and any(learns(name, study.options) for name in study.algorithms)
    parts = [
        *([] if study.kind == "relays" else [f"M = {study.relays[0]}"]),
        f"K = {study.sources}",
        *([] if study.kind == "snr" else [f"SNR {study.snr_db[0]:g} dB"]),
        f"INR {study.inr_db:g} dB",
        f"budget {study.total_power_dbw:g} dBW",
        *([] if study.relay_power_dbw is None else ["limits per relay"]),
        *([] if selection.criterion == "destination" else [f"criterion {selection.criterion}"]),
        *([] if selection.min_relays == 1 else [f"at least {selection.min_relays} relays"]),
        *([] if selection.fixed_relays is None else [f"subsets of {selection.fixed_relays}"]),
        *([] if error_db is None else [f"channel errors of {error_db:g} dB"]),
        *([f"{study.steps} steps"] if stepped else []),
        f"{study.draws} draws" if study.draws > 1 else "1 draw",
    ]
    return ", ".join(parts)


def _labels(rows: Sequence[StudyRow]) -> dict[str, str]:
    """Return each algorithm's label for a legend, in the study's order."""
    names = list(dict.fromkeys(row.algorithm for row in rows))
    return dict(zip(names, map(plain, short_names(names)), strict=True))


def _look(rows: Sequence[StudyRow], name: str) -> dict[str, Any]:
    """Return matplotlib's arguments for an algorithm's curve. Open markers hide no other curve."""
    labels = _labels(rows)
    style = style_of(name, list(labels).index(name))
    return {"label": labels[name], "markerfacecolor": "none", **style._asdict()}


def _values(rows: Sequence[object], field: str) -> Real:
    """Return one field of these rows, with NaN for None."""
    return np.array([getattr(row, field) for row in rows], dtype=np.float64)


def _finish(figure: Figure, top: Axes, title: str, path: Path) -> None:
    """Add the title and the legend, and save. In a paper, the caption takes the title's place."""
    if not one_column():
        top.set_title(title, fontsize="small", wrap=True)
    longest = max(map(len, top.get_legend_handles_labels()[1]))
    columns = min(3, max(1, (52 if one_column() else 100) // (longest + 5)))
    figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize="small")
    save(figure, path)
