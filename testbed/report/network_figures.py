"""Draws why measured SINR differs from predicted, how the relays were used, and their consensus."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from testbed.analysis.summary import RunSummary
from testbed.report import drawing
from testbed.report.drawing import AlgorithmSeries, Plot, label
from testbed.report.style import new_figure, one_column, style_of
from testbed.runs.records import Real

_PARTS = {
    "drift": ("#D55E00", "////"),
    "estimation": ("#56B4E9", "...."),
    "clipping": ("#E69F00", "xxxx"),
    "unexplained": ("0.85", ""),
}
# A logarithmic axis cannot show a residual of zero.
_LEAST_RESIDUAL = 1e-16


def breakdown(series: Sequence[AlgorithmSeries]) -> Plot:
    """The mean parts of each algorithm's gap, with losses stacked to the left of zero.

    The gap is measured less predicted SINR. `analysis/gap_breakdown.py` defines its parts.
    """
    figure, (axes,) = new_figure(height_in=drawing.list_height_in(series, 0.42))
    axes.use_sticky_edges = False
    y = np.arange(len(series))
    losses, gains = np.zeros(len(series)), np.zeros(len(series))
    handles: list[Any] = []
    for part, (colour, hatch) in _PARTS.items():
        means = np.array([_mean_part(one, f"{part}_db") for one in series])
        start = np.where(means < 0, losses, gains)
        look: dict[str, Any] = {"color": colour, "hatch": hatch, "edgecolor": "0.2", "lw": 0.5}
        handles.append(axes.barh(y, means, 0.6, start, label=part, **look))
        losses, gains = losses + np.minimum(means, 0), gains + np.maximum(means, 0)
    handles += axes.plot(losses + gains, y, "D", color="black", label="whole gap")
    wander = [_mean_part(one, "wander_db") for one in series]
    handles += axes.plot(wander, y, "o", color="black", mfc="white", label="from phase noise")
    axes.axvline(0, color="black", lw=0.8)
    axes.set_yticks(y, [one.label for one in series])
    axes.set(ylim=(len(series) - 0.4, -0.6), xlabel="Mean gap to predicted (dB)")
    drawing.legend(figure, handles)
    caption = (
        f"Means of the valid bursts{drawing.pooling_note(series)}. The circle is what phase noise "
        "is expected to cost, which lies within the unexplained part."
    )
    return Plot("account", "The breakdown of the gap", caption, figure)


def relays(series: Sequence[AlgorithmSeries], summary: RunSummary) -> Plot:
    """How often each algorithm selected each relay, and the power that it gave it."""
    height_in = drawing.list_height_in(series, 0.33)
    if one_column():
        figure, panels = new_figure(2, 1, height_in=1.5 * height_in, sharex=True)
    else:
        figure, panels = new_figure(1, 2, height_in=height_in, sharey=True)
    share = np.array([np.mean([r.selected_share for r in one.results], axis=0) for one in series])
    power = np.array([np.mean([r.relay_power for r in one.results], axis=0) for one in series])
    ticks = np.array(drawing.thinned(range(len(summary.relays)), 10))
    names = [label(summary.relays[m], 14) for m in ticks]
    titles = ("Selected (% of rounds)", "Mean power (linear)")
    for axes, values, title, form in zip(
        panels, (100 * share, power), titles, ("{:.0f}", "{:.2g}"), strict=True
    ):
        top = max(float(values.max()), 1e-12)
        cells = axes.pcolormesh(values, cmap="Blues", vmin=0, vmax=top)
        if len(summary.relays) <= 6:
            for (y, x), value in np.ndenumerate(values):
                ink, text = "white" if value > 0.6 * top else "black", form.format(value)
                axes.text(x + 0.5, y + 0.5, text, ha="center", va="center", color=ink, size=8)
        elif (bar := figure.colorbar(cells, ax=axes)).solids is not None:
            bar.solids.set_rasterized(False)
        axes.grid(visible=False)
        axes.set_title(title, fontsize="medium")
        axes.set_xticks(ticks + 0.5, names, rotation=45, ha="right", rotation_mode="anchor")
        axes.set_yticks(np.arange(len(series)) + 0.5, [label(one.algorithm) for one in series])
        axes.set_ylim(len(series), 0)
    caption = "Transmit power by the estimated channels, in the budget's units"
    caption += f"{drawing.pooling_note(series)}."
    return Plot("relays", "Relay selection and power", caption, figure)


def agreement(residuals: Mapping[tuple[str, int], Real]) -> Plot:
    """The convergence of the consensus by which the relays agree on their gains.

    `residuals` holds the relative errors of the total power, (agreements, iterations), by topology
    and by depth, which is the most hops from the leading relay to another.
    """
    figure, (axes,) = new_figure(height_in=3.6)
    handles: list[Any] = []
    for position, ((topology, depth), own) in enumerate(residuals.items()):
        style = style_of(topology, position)
        low, middle, high = np.quantile(np.maximum(own, _LEAST_RESIDUAL), (0.1, 0.5, 0.9), axis=0)
        x = 2 * max(depth, 1) * np.arange(1, len(middle) + 1)
        axes.fill_between(x, low, high, color=style.color, alpha=0.15, lw=0)
        look: dict[str, Any] = {"mfc": "none", "ms": 4, "markevery": max(len(x) // 12, 1)}
        handles += axes.plot(x, middle, label=f"{topology} ({len(own)})", **style._asdict(), **look)
    axes.set(yscale="log", xlabel="Messages in sequence", ylabel="Relative error of total power")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    drawing.legend(figure, handles)
    caption = (
        "The median over each topology's agreements, whose number is in brackets, and the band "
        "that holds 80% of them. An agreement that has ended keeps its last value. Each mark is "
        "one iteration, which goes out from the leader to the farthest relay and back."
    )
    return Plot("agreement", "Convergence of the relays' agreement", caption, figure)


def _mean_part(one: AlgorithmSeries, name: str) -> float:
    values = [(getattr(result.account, name) or 0.0, result.valid) for result in one.results]
    return sum(value * count for value, count in values) / max(len(one.valid), 1)
