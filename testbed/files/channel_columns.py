"""Finds the header of a table of channels, and works out which columns give each link's gain.

A table names the two ends of a link in its rows, in its headings, or one in each:

    long        from,to,re,im                           one link in a row
    wide        source1_relay1,relay1_destination,...   one round in a row
    by relay    relay,source1,source2,destination       one relay in a row

A round is one snapshot of all links. `layout` holds the user's answers to what a file leaves open
(`channel_layout`), and `channel_names` says what each heading means.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from testbed.files.channel_layout import Layout, ask_for
from testbed.files.channel_names import (
    KEY_QUANTITIES,
    ColumnMeaning,
    NodeName,
    column_meaning,
    is_unit,
    node_name,
)
from testbed.files.csv_cells import SEPARATORS, TITLE_LINES, TableHeader, split_line
from testbed.files.numbers import split_complex
from testbed.files.text import quote

# The sets of columns that give a complex gain. The first that a table has is used. "h" is the
# gain itself: a complex number, or a level if it is real and a phase stands beside it.
_GAIN_FORMS = (
    ("re", "im"),
    ("magnitude", "phase"),
    ("power", "phase"),
    ("loss", "phase"),
    ("h", "phase"),
    ("h",),
)
_AMPLITUDE_FROM: dict[str, Callable[[NDArray[np.float64]], NDArray[np.float64]]] = {
    "linear": lambda level: level,
    "power": np.sqrt,
    "db": lambda level: 10 ** (level / 20),
}
_RADIANS_IN = {"rad": 1.0, "deg": np.pi / 180}
_NUMBERED_RELAY = re.compile(r"(?<![a-z])(relay|rel|rly|r)[ _-]?[0-9]", re.IGNORECASE)
_NAMED_IN_LAYOUT = ("round", "from", "to", "re", "im", "h")


@dataclass(frozen=True)
class TableColumn:
    """A column whose heading was recognised. `index` counts from 0."""

    index: int
    heading: str
    meaning: ColumnMeaning


@dataclass(frozen=True)
class GainColumns:
    """The one or two columns that give a gain, and the nodes that their headings name."""

    nodes: tuple[NodeName, ...]
    columns: tuple[TableColumn, ...]

    def gains(
        self, path: Path, values: NDArray[np.complex128], layout: Layout
    ) -> NDArray[np.complex128]:
        """Turn the numbers of these columns, of shape (rows, columns), into complex gains."""
        first, second = self.columns[0], self.columns[-1]
        if first.meaning.quantity == "re":
            return np.ascontiguousarray(values.real).view(np.complex128)[:, 0]
        if first is second or values[:, 0].imag.any():
            return values[:, 0]
        level, phase = values.real.T
        phase_unit = layout.get("phase", second.meaning.unit)
        if phase_unit not in _RADIANS_IN:
            likely = "deg" if np.abs(phase).max() > 2 * np.pi else "rad"
            raise InputError(
                f"{path}: the column {quote(second.heading)} runs from {phase.min():.4g} to "
                f"{phase.max():.4g}, and has no unit. Is it in degrees (deg) or radians (rad)? "
                + ask_for(f"phase={likely}")
            )
        unit = layout.get("magnitude", _level_unit(first.meaning))
        if unit not in _AMPLITUDE_FROM or (unit != "db" and level.min() < 0):
            raise InputError(
                f"{path}: the column {quote(first.heading)} runs from {level.min():.4g} to "
                f"{level.max():.4g}. Is it an amplitude (linear), a power ratio (power) or in dB "
                f"(db)? {ask_for('magnitude=db' if level.min() < 0 else 'magnitude=linear')}"
            )
        with np.errstate(all="ignore"):  # what is not finite is refused with its link's name
            amplitude = _AMPLITUDE_FROM[unit](level)
            if first.meaning.quantity == "loss":
                amplitude = 1 / amplitude
            return np.asarray(amplitude * np.exp(1j * phase * _RADIANS_IN[phase_unit]))


def _level_unit(meaning: ColumnMeaning) -> str | None:
    """The unit of a column of levels, where its heading leaves no doubt."""
    if meaning.unit == "db":
        return "db"
    if meaning.quantity == "magnitude":
        return "linear"
    return "power" if (meaning.quantity, meaning.unit) == ("power", "linear") else None


@dataclass(frozen=True)
class TablePlan:
    """How to read the rows below a header."""

    header: TableHeader
    gains: list[GainColumns]
    node_columns: list[int]  # those that name the nodes which the headings do not
    round_column: TableColumn | None


def find_header(lines: list[str], layout: Layout) -> TableHeader | None:
    """The line with the most recognised headings, or None if no line has two."""
    best, most = None, 1.0
    for line, content in enumerate(lines[:TITLE_LINES], start=1):
        for separator in SEPARATORS:
            # numpy.savetxt writes its header as a comment.
            headings = split_line(content.lstrip("#%"), separator)
            meanings = {column.meaning[:2] for column in _columns(headings, layout)}
            if len(meanings) <= most:
                continue
            only_nodes = all(nodes or kind in ("from", "to", "relay") for kind, nodes in meanings)
            if only_nodes and any(map(split_complex, headings)):
                continue  # a row of links, which names nodes too
            # A title is also words between spaces, so those count for less.
            count = len(meanings) - (0.5 + len(headings) / 4 if separator == " " else 0)
            if count > most:
                best, most = TableHeader(line, separator, headings), count
                break  # before spaces are tried, which a heading may have inside it
    return best and _with_units(best, lines)


def _with_units(header: TableHeader, lines: list[str]) -> TableHeader:
    """Join a row of units, such as `,,dB,deg`, to the headings above it."""
    below = split_line("".join(lines[header.line : header.line + 1]), header.separator)
    units = [cell.strip("[]()-") for cell in below]
    if (
        not any(below)
        or len(below) != len(header.headings)
        or not all(map(is_unit, filter(None, units)))
    ):
        return header
    headings = [f"{name} {unit}".strip() for name, unit in zip(header.headings, units, strict=True)]
    return TableHeader(header.line + 1, header.separator, headings)


def _columns(headings: list[str], layout: Layout) -> list[TableColumn]:
    """The recognised columns. A name in the layout takes priority over the usual spellings."""
    named = {layout[key].lower(): key for key in _NAMED_IN_LAYOUT if key in layout}
    columns = []
    for index, heading in enumerate(headings):
        meaning = column_meaning(heading)
        if key := named.get(heading.lower()):
            meaning = ColumnMeaning("sequence" if key == "round" else key, rank=-2)
        if meaning and not (meaning.quantity == "round" and "round" in layout):
            columns.append(TableColumn(index, heading, meaning))
    return columns


def plan_table(path: Path, header: TableHeader, layout: Layout) -> TablePlan:
    """Decide from the header whether the table is long, wide or by relay."""
    place = f"{path}, line {header.line}"
    shown = ", ".join(map(quote, header.headings[:12]))
    for key in _NAMED_IN_LAYOUT:
        if key in layout and layout[key].lower() not in map(str.lower, header.headings):
            raise InputError(
                f"{place}: the layout names the column {quote(layout[key])}, but the header has "
                f"{shown}. Correct the layout."
            )
    columns = _columns(header.headings, layout)
    keys = {q: _one(place, columns, q, ()) for q in KEY_QUANTITIES if q != "sequence"}
    sequences = [column for column in columns if column.meaning.quantity == "sequence"]
    round_column = keys["round"] or min(sequences, key=lambda c: c.meaning.rank, default=None)

    def gains_naming(count: int) -> list[GainColumns]:
        groups = dict.fromkeys(c.meaning.nodes for c in columns if len(c.meaning.nodes) == count)
        return [_gain_columns(place, shown, columns, nodes, layout) for nodes in groups]

    if keys["from"] and keys["to"] and not (keys["relay"] and _has_no_gain(columns)):
        return TablePlan(
            header, gains_naming(0), [keys["from"].index, keys["to"].index], round_column
        )
    if wide := gains_naming(2):
        _refuse_strays(place, header, wide, lambda heading: bool(_NUMBERED_RELAY.search(heading)))
        return TablePlan(header, wide, [], keys["round"])
    if keys["link"]:
        return TablePlan(header, gains_naming(0), [keys["link"].index], round_column)
    # Here a column called `source` or `destination` holds that node's gains.
    for index, column in enumerate(columns):
        if column.meaning.quantity in ("from", "to") and (node := node_name(column.heading)):
            columns[index] = TableColumn(column.index, column.heading, ColumnMeaning("h", (node,)))
    if len(by_relay := gains_naming(1)) > 1 and (keys["relay"] or not header.headings[0]):
        _refuse_strays(place, header, by_relay, lambda heading: not column_meaning(heading))
        return TablePlan(
            header, by_relay, [keys["relay"].index if keys["relay"] else 0], round_column
        )
    missing = [key for key in ("from", "to") if not keys[key]]
    raise InputError(
        f"{place}: the header has no column {' or '.join(missing)}; it has {shown}. Which columns "
        f"name the ends of each link? {ask_for('from=NAME, to=NAME')}"
    )


def _refuse_strays(
    place: str, header: TableHeader, gains: list[GainColumns], suspect: Callable[[str], bool]
) -> None:
    """Refuse an unused column that may hold a link. Leaving out an interferer raises the SINR."""
    links = {group.nodes for group in gains}
    for heading in filter(None, header.headings):
        meaning = column_meaning(heading)
        if suspect(heading) and not (meaning and meaning.nodes in links):
            raise InputError(
                f"{place}: the column {quote(heading)} may hold a link, but which one is not "
                f"clear. Name it like {quote(gains[0].columns[0].heading)}, or remove it."
            )


def _has_no_gain(columns: list[TableColumn]) -> bool:
    """Whether no column holds a gain for a link that its row names."""
    return all(c.meaning.nodes or c.meaning.quantity in KEY_QUANTITIES for c in columns)


def _one(
    place: str, columns: list[TableColumn], quantity: str, nodes: tuple[NodeName, ...]
) -> TableColumn | None:
    """The column with this meaning. Of several, that with the plainest heading is taken."""
    found = [column for column in columns if column.meaning[:2] == (quantity, nodes)]
    found.sort(key=lambda column: (column.meaning.rank, column.meaning.unit or "~"))
    if len(found) > 1 and found[0].meaning == found[1].meaning:
        raise InputError(
            f"{place}: two columns are named {quantity}: {quote(found[0].heading)} and "
            f"{quote(found[1].heading)}. Remove one."
        )
    return found[0] if found else None


def _gain_columns(
    place: str, shown: str, columns: list[TableColumn], nodes: tuple[NodeName, ...], layout: Layout
) -> GainColumns:
    """Choose among the columns that name these nodes. `shown` is the header, for messages."""
    columns = [column for column in columns if column.meaning.nodes == nodes]
    present = {column.meaning.quantity for column in columns}
    # Half of a pair must not be passed over in favour of a column such as `gain`.
    lacking = {"re", "im"} - present if len({"re", "im"} & present) == 1 else set()
    for form in (("h",),) if "h" in layout else _GAIN_FORMS:
        if present.issuperset(form) and not (lacking and form[0] == "h" and "h" not in layout):
            chosen = [_one(place, columns, quantity, nodes) for quantity in form]
            return GainColumns(nodes, tuple(filter(None, chosen)))
    if not lacking:
        lacking = {"phase"} if present & {"magnitude", "power", "loss"} else {"re", "im"}
    beside = f" to go with {quote(columns[0].heading)}" if nodes else ""
    raise InputError(
        f"{place}: the header has no column {' or '.join(sorted(lacking, reverse=True))}{beside}; "
        f"it has {shown}. A gain needs re and im, a magnitude and a phase, or one complex column "
        f"h. Do they have other names? {ask_for('re=NAME, im=NAME')}"
    )
