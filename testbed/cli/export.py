"""`relaybeam export`: a run as CSV, .mat or .npz."""

from pathlib import Path

import click

from testbed.experiment.interrupts import prompt_interrupts
from testbed.report.export import FORMATS, export_run


@click.command()
@click.argument("run", type=click.Path(path_type=Path))
@click.option(
    "--format",
    "file_format",
    type=click.Choice(FORMATS, case_sensitive=False),
    help="Left out, it follows the ending of --out.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    help="The file to write. It must not exist yet.",
)
@click.option("--steps", is_flag=True, help="In CSV, write a line for each of loop.steps.")
def command(run: Path, file_format: str | None, out: Path, steps: bool) -> None:
    """Write the rows of `compare` as CSV, or a run's arrays as .mat or .npz.

    The arrays include the estimated channels, so `solve` and sim.channels can read the file.
    """
    with prompt_interrupts():
        export_run(run, out, file_format, steps=steps)
    click.echo(out)
