"""The flags that state an agent's limits, which `node` and `up` share."""

from collections.abc import Callable
from typing import TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., None])

_OPTIONS = (
    click.option("--band-hz", type=float, nargs=2, metavar="LOW HIGH", help="The band allowed."),
    click.option("--max-tx-gain-db", type=float, help="The highest transmit gain allowed."),
    click.option(
        "--max-amplitude",
        type=click.FloatRange(0, 1, min_open=True),
        default=1.0,
        show_default=True,
        help="The largest sample that is sent, of full scale.",
    ),
    click.option(
        "--lease-s",
        type=click.FloatRange(1, 60),
        default=5.0,
        show_default=True,
        help="How long the controller may be quiet before the radio is turned off.",
    ),
)


def limit_flags(command: _Command) -> _Command:
    """Add one flag for each field of `AgentLimits`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
