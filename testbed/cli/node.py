"""`relaybeam node`: one agent."""

import logging
import math
import signal
import sys
from functools import partial
from pathlib import Path

import click
import msgspec

from nodes.agent import Agent
from nodes.errors import InputError
from nodes.keys import read_private
from nodes.limits import Limits
from nodes.radio import Radio, RadioSettings
from nodes.roles import OpenRadio


@click.command("node")
@click.option("--name", required=True, help="The node's name in the scenario.")
@click.option("--controller", required=True, metavar="tcp://HOST:PORT", help="Where to connect.")
@click.option("--key", type=Path, help="The node's private key.  [default: keys/NAME.key]")
@click.option("--device", metavar="ARGS", help="SoapySDR arguments, in place of the scenario's.")
@click.option("--band-hz", type=float, nargs=2, metavar="LOW HIGH", help="Where it may transmit.")
@click.option("--max-tx-gain-db", type=float, help="The highest transmit gain that it accepts.")
@click.option(
    "--max-amplitude",
    type=click.FloatRange(0, 1, min_open=True),
    default=1.0,
    show_default=True,
    help="The largest sample that it sends, of full scale.",
)
@click.option(
    "--lease-s",
    type=click.FloatRange(1, 60),
    default=5.0,
    show_default=True,
    help="How long the controller may be quiet before the radio is turned off.",
)
@click.option("--sim-air", hidden=True, help="Use a simulated radio in the air at this path.")
@click.option("--child", is_flag=True, hidden=True, help="Leave when standard input closes.")
def command(
    name: str,
    controller: str,
    key: Path | None,
    device: str | None,
    band_hz: tuple[float, float] | None,
    max_tx_gain_db: float | None,
    max_amplitude: float,
    lease_s: float,
    sim_air: str | None,
    child: bool,
) -> None:
    """Run one agent beside its radio, until it is stopped.

    The controller's scenario gives its role and settings. It transmits only with both --band-hz
    and --max-tx-gain-db, and only within them.
    """
    if not all(map(math.isfinite, (*(band_hz or ()), max_tx_gain_db or 0, max_amplitude, lease_s))):
        raise InputError("The agent's limits must be finite numbers.")
    if band_hz and not 1e5 <= band_hz[0] < band_hz[1]:
        raise InputError("--band-hz takes the lower edge, then the upper, in hertz: 902e6 928e6.")
    if (band_hz is None) != (max_tx_gain_db is None):
        raise InputError("An agent that transmits needs both --band-hz and --max-tx-gain-db.")
    private = read_private(key or Path("keys", f"{name}.key"))
    if private.name != name:
        raise InputError(f"That key belongs to {private.name}, not {name}. Give {name}.key.")
    label = name.replace("%", "%%")
    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s {label}: %(message)s")
    # Stopping a service takes the same path as Ctrl-C, and so turns the radio off.
    for stop in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(stop) is not signal.SIG_IGN:  # as under nohup
            signal.signal(stop, lambda *_: sys.exit(0))
    limits = Limits(band_hz, max_tx_gain_db, max_amplitude)
    agent = Agent(name, controller, private, _opener(name, device, sim_air), limits, lease_s)
    logging.getLogger("relaybeam").info("Calling the controller at %s.", controller)
    agent.serve(sys.stdin.fileno() if child else None)


def _opener(name: str, device: str | None, sim_air: str | None) -> OpenRadio:
    if sim_air:
        from sim_backend.radio import SimRadio

        return partial(SimRadio, sim_air, name)
    from nodes.soapy.radio import open_radio

    def open_device(settings: RadioSettings) -> Radio:
        return open_radio(msgspec.structs.replace(settings, args=device or settings.args))

    return open_device
