"""`relaybeam compare`: measured beside simulated, or one run beside another."""

from pathlib import Path

import click

from testbed.report.json_output import paired_document, run_document
from testbed.report.terminal import print_comparison, print_summary
from testbed.runs.store import open_run


@click.command()
@click.argument("run", type=click.Path(path_type=Path))
@click.argument("run2", type=click.Path(path_type=Path), required=False)
@click.option("--json", "as_json", is_flag=True, help="Print every row and the summary as JSON.")
def command(run: Path, run2: Path | None, as_json: bool) -> None:
    """Show a run's measured, predicted and ideal SINR, and where the gap went.

    With RUN2, pair the rounds of two runs that had the same channels, and show RUN2 less RUN.
    Both forms work while a run is going.
    """
    first = open_run(run)
    if run2 is None and as_json:
        click.echo(run_document(first))
    elif run2 is None:
        print_summary(first)
    elif as_json:
        click.echo(paired_document(first, open_run(run2)))
    else:
        print_comparison(first, open_run(run2))
