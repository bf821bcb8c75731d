"""Real and complex numbers in a table's cells, as MATLAB, numpy, pandas and spreadsheets print."""

import re
from pathlib import Path

from nodes.errors import InputError
from testbed.files.channel_layout import ask_for
from testbed.files.text import quote

_UNSIGNED = r"(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}")
# 1,234 and 1.234 are each a thousand in one country and about one in another.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_REAL_PART = rf"(?:(?P<re>[+-]?{_UNSIGNED}) *(?=[+-]))?(?P<sign>\+?-|\+)? *"
_COMPLEX_FORMS = tuple(
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"{_REAL_PART}(?P<im>{_UNSIGNED}) ?\*? ?(?:[ij]|im)",  # 2.1+0.4i, 2.1 - 0.4j, 0.4j
        rf"{_REAL_PART}[ij] ?\*? ?(?P<im>{_UNSIGNED})",  # 2.1+j0.4
        rf"{_REAL_PART}(?<=[-+ ])[ij](?P<im>)",  # 2.1+i, as a spreadsheet shortens it
    )
)
_BRACKETED = re.compile(r"(?:np\.complex\d+|complex)?\((.*)\)")
_PAIR = re.compile(r" *([^, ]+) *, *([^, ]+) *")  # (2.1,0.4), from C++ and Octave


def split_complex(cell: str) -> tuple[str, str] | None:
    """The text of a number's real and imaginary parts, or None if the cell is not a number."""
    cell = cell.replace("\u2212", "-")
    if _REAL.fullmatch(cell):
        return cell, "0"
    if len(cell) > 200:
        return None
    if bracketed := _BRACKETED.fullmatch(cell):
        cell = bracketed[1].strip()
        if (pair := _PAIR.fullmatch(cell)) and all(map(_REAL.fullmatch, pair.groups())):
            return pair[1], pair[2]
    for form in _COMPLEX_FORMS:
        if match := form.fullmatch(cell):
            return match["re"] or "0", (match["sign"] or "")[-1:] + (match["im"] or "1")
    return None


def whole_number(cell: str) -> int | None:
    """The value of 7, 7.0, 7,00 or 7e0. None for any other cell, and for 7.000 or 7,000."""
    if not _REAL.fullmatch(cell) or _MAYBE_THOUSANDS.fullmatch(cell):
        return None
    number = float(cell.replace(",", "."))
    return int(number) if number.is_integer() else None


class NumberReader:
    """Reads one file's numbers with either decimal mark, and then checks that it kept to one."""

    def __init__(self, path: Path, decimal: str | None) -> None:
        """`decimal` is "point" or "comma" if the user has said which mark the file has."""
        self._path = path
        self._stated = {"point": ".", "comma": ",", None: None}[decimal]
        self._first: dict[str, tuple[int, str]] = {}  # the line and cell where each mark first is
        self._surely_decimal = False

    def read(self, cell: str, column: str, line: int, *, real: bool = False) -> complex:
        """The cell's value. `column` and `line` are for the message if it has none."""
        parts = split_complex(cell)
        if parts is None or (real and parts[1] != "0"):
            example = "-0.31 or 2.5e-3" if real else "-0.31+1.2i"
            raise InputError(
                f"{self._path}, line {line}: {column} is {quote(cell) if cell else 'empty'}. Write "
                f"a finite number, such as {example}, with no unit or thousands separator."
            )
        for part in parts:
            if mark := "." if "." in part else "," if "," in part else "":
                self._first.setdefault(mark, (line, cell))
                self._surely_decimal = self._surely_decimal or not _MAYBE_THOUSANDS.fullmatch(part)
        return complex(float(parts[0].replace(",", ".")), float(parts[1].replace(",", ".")))

    def check_marks(self, separator: str) -> None:
        """Refuse the file if a point or comma in the numbers read so far may separate thousands.

        `separator` is the character between cells. With ";", the usual decimal mark is a comma.
        """
        if len(self._first) == 2:
            (line, cell), (other_line, other) = sorted(self._first.values(), reverse=True)
            raise InputError(
                f"{self._path}, line {line}: {quote(cell)} has another decimal mark than "
                f"{quote(other)} on line {other_line}. Use one mark, and no thousands separator."
            )
        for mark, (line, cell) in self._first.items():
            if self._stated not in (None, mark):
                raise InputError(
                    f"{self._path}, line {line}: {quote(cell)} has another decimal mark than the "
                    "layout states. Correct the layout, or remove any thousands separator."
                )
            usual = "," if separator == ";" else "."
            if mark not in (usual, self._stated) and not self._surely_decimal:
                raise InputError(
                    f"{self._path}, line {line}: the mark in {quote(cell)} could be a decimal mark "
                    "or a thousands separator. Remove any thousands separator. Is it a decimal "
                    f"mark? {ask_for('decimal=comma' if mark == ',' else 'decimal=point')}"
                )
