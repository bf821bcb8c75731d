"""The look that all plots share: fit for a paper, legible in grey and for colour-blind readers.

Plots are made by `new_figure` and written by `save`. Inside `with figure_style("ieee")`, the same
code gives figures for one column of an IEEE paper.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nodes.errors import InputError
from nodes.messages import printable

FIGURE_STYLES = ("default", "ieee")
IEEE_COLUMN_IN = 3.5
# A column is narrower than the default figure by more than its text is smaller, so a figure is
# made this much taller than in proportion.
_IEEE_STRETCH = 1.3
# STIX looks like Times and comes with matplotlib, so every machine embeds the same font.
_IEEE: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Serif"],
    "mathtext.fontset": "stix",
    "font.size": 9,  # which makes "small" 7.5 points
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "axes.titlesize": "medium",
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.0,
    "lines.markersize": 4.5,
    "lines.markeredgewidth": 0.8,
    "legend.fontsize": 8,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.5,
    "legend.handlelength": 2.6,  # long enough to show the dashes beside the marker
    "legend.labelspacing": 0.3,
    "image.cmap": "cividis",  # its lightness rises steadily, so it reads in grey
}


class Style(NamedTuple):
    """How one curve looks, in matplotlib's words: `axes.plot(x, y, **style._asdict())`."""

    color: str
    marker: str
    linestyle: str


# The colours are Okabe and Ito's, then Paul Tol's. Markers alone tell the algorithms apart.
_BUILT_IN = {
    "consensus": Style("#0072B2", "o", "-"),
    "lmmsec-g": Style("#E69F00", "s", "-."),
    "smmsec-g": Style("#009E73", "^", "-"),
    "exhaustive": Style("#D55E00", "x", ":"),
    "max-sinr": Style("#000000", "d", "--"),
    "consensus-printed": Style("#56B4E9", "v", ":"),
    "best-single": Style("#CC79A7", "*", "-."),
    "equal-power": Style("#999933", "+", "--"),
    "random-subset": Style("#777777", "<", ":"),
    "robust-max-sinr": Style("#661100", "p", "-."),
    "one-bit": Style("#6699CC", ">", "-"),
}
_COLOURS = ("#882255", "#332288", "#44AA99", "#AA4499", "#117733")
_MARKERS = ("P", "D", "h", "X", "1", "2", "3")
_LINES = ("-", "--", "-.", ":")


def style_of(algorithm: str, position: int) -> Style:
    """Return a built-in algorithm's own look, or for any other the look of its list position."""
    return _BUILT_IN.get(algorithm) or Style(
        _COLOURS[position % len(_COLOURS)],
        _MARKERS[position % len(_MARKERS)],
        _LINES[position % len(_LINES)],
    )


@contextlib.contextmanager
def figure_style(name: str) -> Iterator[None]:
    """Use one of FIGURE_STYLES for the figures that are made and saved inside this block."""
    if name not in FIGURE_STYLES:
        raise InputError(f"Unknown style {name!r}. Choose from {', '.join(FIGURE_STYLES)}.")
    # A true minus sign makes each PDF embed its font twice, which is only worth it for a paper.
    with matplotlib.rc_context(_IEEE if name == "ieee" else {"axes.unicode_minus": False}):
        yield


def one_column() -> bool:
    """Say whether the `ieee` style is in force, in which a plot should stack its panels."""
    return all(matplotlib.rcParams[key] == _IEEE[key] for key in ("font.family", "font.size"))


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    width_in: float = 6.4,
    height_in: float = 4.0,
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Make a figure and its axes, row by row. It needs no display, and pyplot never hears of it.

    The `ieee` style scales the size that is asked for to the width of one column.
    """
    if one_column():
        width_in, height_in = IEEE_COLUMN_IN, height_in * _IEEE_STRETCH * IEEE_COLUMN_IN / width_in
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharex=sharex, sharey=sharey, squeeze=False).flat)
    for axes in panels:
        axes.grid(color="0.9", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def plain(text: str) -> str:
    """Escape a user's text, so that matplotlib draws it as it is."""
    text = printable(text)
    # A legend leaves out any label that begins with an underscore.
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def short_names(algorithms: list[str]) -> list[str]:
    """Drop the folders from names such as `path/mine.py:gains`, unless that makes two alike."""
    in_file = re.compile(r".+\.py:[\w.]+")
    short = [PurePath(name).name if in_file.fullmatch(name) else name for name in algorithms]
    return short if len(set(short)) == len(short) else algorithms


def save(figure: Figure, path: Path) -> None:
    """Write `path` with .png and with .pdf added. The same figure gives the same bytes."""
    figure.savefig(f"{path}.png", dpi=600 if one_column() else 200)
    figure.set_layout_engine("none")  # laying it out again would take longer than drawing it
    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(f"{path}.pdf", metadata={"CreationDate": None})
