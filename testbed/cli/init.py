"""`relaybeam init`: write a commented scenario to start from."""

import shlex
from importlib.resources import files
from pathlib import Path

import click

from nodes.errors import InputError


@click.command("init")
@click.argument("file", required=False, type=click.Path(path_type=Path))
@click.option("--lab", is_flag=True, help="For real radios, not for loopback.")
def command(file: Path | None, lab: bool) -> None:
    """Write a commented scenario to FILE: scenario.toml, or lab.toml with --lab.

    An existing file is never overwritten.
    """
    name = "lab.toml" if lab else "scenario.toml"
    file = file or Path(name)
    template = (files("testbed.scenario") / "templates" / name).read_bytes()
    try:
        with file.open("xb") as output:
            output.write(template)
    except FileExistsError:
        raise InputError(f"{file} exists already. Name another file, or move it away.") from None
    except OSError as error:
        raise InputError(
            f"{file} cannot be written ({error.strerror}). Name a file in a folder that exists "
            "and that you may write to."
        ) from None
    first = "Set its carrier_hz, address and nodes. Then" if lab else "Run it with"
    click.echo(
        f"Wrote {file}. {first}: relaybeam {'keys' if lab else 'run'} {shlex.quote(str(file))}"
    )
