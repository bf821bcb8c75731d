"""`relaybeam keys`: makes and lists the keys of a lab."""

from pathlib import Path

import click

from testbed.lab.key_folder import make_and_list_keys


@click.command("keys")
@click.argument("scenario_file", metavar="[SCENARIO]", required=False, type=Path)
@click.option("--dir", "folder", type=Path, help="The keys' folder.  [default: control.keys]")
@click.option("--name", "names", multiple=True, help="Also make a key for this node.")
@click.option("--list", "only_list", is_flag=True, help="Make nothing.")
def command(
    scenario_file: Path | None, folder: Path | None, names: tuple[str, ...], only_list: bool
) -> None:
    """Make the keys that a lab's nodes and controller lack, and list them.

    No key is ever replaced. Without a scenario, the folder is ./keys.
    """
    click.echo(make_and_list_keys(scenario_file, folder, names, make=not only_list))
