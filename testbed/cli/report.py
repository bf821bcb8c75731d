"""`relaybeam report`: a run's HTML page and figures."""

from pathlib import Path

import click

from testbed.report.page import write_report


@click.command()
@click.argument("run", type=click.Path(path_type=Path))
def command(run: Path) -> None:
    """Write RUN/report.html, which works offline, and its figures as PNG and PDF in RUN/figures."""
    click.echo(write_report(run))
