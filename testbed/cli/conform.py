"""`relaybeam conform`: the conformance suite, on one SoapySDR device."""

from typing import Any

import click
import msgspec

from nodes.conformance import check_radio
from nodes.errors import InputError, RunError
from nodes.radio import RadioSettings
from nodes.soapy.radio import open_radio


@click.command("conform")
@click.argument("args")
@click.option("--carrier-hz", type=float, required=True, help="Where to tune.")
@click.option("--sample-rate-hz", type=float, default=1e6, show_default=True)
@click.option("--channel", type=click.IntRange(0, 63), default=0, show_default=True)
@click.option("--clock-source", default="", help="A reference to lock to, such as external.")
@click.option("--transmit", is_flag=True, help="Also check the transmitter, with bursts of zeros.")
@click.option("--tx-gain-db", type=float, default=0.0, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
def command(channel: int, transmit: bool, as_json: bool, **given: Any) -> None:
    """Check that the device with the SoapySDR arguments ARGS does what an agent needs.

    It only receives, unless --transmit is given. Even zeros leak some carrier, so for that, put a
    load on the transmit port.
    """
    role = "relay" if transmit else "destination"
    try:
        settings = msgspec.convert(
            {**given, "role": role, "rx_channel": channel, "tx_channel": channel}, RadioSettings
        )
    except msgspec.ValidationError as error:
        problem, _, key = str(error).partition(" - at `$.")
        place = "ARGS" if key == "args`" else f"--{key.rstrip('`').replace('_', '-')}"
        raise InputError(f"{place} is out of range. {problem.replace('`', '')}.") from error
    findings = check_radio(lambda: open_radio(settings), transmit=transmit)
    rows = [
        {"check": each.check, "verdict": "ok" if each.passed else "problem", "detail": each.detail}
        for each in findings
    ]
    if as_json:
        click.echo(msgspec.json.encode({"findings": rows}))
    else:
        for row in rows:
            click.echo("{verdict:8} {check:17} {detail}".format(**row))
    if failed := [finding.check for finding in findings if not finding.passed]:
        raise RunError(f"The radio failed: {', '.join(failed)}.")
    if not transmit:
        click.echo("The transmitter was not checked. Add --transmit for that.", err=True)
