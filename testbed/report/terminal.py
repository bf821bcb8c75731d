"""Prints a run's results, or two runs' differences, on standard output."""

import shutil
import textwrap
from collections.abc import Sequence

import click
from rich.cells import cell_len

from nodes.messages import printable
from testbed.analysis.causes import Diagnosis
from testbed.analysis.pairing import pair_runs
from testbed.analysis.summary import summarise
from testbed.report import tables
from testbed.report.paired_table import paired_table
from testbed.report.text_table import TextTable
from testbed.runs.store import Run


def print_summary(run: Run, *, brief: bool = False) -> None:
    """Print a run's tables and diagnoses. `brief` keeps to the SINR and to what went wrong."""
    summary = summarise(run)
    _say(f"{run.scenario.name} ({run.folder})" if run.scenario.name else str(run.folder), bold=True)
    _say(tables.origin(run))
    _say(tables.state(run, summary))
    if summary.results:
        _show(tables.sinr_table(summary))
        if summary.valid and not brief:
            _show(tables.gain_table(summary))
        if not brief and (timing := tables.timing_table(summary)):
            _show(timing)
        if not brief or any(result.account.cause for result in summary.results):
            _show(tables.breakdown_table(summary))
    if summary.failed:
        _show(tables.failure_table(summary))
    if summary.repeats and not brief:
        _show(tables.repeat_table(summary))
    if summary.diagnoses or (summary.valid and not brief):
        print_diagnoses(summary.diagnoses)


def print_diagnoses(diagnoses: Sequence[Diagnosis]) -> None:
    """Print each cause with its evidence and advice, or that there is none."""
    click.echo()
    _say("Diagnoses", bold=True)
    for diagnosis in diagnoses:
        _say(f"{tables.diagnosis_heading(diagnosis)}:", bold=True)
        _say(diagnosis.evidence, indent="  ")
        _say(diagnosis.advice, indent="  ")
    if not diagnoses:
        _say("None: the samples show no fault that matters.")


def print_comparison(first: Run, second: Run) -> None:
    """Print the second run less the first, over the rounds that had the same channels."""
    _, summary = pair_runs(first, second)
    for place, run in (("First", first), ("Second", second)):
        _say(f"{place}: {run.folder} ({run.status}). {tables.origin(run)}")
    _show(paired_table(first, second, summary))


def _show(table: TextTable) -> None:
    """Print a table. Its columns never shrink, since a number that was cut would look right."""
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


def _say(text: str, *, bold: bool = False, indent: str = "") -> None:
    width = max(shutil.get_terminal_size((100, 24)).columns, 40) - len(indent)
    lines = textwrap.wrap(printable(text), width, break_long_words=False, break_on_hyphens=False)
    click.secho("\n".join(indent + line for line in lines), bold=bold)
