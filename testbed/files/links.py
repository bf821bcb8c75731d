"""Channels as CSV, one link a row, however a spreadsheet saved it."""

import csv
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from testbed.files.text import quote
from testbed.scenario.schema import MAX_RELAYS, MAX_ROUNDS, MAX_SOURCES

_COLUMNS = ("round", "from", "to", "re", "im")
_SYNONYMS = {"real": "re", "imag": "im", "imaginary": "im"}
_SEPARATORS = ",;\t| "
_TITLE_LINES = 100
_NODE = re.compile(r"(source|relay)[ _-]?([0-9]{1,9})")
_ROUND = re.compile(r"\+?([0-9]{1,9})(?:[.,]0{1,2}|[.,]0{4,})?")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
# 1,234 and 1.234 are each a thousand in one country and about one in another.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# A link's slot is its source's number, or this for the link to the destination.
_TO_DESTINATION = 0


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    names: list[str]


def read_links(path: Path, text: str) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Return F (rounds, relays, sources) and g (rounds, relays)."""
    lines = text.split("\n")
    header = _find_header(path, lines)
    numbers = _Numbers(path)
    keys, values = array("q"), array("d")
    for line, cells in _rows(path, lines, header):
        try:
            link = _link(cells["from"], cells["to"])
            keys.extend((_round(cells.get("round", "0")), *link, line))
            values.extend(numbers.read(cells[column], column, line) for column in ("re", "im"))
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    if not keys:
        raise InputError(f"{path}: no link follows the header. Add one row for each link.")
    numbers.check_marks(header.separator)
    return _arrange(path, np.array(keys).reshape(-1, 4), np.array(values).view(np.complex128))


def _clean(cell: str) -> str:
    # A leading apostrophe is how a spreadsheet marks a cell as text.
    return cell.strip().strip("\ufeff\u200b'\"").strip()


def _find_header(path: Path, lines: list[str]) -> _Header:
    best = _Header(0, ",", [])
    for line, content in enumerate(lines[:_TITLE_LINES], start=1):
        for separator in _SEPARATORS:
            # numpy.savetxt writes its header as a comment.
            start = content[:10_000].lstrip("#%")
            cells = next(csv.reader([start], delimiter=separator, skipinitialspace=True), [])
            names = [_SYNONYMS.get(name, name) for name in (_clean(c).lower() for c in cells)]
            if len(set(names) & set(_COLUMNS)) > len(set(best.names) & set(_COLUMNS)):
                best = _Header(line, separator, names)
    missing = [name for name in _COLUMNS[1:] if name not in best.names]
    if len(missing) > 2:
        raise InputError(
            f"{path}: there is no header row of links. A file of channels is .npz, .mat, or CSV "
            "that starts with: round,from,to,re,im. For a run's channels, export .npz or .mat."
        )
    if missing:
        raise InputError(
            f"{path}, line {best.line}: the header has no column {' or '.join(missing)}. "
            "It must name round, from, to, re and im."
        )
    for name in _COLUMNS:
        if best.names.count(name) > 1:
            raise InputError(f"{path}, line {best.line}: two columns are named {name}. Remove one.")
    return best


def _rows(path: Path, lines: list[str], header: _Header) -> Iterator[tuple[int, dict[str, str]]]:
    columns = {name: header.names.index(name) for name in _COLUMNS if name in header.names}
    width = max(index for index, name in enumerate(header.names) if name) + 1
    body = (f"{line}\n" for line in lines[header.line :])
    reader = csv.reader(body, delimiter=header.separator, skipinitialspace=True)
    try:
        for row in reader:
            line = header.line + reader.line_num
            cells = [_clean(cell) for cell in row]
            if not any(cells) or cells[0].startswith("#"):
                continue
            if [cell.lower() for cell in cells] == header.names:  # files joined end to end
                continue
            if len(cells) <= max(columns.values()):
                raise InputError(
                    f"{path}, line {line}: the row has {len(cells)} of its {width} cells: "
                    f"{quote(lines[line - 1])}. If the file was cut short, copy it again. "
                    "Otherwise complete or remove the row."
                )
            if any(cells[width:]) or (header.separator == "," and _split(cells, header, width)):
                raise InputError(
                    f"{path}, line {line}: the row has more cells than the header: "
                    f"{quote(lines[line - 1])}. Use decimal points, or separate cells with "
                    "semicolons."
                )
            yield line, {name: cells[index] for name, index in columns.items()}
    except csv.Error as error:
        raise InputError(
            f"{path}, line {header.line + reader.line_num}: this is not CSV ({error}). "
            "Look for a quotation mark that is not closed."
        ) from None


def _split(cells: list[str], header: _Header, width: int) -> bool:
    """Whether a bare decimal comma may have pushed digits into an empty column of notes."""
    return len(cells) > len(header.names) and header.names[width - 1] not in _COLUMNS


def _round(cell: str) -> int:
    if match := _ROUND.fullmatch(cell):
        number = float(match[1])
    elif _NUMBER.fullmatch(cell) and not _MAYBE_THOUSANDS.fullmatch(cell):
        number = float(cell.replace(",", "."))
    else:
        number = -1.0
    if not (0 <= number < MAX_ROUNDS and number.is_integer()):
        raise ValueError(
            f"round is {quote(cell)}. Write a whole number from 0 to {MAX_ROUNDS - 1}, "
            "with no thousands separator."
        )
    return int(number)


@lru_cache(maxsize=4096)
def _link(start: str, end: str) -> tuple[int, int]:
    """The link's relay position and slot."""
    (start_role, start_number), (end_role, end_number) = _node(start), _node(end)
    if (start_role, end_role) == ("source", "relay"):
        return end_number - 1, start_number
    if (start_role, end_role) == ("relay", "destination"):
        return start_number - 1, _TO_DESTINATION
    raise ValueError(
        f"there is no link from {quote(start)} to {quote(end)}. Links run from a source to a "
        "relay, or from a relay to destination."
    )


