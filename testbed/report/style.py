"""The look that all plots share: fit for a paper, legible in grey and for colour-blind readers."""

from pathlib import Path, PurePath
from typing import NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nodes.messages import printable


class Style(NamedTuple):
    """The field names are matplotlib's: `axes.plot(x, y, **style._asdict())`."""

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
}
_COLOURS = ("#882255", "#332288", "#44AA99", "#AA4499", "#117733")
_MARKERS = ("P", ">", "h", "X", "p", "1", "2")
_LINES = ("-", "--", "-.", ":")


def style_of(algorithm: str, position: int) -> Style:
    """A built-in algorithm always looks the same. Any other goes by its position in the list."""
    return _BUILT_IN.get(algorithm) or Style(
        _COLOURS[position % len(_COLOURS)],
        _MARKERS[position % len(_MARKERS)],
        _LINES[position % len(_LINES)],
    )


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    width_in: float = 6.4,
    height_in: float = 4.0,
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. It needs no display, and pyplot never hears of it."""
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharex=sharex, sharey=sharey, squeeze=False).flat)
    for axes in panels:
        axes.grid(color="0.9", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def plain(text: str) -> str:
    """A user's text, such that matplotlib draws it as it is."""
    text = printable(text)
    # A legend leaves out any label that begins with an underscore.
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def short_names(algorithms: list[str]) -> list[str]:
    """The names without their files' folders, unless only the folders tell them apart."""
    short = [PurePath(name).name for name in algorithms]
    return short if len(set(short)) == len(short) else algorithms


def save(figure: Figure, path: Path) -> None:
    """Write `path` with .png and with .pdf added. The same figure gives the same bytes."""
    figure.savefig(f"{path}.png", dpi=200)
    figure.set_layout_engine("none")  # laying it out again would take longer than drawing it
    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(f"{path}.pdf", metadata={"CreationDate": None})
