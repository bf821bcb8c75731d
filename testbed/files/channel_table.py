"""Reads channels from the rows of a text table that names its links.

A row holds one link or several, each in a set of gain columns such as `re` and `im`. A link's ends
are named in the row's cells, in those columns' headings, or one in each. The result is `F`, from
each source to each relay, and `g`, from each relay to the destination, for every round (one
snapshot of all links). `layout` holds the user's answers to what a file leaves open.
"""

import re
from array import array
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from testbed.files.channel_columns import TableColumn, TablePlan, plan_table
from testbed.files.channel_layout import Layout, ask_for
from testbed.files.channel_names import NodeName, node_name
from testbed.files.csv_cells import TableHeader, rows_below
from testbed.files.numbers import NumberReader, whole_number
from testbed.files.text import quote
from testbed.sizes import MAX_RELAYS, MAX_ROUNDS, MAX_SOURCES

_Complex = NDArray[np.complex128]
_Integers = NDArray[np.int64]
_Link = tuple[NodeName, NodeName]

_HOPS = {("source", "relay"), ("interferer", "relay"), ("relay", "destination")}
_ARROW = re.compile(r"\s*(?:-+>|→|>|[ _]to[ _]|[-_:/,](?=\s*[^\W\d]))\s*", re.IGNORECASE)
# A link's slot is its source's number from 1, or this for the link to the destination.
_TO_DESTINATION = 0


@dataclass
class _Entries:
    """What has been read from one set of gain columns, with one entry for each row."""

    keys: "array[int]" = field(default_factory=lambda: array("q"))  # round's label, link and line
    numbers: "array[float]" = field(default_factory=lambda: array("d"))  # re and im of each cell


def read_links(
    path: Path, lines: list[str], header: TableHeader, layout: Layout
) -> tuple[_Complex, _Complex]:
    """Return F (rounds, relays, sources) and g (rounds, relays) from the rows below a header."""
    plan = plan_table(path, header, layout)
    if not plan.gains:
        raise InputError(
            f"{path}, line {header.line}: the header has no column re or im; it has "
            f"{', '.join(map(quote, header.headings[:12]))}. Which columns hold the gains? "
            + ask_for("re=NAME, im=NAME")
        )
    entries, labels, links = _read_rows(path, lines, plan, layout)
    if not links:
        raise InputError(f"{path}: no link follows the header. Add one row for each link.")
    gains = [
        source.gains(
            path, np.array(read.numbers).view(complex).reshape(-1, len(source.columns)), layout
        )
        for source, read in zip(plan.gains, entries, strict=True)
        if read.keys
    ]
    label, link, line = np.concatenate([np.array(read.keys) for read in entries]).reshape(-1, 3).T
    column = plan.round_column  # one that numbers the rounds, or only orders them, as a time does
    if column and column.meaning.quantity == "round":
        rounds = _numbered_rounds(path, labels)[label]
    elif len(link) == len(links):  # no link is there twice, whatever other columns say
        rounds = np.zeros_like(link)
    elif not plan.node_columns:  # the headings name all links, so each row is a round
        rounds = np.unique(line, return_inverse=True)[1]
    else:  # the rows with the same time or other label make a round
        rounds = _ordered_rounds(list(labels))[label]
    relays, slots, first_numbers, sources = _positions(path, links)
    table = _LinkTable(path, rounds, relays[link], slots[link], line, first_numbers, sources)
    return table.arrange(np.concatenate(gains), counted=column is not None)


