"""`relaybeam air`: simulated air for a lab scenario, so that a lab can be rehearsed."""

from pathlib import Path

import click

from testbed.lab.rehearsal import serve_air


@click.command("air")
@click.argument("scenario_file", metavar="SCENARIO", type=Path)
@click.option("--socket", type=Path, help="Where devices attach.  [default: a temporary path]")
def command(scenario_file: Path, socket: Path | None) -> None:
    """Serve simulated air to agents that you start by hand, until Ctrl-C.

    `relaybeam up --rehearse` starts the same air and the agents too. Each agent opens the
    simulator's SoapySDR driver in place of its radio. The scenario's [sim], [propagation], snr_db
    and inr_db describe the radios and the air.
    """
    serve_air(scenario_file, socket, click.echo)
