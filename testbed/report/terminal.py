"""A run's results, or two runs' differences, on standard output."""

import shutil
import textwrap

import click
from rich.cells import cell_len

from nodes.messages import printable
from testbed.analysis.pairing import pair_runs
from testbed.analysis.summary import summarise
from testbed.report import tables
from testbed.runs.store import Run


def print_summary(run: Run, *, brief: bool = False) -> None:
    """`brief` fits a screen: it leaves out the gains, and an account that names no cause."""
    summary = summarise(run)
    _say(f"{run.scenario.name} ({run.folder})" if run.scenario.name else str(run.folder), bold=True)
    _say(tables.origin(run))
    _say(tables.state(run, summary))
    if summary.results:
        _show(tables.sinr_table(summary))
        if summary.valid and not brief:
            _show(tables.gain_table(summary))
        if not brief or any(result.account.cause for result in summary.results):
            _show(tables.account_table(summary))
    if summary.failed:
        _show(tables.failure_table(summary))


def print_comparison(first: Run, second: Run) -> None:
    _, summary = pair_runs(first, second)
    for place, run in (("First", first), ("Second", second)):
        _say(f"{place}: {run.folder} ({run.status}). {tables.origin(run)}")
    _show(tables.paired_table(first, second, summary))


def _show(table: tables.Table) -> None:
    """Columns never shrink to fit the terminal: a number that was cut would still look right."""
    lines = [table.header, *(line for _, block in table.blocks for line in block)]
    widths = [
        max(cell_len(printable(cell)) for cell in column) for column in zip(*lines, strict=True)
    ]

    def aligned(line: list[str]) -> str:
        cells = []
        for column, cell in enumerate(map(printable, line)):
            padding = " " * (widths[column] - cell_len(cell))
            cells.append(cell + padding if column in table.text_columns else padding + cell)
        return "  ".join(cells).rstrip()

    click.echo()
    _say(table.title, bold=True)
    click.secho(aligned(list(table.header)), underline=True)
    for heading, block in table.blocks:
        if heading:
            _say(f"{heading}:", bold=True)
        for line in block:
            click.echo(aligned(list(line)))
    for note in table.notes:
        _say(note)


def _say(text: str, *, bold: bool = False) -> None:
    width = max(shutil.get_terminal_size((100, 24)).columns, 40)
    lines = textwrap.wrap(printable(text), width, break_long_words=False, break_on_hyphens=False)
    click.secho("\n".join(lines), bold=bold)