def _read_rows(
    path: Path, lines: list[str], plan: TablePlan, layout: Layout
) -> tuple[list[_Entries], dict[str, tuple[int, int]], list[_Link]]:
    """Return the entries, each round's label with its index and first line, and the links."""
    numbers = NumberReader(path, layout.get("decimal"))
    entries = [_Entries() for _ in plan.gains]
    labels: dict[str, tuple[int, int]] = {}
    links: dict[_Link, int] = {}
    own_names = _own_names(layout)

    @cache
    def link_index(in_heading: tuple[NodeName, ...], *in_row: str) -> int | None:
        link = _link(in_heading, in_row, own_names)
        return None if link is None else links.setdefault(link, len(links))

    used = [column.index for source in plan.gains for column in source.columns] + plan.node_columns
    counter = plan.round_column
    if counter and counter.meaning.quantity == "round":
        used.append(counter.index)
    for line, cells in rows_below(path, lines, plan.header, max(used) + 1):
        text = cells[counter.index] if counter and counter.index < len(cells) else ""
        label = labels.setdefault(text, (len(labels), line))[0]
        in_row = [cells[index] for index in plan.node_columns]
        for source, read in zip(plan.gains, entries, strict=True):
            try:
                link = link_index(source.nodes, *in_row)
            except ValueError as error:
                raise InputError(f"{path}, line {line}: {error}") from None
            if link is not None:
                read.keys.extend((label, link, line))
                for column in source.columns:
                    read.numbers.extend(_number(numbers, column, cells[column.index], line))
    numbers.check_marks(plan.header.separator)  # refuses ambiguous decimal commas and points
    return entries, labels, list(links)


def _number(
    numbers: NumberReader, column: TableColumn, cell: str, line: int
) -> tuple[float, float]:
    if column.meaning.unit == "db" and cell.lower() in ("-inf", "inf"):  # a dead link
        return float(cell), 0.0
    if column.meaning.unit == "deg":
        cell = cell.rstrip("° ")
    # The quantity "h" is a whole complex gain. Any other is one real part of it, such as a phase.
    value = numbers.read(cell, column.heading, line, real=column.meaning.quantity != "h")
    return value.real, value.imag


def _own_names(layout: Layout) -> dict[str, NodeName]:
    """The nodes that the layout lists under names of the lab's own."""
    roles = {"sources": "source", "relays": "relay", "destination": "destination"}
    return {
        name: NodeName(role, number)
        for key, role in roles.items()
        for number, name in enumerate(layout.get(key, "").lower().replace(",", " ").split(), 1)
    }


def _link(
    in_heading: tuple[NodeName, ...], in_row: tuple[str, ...], own_names: dict[str, NodeName]
) -> _Link | None:
    """The link whose ends a heading and a row name. None if the layout leaves it out."""
    if len(in_row) == 1 and not in_heading:  # source1->relay2
        in_row = tuple(_ARROW.split(in_row[0], maxsplit=1))
    nodes = list(in_heading)
    for cell in in_row:
        node = own_names.get(cell.lower()) or node_name(cell)
        if node is None and in_heading and (number := whole_number(cell)) is not None:
            node = NodeName("relay", number) if number >= 0 else None
        if node is None:
            raise ValueError(
                f"{quote(cell)} is not a node. Write source1, source2, ..., relay1, relay2, ... or "
                "destination. Do the nodes have names of their own? "
                + ask_for("sources=A B, relays=C D E, destination=Z")
            )
        nodes.append(node)
    # A heading may put the receiver first, as a matrix does. The roles show the direction.
    for start, end in (nodes, nodes[::-1])[: 2 if in_heading else 1] if len(nodes) == 2 else ():
        if (start.role, end.role) in _HOPS:
            return start, end
    if len(nodes) == 2 and all(cell.lower() in own_names for cell in in_row) and own_names:
        return None  # a survey of all pairs also has links that the network does not use
    names = [f"{node.role}{'' if node.number is None else node.number}" for node in nodes]
    raise ValueError(
        f"there is no link from {' to '.join(names)}. Links run from a source to a relay, or from "
        "a relay to destination."
    )


def _numbered_rounds(path: Path, labels: dict[str, tuple[int, int]]) -> _Integers:
    """The value of each label in a column called `round`."""
    rounds = []
    for cell, (_, line) in labels.items():
        number = whole_number(cell)
        if number is None or not 0 <= number <= MAX_ROUNDS:
            raise InputError(
                f"{path}, line {line}: round is {quote(cell)}. Write a whole number from 0 to "
                f"{MAX_ROUNDS}, with no thousands separator."
            )
        rounds.append(number)
    if min(rounds) > 1:
        raise InputError(
            f"{path}: the first round is {min(rounds)}. Number the rounds from 0 or 1. Is it meant "
            f"to start there? {ask_for('round=round')}"
        )
    return np.array(rounds)


def _ordered_rounds(labels: list[str]) -> _Integers:
    """Number labels such as times or packets from 0: numbers by value, and text as it comes."""
    try:
        values = [float(label.replace(",", ".")) for label in labels]
    except ValueError:
        return np.arange(len(labels))
    return np.unique(values, return_inverse=True)[1]


