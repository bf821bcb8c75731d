"""Writes a commented scenario to start from, as `relaybeam init` does."""

import json
import shlex
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

from nodes.errors import InputError
from nodes.messages import printable
from nodes.radio import RadioFault, Role
from nodes.soapy.discovery import FoundRadio, find_radios

_FIRST_NODE = "\n[[nodes]]\n"
# The fewest relays that can form a beam.
_MIN_RELAYS = 2


def write_scenario(file: Path | None, *, lab: bool, find: bool, named: Sequence[str] = ()) -> str:
    """Write a new scenario file, and return what to tell the user.

    With `find`, it is a lab whose nodes are the radios on this host's USB ports and those that
    match the SoapySDR arguments in `named`. An existing file is never overwritten.
    """
    name = "lab.toml" if lab or find else "scenario.toml"
    file = file or Path(name)
    text = (files("testbed.scenario") / "templates" / name).read_text(encoding="utf-8")
    quoted, listing = shlex.quote(str(file)), ""
    advice = f"Run it with: relaybeam run {quoted}"
    if lab or find:
        advice = (
            f"Set its carrier_hz, address and nodes. Then try it: relaybeam up {quoted} --rehearse"
        )
    if find:
        tables, listing = _node_tables(_found_radios(named))
        text = text.partition(_FIRST_NODE)[0] + tables
    try:
        with file.open("x", encoding="utf-8") as output:
            output.write(text)
    except FileExistsError:
        raise InputError(f"{file} exists already. Name another file, or move it away.") from None
    except OSError as error:
        raise InputError(
            f"{file} cannot be written ({error.strerror}). Name a file in a folder that exists "
            "and that you may write to."
        ) from None
    return f"{listing}Wrote {file}. {advice}"


def _found_radios(named: Sequence[str]) -> list[FoundRadio]:
    try:
        radios = find_radios(named)
    except RadioFault as fault:
        raise InputError(str(fault)) from fault
    if not radios:
        raise InputError(
            "SoapySDR finds no radio on this host. Check the cables, and that the driver's module "
            "is installed (docs/lab.md). Name a radio on the network with --radio, as in --radio "
            "driver=uhd,addr=192.168.10.2. `relaybeam init --lab` writes a lab to fill in by hand."
        )
    return radios


def _node_tables(radios: Sequence[FoundRadio]) -> tuple[str, str]:
    """Give each radio a role. Return the [[nodes]] tables, and a listing for the terminal.

    A radio that can only receive becomes the destination. Of the others, the first is the source
    and the rest are relays. Roles that are left over get a placeholder.
    """
    able = [radio for radio in radios if "relay" in radio.roles]
    spare = [radio for radio in radios if "relay" not in radio.roles]
    destination = spare.pop(0) if spare else able.pop() if len(able) > 1 else None
    senders: list[FoundRadio | None] = [*able, *[None] * (1 + _MIN_RELAYS - len(able))]
    source, *relays = senders
    nodes: list[tuple[str, Role, FoundRadio | None]] = [("source1", "source", source)]
    nodes += [(f"relay{number}", "relay", radio) for number, radio in enumerate(relays, 1)]
    nodes.append(("destination", "destination", destination))

    tables, listing = [], []
    for number, (name, role, radio) in enumerate(nodes, 1):
        lines = [f'name = "{name}"', f'role = "{role}"']
        if radio:
            lines.append(f"args = {_toml_string(radio.args)}    # {printable(radio.label)}")
        else:
            lines.append(f'args = "driver=uhd,serial=CHANGE-ME-{number}"')
            lines.append('# host = "pi@bench1"      # if its radio is on another host')
        if role != "destination":
            lines.append("tx_gain_db = 0")
        tables.append(_FIRST_NODE + "\n".join(lines) + "\n")
        shown = printable(radio.args) if radio else "no radio is left: fill it in, or remove it"
        listing.append(f"  {name:12} {shown}\n")
    for radio in spare:
        unused = printable(f"{radio.args}. {radio.note}")
        tables.append(f"\n# Not used: {unused}\n")
        listing.append(f"  {'not used':12} {unused}\n")
    return "".join(tables), "".join(listing)


def _toml_string(text: str) -> str:
    """TOML's basic strings have JSON's escapes, but may not hold a bare DEL."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
