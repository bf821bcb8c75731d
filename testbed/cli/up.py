"""`relaybeam up`: starts all of a lab's agents."""

from pathlib import Path
from typing import Any

import click

from testbed.cli.limit_flags import limit_flags
from testbed.lab.agent import AgentLimits
from testbed.lab.up import bring_up


@click.command("up")
@click.argument("lab_file", metavar="LAB", type=Path)
@click.option("--rehearse", is_flag=True, help="Use simulated radios, all on this host.")
@limit_flags
def command(lab_file: Path, rehearse: bool, **limits: Any) -> None:
    """Start every agent of a lab, here or through ssh, and keep them running until Ctrl-C.

    Run it on the controller's host, and then `doctor` and `run` in another terminal. It makes the
    keys that are missing. Real radios transmit only with both --band-hz and --max-tx-gain-db.
    """
    bring_up(lab_file, AgentLimits(**limits), click.echo, simulated=rehearse)
