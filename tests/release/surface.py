"""Lists the public surface of whichever relaybeam is installed: commands, flags and the API."""

import dataclasses
import inspect
import itertools
import json

import click

import relaybeam
from testbed.cli import main


def flags(command, path=("relaybeam",)):
    """Each command's flags and arguments, with the number of values that each takes."""
    own, arguments = {}, itertools.count()
    for p in command.params:
        option = isinstance(p, click.Option)
        for word in (*p.opts, *p.secondary_opts) if option else [f"argument {next(arguments)}"]:
            own[word] = {"values": 0 if option and p.is_flag else p.nargs, "needed": p.required}
    found = {" ".join(path): own}
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            found |= flags(command.get_command(context, name), (*path, name))
    return found


def parameters(name):
    """The parameters of a public function or data class: name, kind and default."""
    thing = getattr(relaybeam, name)
    if not (inspect.isfunction(thing) or dataclasses.is_dataclass(thing)):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(thing).parameters.values()
    ]


def surface():
    return {"commands": flags(main._group), "api": {n: parameters(n) for n in relaybeam.__all__}}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
