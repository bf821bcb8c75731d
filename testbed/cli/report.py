"""`relaybeam report`: a run's HTML page and figures."""

from pathlib import Path

import click

from testbed.experiment.interrupts import prompt_interrupts
from testbed.report.page import write_report
from testbed.report.style import FIGURE_STYLES


@click.command()
@click.argument("run", type=click.Path(path_type=Path))
@click.option(
    "--style",
    type=click.Choice(FIGURE_STYLES),
    default="default",
    show_default=True,
    help="ieee makes the figures fit one column of a paper.",
)
def command(run: Path, style: str) -> None:
    """Write RUN/report.html, which works offline, and its figures as PNG and PDF in RUN/figures."""
    with prompt_interrupts():
        page = write_report(run, style)
    click.echo(page)
