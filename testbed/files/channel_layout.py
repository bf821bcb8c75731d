"""The layout: one line of text with which a user settles what a channel file leaves open.

It is a list of `key=value`, such as "F=H_sr, g=h_rd" or "phase=deg". The same text goes into the
flag --channel-layout, the scenario key sim.channel_layout and the argument `layout`. F is the
channels from the sources to the relays, and g those from the relays to the destination.
"""

import re

from nodes.errors import InputError
from testbed.files.text import quote

Layout = dict[str, str]

# Each key, with the values that it may have where those are fixed.
_KEYS: dict[str, tuple[str, ...]] = {
    # The names of arrays, or ranges of columns in a matrix, and the order of F's axes.
    **dict.fromkeys(("F", "g", "axes"), ()),
    # The names of a table's columns. "h" is a column of complex gains.
    **dict.fromkeys(("round", "from", "to", "re", "im", "h"), ()),
    # The names of nodes, separated by spaces.
    **dict.fromkeys(("sources", "relays", "destination"), ()),
    "phase": ("deg", "rad"),
    "magnitude": ("linear", "db", "power"),
    "decimal": ("point", "comma"),
}
# Other spellings of those values. No more is guessed, since "power_db" is not "power".
_SPELLINGS = {"degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad"}


def parse_layout(layout: str | None) -> Layout:
    """Split the text into its keys and values, and refuse any that are not known."""
    if layout is not None and not isinstance(layout, str):
        raise InputError('The channel layout must be text, such as "F=H_sr, g=h_rd".')
    before, *words = re.split(r"(?:^|[,;\s])(\w+) *=", (layout or "").strip())
    keys = {key.lower(): key for key in _KEYS}
    parsed: Layout = {}
    problem = "is not a list of key=value" if before else None
    for word, rest in zip(words[::2], words[1::2], strict=True):
        key, value = keys.get(word.lower()), rest.strip(",; \t\n")
        if key is None:
            problem = f"has the unknown key {quote(word)}. The keys are {', '.join(_KEYS)}"
        elif key in parsed or not value:
            problem = f"must give {key} one value"
        elif not _KEYS[key]:
            parsed[key] = value
        elif (choice := _SPELLINGS.get(value.lower(), value.lower())) in _KEYS[key]:
            parsed[key] = choice
        else:
            problem = f"must give {key} as {' or '.join(_KEYS[key])}"
    if problem:
        raise InputError(
            f'The channel layout {quote(layout)} {problem}. An example is "F=H_sr, g=h_rd".'
        )
    return parsed


def ask_for(example: str) -> str:
    """The end of a message about an ambiguous file: how to give a layout such as this one."""
    return (
        f'Say so as in --channel-layout "{example}". The same text goes into sim.channel_layout in '
        "a scenario, or layout= in Python."
    )
