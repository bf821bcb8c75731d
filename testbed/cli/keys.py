"""`relaybeam keys`: makes and lists the keys of a lab."""

from collections.abc import Sequence
from pathlib import Path

import click

from nodes.errors import InputError
from nodes.keys import CONTROLLER, make_keys, read_private, read_public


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
    if scenario_file:
        listed, own_folder = lab_names(scenario_file)
        names, folder = (*listed, *names), folder or own_folder
    folder = folder or Path("keys")
    made = make_keys(folder, names) if names and not only_list else []
    public = read_public(folder)
    if not public:
        raise InputError(f"{folder} holds no keys. Make them with: relaybeam keys SCENARIO")
    everyone = list(dict.fromkeys([CONTROLLER, *names, *public]))
    width = max(map(len, everyone))
    notes = [_note(folder, name, public, made) for name in everyone]
    click.echo(f"Keys in {folder}:")
    for name, note in zip(everyone, notes, strict=True):
        click.echo(f"  {name:{width}}  {public.get(name, '-'):40}  {note}")
    click.echo(
        f"{CONTROLLER}.key and every .pub file stay in this folder, on the controller's host.\n"
        "NAME.key goes to that node's host alone, with mode 600. Give it to the agent with --key."
    )


def lab_names(path: Path) -> tuple[list[str], Path]:
    """The names of a lab's nodes, and its folder of keys.

    The rest of the scenario may be unfinished: a new one has no carrier yet.
    """
    from testbed.scenario.schema import ControlTable
    from testbed.scenario.toml_text import BadKey, read_toml
    from testbed.scenario.validation import tidy

    try:
        data = tidy(read_toml(path)[0])
    except BadKey as error:
        raise InputError(f"{path}: {error}") from None
    names = [node["name"] for node in data.get("nodes", ())]
    if not names:
        raise InputError(
            f"{path} lists no [[nodes]], so it runs on loopback, which makes its own keys. "
            "`relaybeam init --lab` writes a lab's scenario."
        )
    folder = data.get("control", {}).get("keys", ControlTable().keys)
    return names, path.parent / Path(folder.replace("\\", "/")).expanduser()


def _note(folder: Path, name: str, public: dict[str, str], made: Sequence[str]) -> str:
    path = folder / f"{name}.key"
    if name not in public:
        return "missing"
    if not path.exists():
        return f"{path.name} is not in this folder"
    key = read_private(path)
    if key.public != public[name]:
        return f"will be refused: {name}.pub belongs to another key"
    if key.controller != public.get(CONTROLLER):
        return "will be refused: it was made for another controller"
    place = "stays here" if name == CONTROLLER else f"goes to the host of {name}"
    return f"{'new' if name in made else 'kept'}: {path.name} {place}"
