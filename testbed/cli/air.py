"""`relaybeam air`: simulated air for a lab scenario, so that a lab can be rehearsed."""

import shlex
import signal
import sys
import threading
from pathlib import Path

import click

from nodes.errors import InputError
from testbed.experiment.air import air_links, scenario_channels, start_air
from testbed.experiment.loopback import soapy_environment
from testbed.scenario.load import load_scenario
from testbed.scenario.plan import plan_rounds


@click.command("air")
@click.argument("scenario_file", metavar="SCENARIO", type=Path)
@click.option("--socket", type=Path, help="Where devices attach.  [default: a temporary path]")
def command(scenario_file: Path, socket: Path | None) -> None:
    """Serve simulated air to a lab's agents, until Ctrl-C.

    Each agent opens the simulator's SoapySDR driver in place of its radio, and `doctor` and `run`
    then work as in the lab. One draw of the channels holds throughout. The scenario's [sim],
    [propagation], snr_db and inr_db describe the radios and the air.
    """
    from sim_backend.soapy.build import device_args

    scenario = load_scenario(scenario_file)
    if not scenario.is_lab:
        raise InputError(
            f"{scenario_file} lists no [[nodes]], so `relaybeam run` simulates it without this. "
            "`relaybeam init --lab` writes a lab scenario."
        )
    environment = soapy_environment()
    plan = next(plan_rounds(scenario))
    links = air_links(scenario, plan, scenario_channels(scenario)(plan))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with start_air(scenario, socket.absolute() if socket else None) as air:
        air.set_links(links)
        click.echo("Start each agent with this variable, and its own --device:\n")
        for name, value in environment.items():
            click.echo(f"  export {name}={shlex.quote(value)}")
        for node in scenario.nodes:
            args = device_args(scenario.sim.soapy or "uhd", air.path, node.name)
            click.echo(f"  --name {node.name} --device {shlex.quote(args)}")
        click.echo("\nThe simulated air is ready. Ctrl-C ends it.")
        threading.Event().wait()