def _node(cell: str) -> tuple[str, int]:
    name = " ".join(cell.lower().split())
    if name == "destination":
        return name, 1
    match = _NODE.fullmatch(name)
    if not match or int(match[2]) < 1:
        raise ValueError(
            f"{quote(cell)} is not a node. Write source1, source2, ..., relay1, relay2, ... or "
            "destination."
        )
    limit = MAX_RELAYS if match[1] == "relay" else MAX_SOURCES
    if int(match[2]) > limit:
        raise ValueError(f"{quote(cell)} is past the limit of {limit} {match[1]}s. Use fewer.")
    return match[1], int(match[2])


class _Numbers:
    """Reads numbers with either decimal mark, and then checks that the file kept to one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first: dict[str, tuple[int, str]] = {}
        self._surely_decimal = False

    def read(self, cell: str, column: str, line: int) -> float:
        plain = cell.replace("\u2212", "-")
        if not _NUMBER.fullmatch(plain):
            raise ValueError(
                f"{column} is {quote(cell) if cell else 'empty'}. Write a finite number, such as "
                "-0.31 or 2.5e-3, with no unit or thousands separator."
            )
        for mark in ".,":
            if mark in plain:
                self._first.setdefault(mark, (line, cell))
                self._surely_decimal = self._surely_decimal or not _MAYBE_THOUSANDS.fullmatch(plain)
        return float(plain.replace(",", "."))

    def check_marks(self, separator: str) -> None:
        if len(self._first) == 2:
            (line, cell), (other_line, other) = sorted(self._first.values(), reverse=True)
            raise InputError(
                f"{self._path}, line {line}: {quote(cell)} has another decimal mark than "
                f"{quote(other)} on line {other_line}. Use one mark, and no thousands separator."
            )
        unusual = "." if separator == ";" else ","
        if unusual in self._first and not self._surely_decimal:
            line, cell = self._first[unusual]
            raise InputError(
                f"{self._path}, line {line}: the mark in {quote(cell)} could be a decimal mark or "
                "a thousands separator. Save the file with commas between cells, decimal points "
                "and no thousands separator."
            )


def _arrange(
    path: Path, keys: NDArray[np.int64], values: NDArray[np.complex128]
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """`keys` has one row for each link: round, relay, slot and line."""
    rounds, relays, slots = (int(size) + 1 for size in keys[:, :3].max(axis=0))
    shape = (rounds, relays, max(slots, 2))
    if keys[:, 0].min() > 0:
        raise InputError(
            f"{path}: round 0 is missing, and the first is round {keys[:, 0].min()}. "
            "Number the rounds from 0."
        )
    # Sorting, not filling an array: one mistyped round must not allocate gigabytes.
    places = np.ravel_multi_index((keys[:, 0], keys[:, 1], keys[:, 2]), shape)
    order = np.argsort(places, kind="stable")
    places, lines = places[order], keys[order, 3]
    if len(repeats := np.flatnonzero(np.diff(places) == 0)):
        first = repeats[0]
        raise InputError(
            f"{path}, line {lines[first + 1]}: {_name(places[first], shape)} is repeated from "
            f"line {lines[first]}. Give each link once in each round."
        )
    if len(places) < np.prod(shape):
        gaps = np.flatnonzero(places != np.arange(len(places)))
        raise InputError(
            f"{path}: {_name(gaps[0] if len(gaps) else len(places), shape)} is missing. If the "
            "file was cut short, copy it again. Otherwise add the row, with zeros for a dead link."
        )
    links = values[order].reshape(shape)
    return links[:, :, 1:], links[:, :, _TO_DESTINATION]


def _name(place: int | np.integer, shape: tuple[int, int, int]) -> str:
    round_, relay, slot = np.unravel_index(place, shape)
    ends = (
        f"relay{relay + 1} to destination"
        if slot == _TO_DESTINATION
        else f"source{slot} to relay{relay + 1}"
    )
    return f"the link from {ends} in round {round_}"
