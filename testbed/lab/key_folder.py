"""A lab's folder of keys: fills it, lists it, and hands its keys to `relaybeam up`.

They are the ZeroMQ CURVE keys (`nodes.keys`) by which the controller and nodes know each other.
"""

import fcntl
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from nodes.errors import InputError
from nodes.keys import CONTROLLER, PrivateKey, make_keys, read_private, read_public


def make_and_list_keys(
    lab_file: Path | None, folder: Path | None, names: Sequence[str], *, make: bool
) -> str:
    """Make the keys that the lab's nodes and `names` lack, and return a listing of the folder.

    The folder is `folder`, or else the lab's `control.keys`, or else ./keys.
    """
    if lab_file:
        listed, own_folder = _names_and_folder(lab_file)
        names, folder = (*listed, *names), folder or own_folder
    folder = folder or Path("keys")
    made = make_keys(folder, names) if names and make else []
    public = read_public(folder)
    if not public:
        raise InputError(f"{folder} holds no keys. Make them with: relaybeam keys SCENARIO")
    everyone = list(dict.fromkeys([CONTROLLER, *names, *public]))
    width = max(map(len, everyone))
    lines = [f"Keys in {folder}:"]
    for name in everyone:
        place = "stays here" if name == CONTROLLER else f"goes to the host of {name}"
        usable = f"{'new' if name in made else 'kept'}: {name}.key {place}"
        note = _defect(folder, name, public) or usable
        lines.append(f"  {name:{width}}  {public.get(name, '-'):40}  {note}")
    lines += [
        f"{CONTROLLER}.key and every .pub file stay in this folder, on the controller's host.",
        "`relaybeam up` gives each agent its own key, so with it there is nothing to copy.",
        "For an agent started by hand, copy NAME.key to its host alone, with mode 600.",
    ]
    return "\n".join(lines)


@contextmanager
def claim_keys(folder: Path, names: Sequence[str]) -> Iterator[dict[str, PrivateKey]]:
    """Read these nodes' private keys, and lock them so that no second `up` starts the same ones."""
    public = read_public(folder)
    if defects := [f"  {n}: {why}" for n in names if (why := _defect(folder, n, public))]:
        raise InputError(
            "\n".join([f"These keys in {folder} cannot be used:", *defects, ""])
            + "Put the right NAME.key there, or delete NAME.key and NAME.pub to get a new pair."
        )
    with ExitStack() as stack:
        for name in names:
            file = stack.enter_context((folder / f"{name}.key").open("rb"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another `relaybeam up` is running {name} with the keys in {folder}. "
                    "Use its agents, or end it first with Ctrl-C."
                ) from None
            except OSError:
                continue  # this file system has no such locks; the controller still refuses twins
        yield {name: read_private(folder / f"{name}.key") for name in names}


def _defect(folder: Path, name: str, public: Mapping[str, str]) -> str:
    """Say why this name's private key in the folder cannot be used, or return "" if it can."""
    path = folder / f"{name}.key"
    if name not in public:
        return "missing"
    if not path.exists():
        return f"{path.name} is not in this folder"
    key = read_private(path)
    if key.public != public[name]:
        return f"will be refused: {name}.pub belongs to another key"
    if key.name != name:
        return f"will be refused: it was made for {key.name}"
    if key.controller != public.get(CONTROLLER):
        return "will be refused: it was made for another controller"
    return ""


def _names_and_folder(path: Path) -> tuple[list[str], Path]:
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
