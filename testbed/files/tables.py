"""CSV output that a spreadsheet opens without running any of it."""

import csv
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path

# Spreadsheets for East Asian languages take the full-width forms too.
_FORMULA_STARTS = tuple("=+-@＝＋－＠")
# Depending on its locale, a spreadsheet starts a new cell after one of these, even inside quotes.
_OTHER_SEPARATORS = ";\t\r\n"


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 CSV. None and NaN are empty cells, and numbers keep every digit."""
    with Path(path).open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        # "-inf" would be read as a formula, and "nan" as text in a column of numbers.
        return repr(float(value)) if math.isfinite(value) else ""
    return _as_text(str(value))


def _as_text(text: str) -> str:
    """Put an apostrophe wherever a formula could start."""
    guarded = []
    at_start = True
    for character in text:
        if at_start and character in _FORMULA_STARTS:
            guarded.append("'")
        guarded.append(character)
        at_start = character in _OTHER_SEPARATORS or (
            at_start and (character.isspace() or character == '"' or not character.isprintable())
        )
    return "".join(guarded)
