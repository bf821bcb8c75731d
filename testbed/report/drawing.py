"""What the report's figures share: each algorithm's rows and look, labels, legends and thinning."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from testbed.analysis.means import Mean
from testbed.analysis.results import AlgorithmResult
from testbed.analysis.rows import MeasurementRow
from testbed.analysis.summary import RunSummary
from testbed.report.style import Style, new_figure, one_column, plain, style_of
from testbed.report.text_table import counted
from testbed.runs.records import Real

_T = TypeVar("_T")
MOST_MARKS = 400  # for each algorithm
MOST_PANELS = 12
GREY = "0.45"
_MOST_LINES = 4  # of one label


@dataclass(frozen=True)
class Plot:
    """A figure, with the words that stand under it on the page."""

    name: str  # of its files
    title: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class AlgorithmSeries:
    """One algorithm over the whole run."""

    algorithm: str
    style: Style
    rows: Sequence[MeasurementRow]
    valid: Sequence[MeasurementRow]
    results: Sequence[AlgorithmResult]  # one for each point

    @property
    def outages(self) -> int:
        return sum(result.outages for result in self.results)

    @property
    def label(self) -> str:
        """Its name as typed, and how many of its measurements are missing from a figure."""
        failed = len(self.rows) - len(self.valid) - self.outages
        lacking = [counted(self.outages, "outage")] * bool(self.outages)
        lacking += [f"{failed} failed"] * bool(failed)
        return label(self.algorithm) + (f" ({', '.join(lacking)})" if lacking else "")

    @property
    def marks(self) -> dict[str, Any]:
        """Arguments for `plot`. Marks are hollow, so that they do not hide each other."""
        style = self.style
        return {"color": style.color, "marker": style.marker, "linestyle": "", "mfc": "none"}

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.style.color, "linestyle": self.style.linestyle, "lw": 1.1}


def series_of(rows: Sequence[MeasurementRow], summary: RunSummary) -> list[AlgorithmSeries]:
    found = []
    for position, name in enumerate(dict.fromkeys(r.algorithm for r in summary.results)):
        own = [row for row in rows if row.algorithm == name]
        valid = [row for row in own if row.measured_sinr_db is not None]
        results = [result for result in summary.results if result.algorithm == name]
        found.append(AlgorithmSeries(name, style_of(name, position), own, valid, results))
    return found


def grid(
    count: int, most_columns: int, height_in: float, *, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, in rows that are each `height_in` inches high."""
    columns = min(count, most_columns)
    lines = math.ceil(count / columns)
    figure, panels = new_figure(lines, columns, height_in=0.4 + height_in * lines, sharey=sharey)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def list_height_in(series: Sequence[AlgorithmSeries], each_in: float) -> float:
    """The height of a figure that gives each algorithm a line of its own."""
    lines = sum(0.55 + 0.45 * len(one.label.splitlines()) for one in series[:20])
    return (2.1 if one_column() else 1.4) + each_in * lines


def levels_db(means: Sequence[Mean | None]) -> Real:
    """The means as numbers. NaN, for a missing one, is not drawn."""
    return np.array([mean.mean_db if mean else math.nan for mean in means])


def half_intervals_db(means: Sequence[Mean | None]) -> Real:
    return np.array([m.ci95_db[1] - m.mean_db if m and m.ci95_db else math.nan for m in means])


def draw_bounds(axes: Axes, x: Real, y: Real, color: str, *, leftwards: bool = False) -> None:
    """Draw an arrow from each of these means towards lower SINR, to mark it as an upper bound."""
    tip = (-17, 0) if leftwards else (0, -17)
    for place in zip(x, y, strict=True):
        arrow = {"arrowstyle": "<|-", "color": color, "lw": 0.9, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", place, tip, textcoords="offset points", arrowprops=arrow, size=8)


def bound_key(*, leftwards: bool = False) -> Line2D:
    return key("upper bound", r"$\leftarrow$" if leftwards else r"$\downarrow$", mfc=GREY)


def columns(rows: Sequence[MeasurementRow], *names: str) -> list[Real]:
    """These fields of the rows as arrays, with NaN for None."""
    return [np.array([getattr(row, name) for row in rows], dtype=float) for name in names]


def thinned(items: Sequence[_T], most: int = MOST_MARKS) -> list[_T]:
    """Evenly spaced items, with the first and the last."""
    count = min(len(items), most)
    return [items[n] for n in np.linspace(0, len(items) - 1, count).round().astype(int)]


def thinning_note(series: Sequence[AlgorithmSeries]) -> str:
    if all(len(one.valid) <= MOST_MARKS for one in series):
        return ""
    return f" At most {MOST_MARKS} evenly spaced rounds of each algorithm are drawn."


def pooling_note(series: Sequence[AlgorithmSeries]) -> str:
    return ", over all points of the sweep" if len(series[0].results) > 1 else ", over the run"


def label(text: str, width: int = 30) -> str:
    """A user's text as typed, wrapped if it is long. Over four lines, it loses its middle."""
    lines = textwrap.wrap(text, width, break_on_hyphens=False) if len(text) > width else [text]
    if len(lines) > _MOST_LINES:
        lines = [lines[0], "…", *lines[-2:]]
    return "\n".join(map(plain, lines))


def key(text: str, marker: str, line: Any = "", color: str = GREY, mfc: str = "none") -> Line2D:
    """An entry for a legend."""
    return Line2D([], [], label=text, marker=marker, linestyle=line, color=color, mfc=mfc)


def keys(series: Sequence[AlgorithmSeries], *, lines: bool = False) -> list[Line2D]:
    return [
        key(s.label, s.style.marker, s.style.linestyle if lines else "", s.style.color)
        for s in series
    ]


def legend(figure: Figure, handles: Sequence[Any]) -> None:
    """Put the legend above the panels, in as many columns as fit."""
    longest = max(len(line) for handle in handles for line in handle.get_label().splitlines())
    count = max(min(len(handles), (74 if one_column() else 88) // (longest + 7)), 1)
    if len(handles) / count > 4:
        # A tall legend would otherwise take its room from the panels.
        figure.set_figheight(figure.get_figheight() + 0.15 * (len(handles) / count - 4))
    figure.legend(
        handles=handles, loc="outside upper center", ncols=count, frameon=False, fontsize="small"
    )
