"""Draws the radios' health: each node over the run, and the spectrum at the destination."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from testbed.analysis.health import NodeHealth
from testbed.report import drawing
from testbed.report.drawing import GREY, Plot, key, label
from testbed.report.style import new_figure, one_column
from testbed.runs.records import Real

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
_MARKERS = ("o", "s", "^", "v", "D", "x", "+", "<", ">", "*")
_MOST_NAMED = 18


def nodes_over_time(nodes: Sequence[NodeHealth], rounds: Sequence[int]) -> Plot:
    """A panel for each quantity that any node reported, with a line for each node."""
    # The receive gain is set anew in each round, so it is taken off to make levels comparable.
    panels = {
        "Frequency offset,\nless its median (Hz)": [_less_median(n.offset_hz) for n in nodes],
        "Pilot level at a receive\ngain of 0 dB (dBFS)": [n.at_0_db(n.level_dbfs) for n in nodes],
        "Noise floor at a receive\ngain of 0 dB (dBFS)": [n.at_0_db(n.noise_dbfs) for n in nodes],
        "Time in hand (ms)": [1e3 * node.slack_s for node in nodes],
    }
    shown = {title: values for title, values in panels.items() if np.isfinite(values).any()}
    height_in = 0.9 + (1.9 if one_column() else 1.55) * len(shown)
    figure, stack = new_figure(len(shown), height_in=height_in, sharex=True)
    looks = [(_COLOURS[n % len(_COLOURS)], _MARKERS[n % len(_MARKERS)]) for n in range(len(nodes))]
    for axes, (title, values) in zip(stack, shown.items(), strict=True):
        for own, (color, marker) in zip(values, looks, strict=True):
            size = 3.5 if len(rounds) <= 60 else 1.5
            axes.plot(rounds, own, color=color, marker=marker, mfc="none", ms=size, lw=0.7)
        if "in hand" in title:
            axes.axhline(0, color=GREY, lw=0.8)
        axes.set_ylabel(title, fontsize="small")
    stack[-1].set(xlabel="Round")
    stack[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.align_ylabels(stack)
    named = list(zip(nodes, looks, strict=True))[:_MOST_NAMED]
    drawing.legend(figure, [key(label(n.name), marker, "-", color) for n, (color, marker) in named])
    caption = (
        "From each round's calibration, and from the agents' reports. A node with no time in hand "
        "was late. Offsets are relative to the destination's carrier."
    )
    if len(nodes) > len(named):
        caption += f" The legend names the first {len(named)} of {len(nodes)} nodes."
    return Plot("health", "Each node over the run", caption, figure)


def spectrum(median_db: Real, highest_db: Real) -> Plot:
    """The power density of the data bursts, in equal bins across the sample rate."""
    figure, (axes,) = new_figure(height_in=3.0)
    frequency = (np.arange(len(median_db)) + 0.5) / len(median_db) - 0.5
    handles = axes.plot(frequency, median_db, color=_COLOURS[0], label="median burst")
    handles += axes.plot(frequency, highest_db, "--", color=GREY, lw=0.9, label="highest")
    axes.set(xlabel="Frequency / sample rate", ylabel="Density over noise (dB)", xlim=(-0.5, 0.5))
    drawing.legend(figure, handles)
    caption = (
        "The signal fills the middle. Shoulders beside it point at compression, and a narrow line "
        "at a carrier."
    )
    return Plot("spectrum", "The spectrum at the destination", caption, figure)


def _less_median(values: Real) -> Real:
    known = values[np.isfinite(values)]
    return values - np.median(known) if len(known) else values
