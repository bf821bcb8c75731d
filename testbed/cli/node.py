"""`relaybeam node`: one agent."""

from pathlib import Path
from typing import Any

import click

from testbed.cli.limit_flags import limit_flags
from testbed.lab.agent import AgentLimits, run_agent


@click.command("node")
@click.option("--name", required=True, help="The node's name in the scenario.")
@click.option("--controller", required=True, metavar="tcp://HOST:PORT", help="Where to connect.")
@click.option("--key", type=Path, help="The node's private key.  [default: keys/NAME.key]")
@click.option("--device", metavar="ARGS", help="SoapySDR arguments, in place of the scenario's.")
@limit_flags
@click.option("--sim-air", hidden=True, help="Use a simulated radio in the air at this path.")
@click.option("--child", is_flag=True, hidden=True, help="Leave when standard input closes.")
@click.option("--supervised", is_flag=True, hidden=True, help="Started by `relaybeam up`.")
def command(
    name: str,
    controller: str,
    key: Path | None,
    device: str | None,
    sim_air: str | None,
    child: bool,
    supervised: bool,
    **limits: Any,
) -> None:
    """Run one agent beside its radio, until it is stopped.

    The controller's scenario gives its role and settings. It transmits only with both --band-hz
    and --max-tx-gain-db, and only within them. `relaybeam up` starts all of a lab's agents.
    """
    run_agent(
        name,
        controller,
        AgentLimits(**limits),
        key_file=key,
        device=device,
        sim_air=sim_air,
        child=child,
        supervised=supervised,
    )
