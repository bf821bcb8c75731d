"""Splits a table's text into rows of cells, however a spreadsheet or a script saved it."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError
from testbed.files.channel_names import node_name
from testbed.files.numbers import NumberReader, split_complex
from testbed.files.text import quote

SEPARATORS = ",;\t| "
TITLE_LINES = 100  # a table must start within this many lines of the top of its file

# The spaces inside a complex number, as in MATLAB's 2.1 + 0.4i and numpy's 1. -1.2j.
_SPACED_SIGN = re.compile(r"(?<=[0-9.]) {0,9}([+-]) {0,9}(?=[0-9.,]{1,40}(?:e[+-]?\d+)?[ij])")
# A spreadsheet's error, such as #DIV/0!, #N/A or the German #NV, is a bad cell and not a comment.
_SHEET_ERROR = r"(?:[A-Z][A-Z/0]+[!?]|N/A|NV\b)"
_COMMENT = re.compile(rf"#(?!{_SHEET_ERROR})|%(?: |$)|```")
# What programs write where a number is missing, as in NaN, -Inf, NaN+NaNi or (nan+nanj).
_NO_NUMBER = re.compile(rf"#{_SHEET_ERROR}|(?i:\(?[-+]?(?:nan|inf|n/?a|null|none)(?:[-+ ].*)?\)?)")
# A row such as "1+2j,a,b", which is no title however few of its cells are numbers.
_COMPLEX_ROW = re.compile(r"[-+(]?[0-9.]+(?:[-+,;\t]|e[-+]?[0-9])[^A-Z]*[0-9][ij]\b")
# East Asian keyboards type these wide forms of the ASCII characters.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


class TableHeader(NamedTuple):
    """The row that names a table's columns."""

    line: int  # from 1
    separator: str
    headings: list[str]


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    line = _prepared(line[:100_000], separator)
    return _cleaned(next(csv.reader([line], delimiter=separator, skipinitialspace=True), []))


def rows_below(
    path: Path, lines: list[str], header: TableHeader, needed: int
) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and cells. A row with fewer than `needed` cells is refused.

    Empty rows, comments and repeats of the header, as in files joined end to end, are left out.
    """
    width = max(needed, *(i + 1 for i, heading in enumerate(header.headings) if heading))
    repeat = [heading.lower() for heading in header.headings]
    body = (f"{_prepared(line, header.separator)}\n" for line in lines[header.line :])
    reader = csv.reader(body, delimiter=header.separator, skipinitialspace=True)
    try:
        for row in reader:
            line, cells = header.line + reader.line_num, _cleaned(row)
            if not any(cells) or _COMMENT.match(cells[0]):
                continue
            if cells[0].lower() == repeat[0] and [cell.lower() for cell in cells] == repeat:
                continue
            if len(cells) < needed:
                raise InputError(
                    f"{path}, line {line}: the row has {len(cells)} of its {width} cells: "
                    f"{quote(lines[line - 1])}. If the file was cut short, copy it again. "
                    "Otherwise complete or remove the row."
                )
            # An unquoted decimal comma adds a cell. If the last column is an unused one, such as
            # empty notes, the only sign is that the row is longer than the header.
            pushed = header.separator == "," and len(cells) > len(repeat) and width > needed
            if any(cells[width:]) or pushed:
                raise InputError(
                    f"{path}, line {line}: the row has more cells than the header: "
                    f"{quote(lines[line - 1])}. Use decimal points, or separate cells with "
                    "semicolons."
                )
            yield line, cells
    except csv.Error as error:
        raise InputError(
            f"{path}, line {header.line + reader.line_num}: this is not CSV ({error}). "
            "Look for a quotation mark that is not closed."
        ) from None


def read_matrix(path: Path, lines: list[str], decimal: str | None) -> NDArray[np.complex128] | None:
    """Read a table that holds only numbers, as (rows, columns). None if it is no such table.

    `decimal` is "point" or "comma" if the user has said which decimal mark the file has.
    """
    lines = [line.replace("[", " ").replace("]", " ").strip(" ").rstrip(";") for line in lines]
    for above, content in enumerate(lines[:TITLE_LINES]):
        if re.fullmatch(r"[0-9.e+-]+ \*", content):
            raise InputError(
                f"{path}, line {above + 1}: {quote(content)} is a factor from MATLAB's display. "
                "Save the matrix with writematrix."
            )
        # Commas are tried last, since they may be decimal marks.
        for separator in sorted(SEPARATORS, key=",".__eq__):
            cells = split_line(content.rstrip(separator), separator)
            count = sum(1 for cell in cells if split_complex(cell) and not cell.endswith(","))
            if count < 2 or 2 * count <= len(cells) or _COMMENT.match(content):
                continue
            if any(map(node_name, cells)):
                return None  # a table whose rows name their nodes, but which lacks its header
            # pandas numbers the columns in a first row, which starts empty above its own index.
            first = 0 if cells[0] else 1
            if cells[first:] == [str(k) for k in range(len(cells) - first)]:
                skipped = above + 1
            else:
                first, skipped = 0, _title_lines(lines[:above], separator, len(cells))
            header = TableHeader(skipped, separator, ["?"] * len(cells))
            columns, numbers = range(first, len(cells)), NumberReader(path, decimal)
            rows = [
                [numbers.read(row[k], f"column {k + 1}", line) for k in columns]
                for line, row in rows_below(path, lines, header, len(cells))
            ]
            numbers.check_marks(separator)
            return np.array(rows, np.complex128) if rows else None
    return None


def _title_lines(lines: list[str], separator: str, width: int) -> int:
    """Count the lines above a matrix's first good row that are not rows of the matrix.

    A damaged row, such as "NaN,0.5", must be read and refused. As a title it would lose a relay.
    """
    for index, line in enumerate(lines):
        if _COMPLEX_ROW.match(line):
            return index
    for index, line in reversed(list(enumerate(lines))):
        cells = split_line(line, separator)
        if not any(cells) or _COMMENT.match(line):
            continue
        values = sum(1 for cell in cells if split_complex(cell) or _NO_NUMBER.fullmatch(cell))
        words = sum(map(bool, cells)) - values
        # Spaces also split a title into cells, so there a number among words proves nothing.
        fills_row = len(cells) == width and (values >= words or separator != " ")
        return index if values and (fills_row or not words) else len(lines)
    return len(lines)


def _prepared(line: str, separator: str) -> str:
    return _SPACED_SIGN.sub(r"\1", line) if separator == " " else line


def _cleaned(cells: list[str]) -> list[str]:
    # A leading apostrophe is how a spreadsheet marks a cell as text.
    cells = [cell.strip().strip("\ufeff\u200b'\"").strip() for cell in cells]
    return [cell if cell.isascii() else cell.translate(_FULL_WIDTH) for cell in cells]
