"""A table of plain text that the terminal and the page both show, and the formats of its cells."""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.analysis.means import Mean

NONE = "–"


@dataclass(frozen=True)
class TextTable:
    """A title, column names, lines of cells in blocks, and notes that stand under it."""

    title: str
    header: Sequence[str]
    blocks: Sequence[tuple[str, Sequence[Sequence[str]]]]  # a heading or "", and its lines
    notes: Sequence[str] = ()
    text_columns: Sequence[int] = (0,)  # the rest hold numbers


def level_text(level_db: float | None, sign: str = "") -> str:
    return NONE if level_db is None else f"{level_db:{sign}z.2f}"


def mean_text(mean: Mean | None, *, sign: str = "", interval: bool = True, mark: str = "") -> str:
    """Format a mean as "3.10 ± 0.25". It ends in `mark`, or else "*" if outages were left out."""
    if mean is None:
        return NONE
    text = level_text(mean.mean_db, sign)
    if interval and mean.ci95_db is not None:
        text += f" ± {mean.ci95_db[1] - mean.mean_db:.2f}"
    mark = mark or ("*" if mean.outages else "")
    return f"{text} {mark}".rstrip()


def milliseconds(time_s: float | None) -> str:
    return NONE if time_s is None else f"{time_s * 1e3:.1f}"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