def _positions(path: Path, links: list[_Link]) -> tuple[_Integers, _Integers, dict[str, int], int]:
    """Return each link's relay (from 0) and slot, each role's first number, and a source count.

    A role's first number is 0 or 1, as the file counts. The count leaves out the nodes that the
    file calls interferers, whose slots follow those of its sources.
    """
    numbers: dict[str, set[int | None]] = {}
    for link in links:
        for node in link:
            numbers.setdefault(node.role, set()).add(node.number)
    for role, used in numbers.items():
        if len(used) > 1 and (None in used or role == "destination"):
            names = sorted(f"{role}{'' if number is None else number}" for number in used)
            raise InputError(
                f"{path}: it names both {names[0]} and {names[1]}. Number every source and relay, "
                "and name one destination."
            )
    first = {role: 0 if 0 in used else 1 for role, used in numbers.items()}

    def position(node: NodeName) -> int:
        return 0 if node.number is None else node.number - first[node.role]

    sources = 1 + max((position(start) for start, _ in links if start.role == "source"), default=0)
    slot_base = {"source": 1, "interferer": 1 + sources}
    relays = [position(start if start.role == "relay" else end) for start, end in links]
    slots = [
        _TO_DESTINATION if start.role == "relay" else slot_base[start.role] + position(start)
        for start, _ in links
    ]
    for count, limit, role in (
        (max(relays) + 1, MAX_RELAYS, "relay"),
        (max(slots), MAX_SOURCES, "source"),
    ):
        if count > limit:
            raise InputError(
                f"{path}: its numbers make {count} {role}s, past the limit of {limit}. Use fewer."
            )
    return np.array(relays), np.array(slots), first, sources


@dataclass(frozen=True)
class _LinkTable:
    """Where each of a table's gains belongs. The arrays have one entry for each gain."""

    path: Path
    rounds: _Integers  # from 0 or 1, as in the file
    relays: _Integers
    slots: _Integers
    lines: _Integers
    first_numbers: dict[str, int]  # of each role, so that messages count as the file does
    sources: int  # the file calls the nodes of any later slots interferers

    def arrange(self, gains: _Complex, counted: bool) -> tuple[_Complex, _Complex]:
        """Return F and g, if every link is there once in every round.

        `counted` says whether the table has a column that tells its rounds apart.
        """
        rounds = self.rounds - self.rounds.min()
        shape = (
            int(rounds.max()) + 1,
            int(self.relays.max()) + 1,
            max(int(self.slots.max()), 1) + 1,
        )
        # Sorting, not filling an array: one mistyped round must not allocate gigabytes.
        places = np.ravel_multi_index((rounds, self.relays, self.slots), shape)
        order = np.argsort(places, kind="stable")
        places, lines = places[order], self.lines[order]
        if len(repeats := np.flatnonzero(np.diff(places) == 0)):
            first = repeats[0]
            hint = f" Does a column tell the rounds apart? {ask_for('round=NAME')}"
            raise InputError(
                f"{self.path}, line {lines[first + 1]}: {self._name(places[first], shape)} is "
                f"repeated from line {lines[first]}. Give each link once in each round."
                + ("" if counted else hint)
            )
        if len(places) < np.prod(shape):
            gaps = np.flatnonzero(places != np.arange(len(places)))
            raise InputError(
                f"{self.path}: {self._name(gaps[0] if len(gaps) else len(places), shape)} is "
                "missing. If the file was cut short, copy it again. Otherwise add it, with zeros "
                "for a dead link."
            )
        links = gains[order].reshape(shape)
        return links[:, :, 1:], links[:, :, _TO_DESTINATION]

    def _name(self, place: int | np.integer, shape: tuple[int, int, int]) -> str:
        round_, position, slot = np.unravel_index(place, shape)
        relay = f"relay{position + self.first_numbers['relay']}"
        role, base = ("source", 1) if slot <= self.sources else ("interferer", 1 + self.sources)
        source = f"{role}{slot - base + self.first_numbers.get(role, 1)}"
        ends = f"{relay} to destination" if slot == _TO_DESTINATION else f"{source} to {relay}"
        return f"the link from {ends} in round {round_ + self.rounds.min()}"
