"""`relaybeam init`: write a commented scenario to start from."""

from pathlib import Path

import click

from testbed.lab.new_scenario import write_scenario


@click.command("init")
@click.argument("file", required=False, type=click.Path(path_type=Path))
@click.option("--lab", is_flag=True, help="For real radios, not for loopback.")
@click.option("--find", is_flag=True, help="A lab of the radios on this host's USB ports.")
@click.option(
    "--radio",
    "named",
    multiple=True,
    metavar="ARGS",
    help="Also find the radios that match these SoapySDR arguments, as on a network.",
)
def command(file: Path | None, lab: bool, find: bool, named: tuple[str, ...]) -> None:
    """Write a commented scenario to FILE: scenario.toml, or lab.toml for a lab.

    An existing file is never overwritten, and no radio is opened.
    """
    click.echo(write_scenario(file, lab=lab, find=find or bool(named), named=named))
