"""`relaybeam doctor`: checks every node of a scenario, and reports all problems at once."""

import json
import sys
from pathlib import Path

import click

from nodes.errors import RunError
from testbed.lab import doctor_text
from testbed.lab.doctor import LAB_WAIT_S, examine


@click.command("doctor")
@click.argument("scenario_file", metavar="[SCENARIO]", required=False, type=Path)
@click.option("--transmit", is_flag=True, help="Also send bursts, and play a few rounds.")
@click.option("--details", is_flag=True, help="Show every check of every node.")
@click.option(
    "--wait-s",
    type=click.IntRange(1, 3600),
    help=f"How long to wait for the agents.  [default: {LAB_WAIT_S:g} in a lab]",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def command(
    scenario_file: Path | None, transmit: bool, details: bool, wait_s: int | None, as_json: bool
) -> None:
    """Check each node's agent, radio and clock. Nothing is sent without --transmit.

    Without a scenario, it checks loopback and this host's SoapySDR. Exits 1 on any problem.
    """
    report = examine(scenario_file, transmit=transmit, wait_s=wait_s, progress=_progress)
    if as_json:
        click.echo(json.dumps(doctor_text.as_json(report)))
    else:
        click.echo(doctor_text.as_text(report, details=details))
    if report.having("problem"):
        raise RunError(report.verdict)


def _progress(text: str) -> None:
    """Print progress, but only on a terminal, so that saved output begins with the verdict."""
    if sys.stderr.isatty():
        click.echo(text, err=True)
