"""What the names of columns and nodes in a table of channels mean, in their common spellings."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple


class NodeName(NamedTuple):
    """A node as a table names it. Whether its numbers start at 0 or 1 is settled later."""

    role: str  # source, interferer, relay or destination
    number: int | None


class ColumnMeaning(NamedTuple):
    """What a column holds.

    The heading `source1_relay2_re` has the quantity "re" and two nodes. `re` has no node, since
    its rows name them. Of two columns with one meaning, that with the lower `rank` is used: a
    spelling ranks by its place in its list, and a heading with further words ranks 100 later.
    """

    quantity: str  # a key of _QUANTITIES
    nodes: tuple[NodeName, ...] = ()
    unit: str | None = None  # a key of _UNITS
    rank: int = 0


def _by_spelling(table: dict[str, str]) -> dict[str, tuple[str, int]]:
    """Turn meaning -> spellings into spelling -> (meaning, the spelling's place in its list)."""
    return {
        spelling: (meaning, rank)
        for meaning, spellings in table.items()
        for rank, spelling in enumerate(spellings.split())
    }


_ROLES = _by_spelling(
    {
        "source": "source src s tx transmitter",
        "interferer": "interferer interference intf int jammer",
        "relay": "relay rel rly r",
        "destination": "destination dest dst d rx receiver sink",
    }
)
_QUANTITIES = _by_spelling(
    {
        "round": "round rounds",
        # Any column that can put a table's rounds in order.
        "sequence": "trial snapshot realization realisation draw iteration iter frame packet run "
        "sample slot block step time timestamp t index idx n",
        "from": "from tx transmitter sender src source start",
        "to": "to rx receiver dst dest destination target sink end",
        "relay": "relay",
        "link": "link path",
        "re": "re real i inphase",
        "im": "im imag imaginary q quadrature",
        "magnitude": "magnitude mag abs amplitude amp ampl modulus",
        "power": "power pwr",
        "loss": "loss pathloss attenuation",
        "phase": "phase angle ang arg phi theta",
        # The gain itself, usually as one complex number.
        "h": "h channel coefficient coeff coef csi complex gain value",
    }
)
_UNITS = _by_spelling(
    {"db": "db", "linear": "linear lin", "deg": "deg degree degrees °", "rad": "rad radian radians"}
)
# Words that add nothing beside another: h_real, tx_node, round_no, time_s.
_FILLERS = {"part", "node", "name", "id", "no", "nr", "num", "number", "index", "idx", "of", "in"}
_FILLERS |= {"to", "s", "ms", "us", "f", "g", *(w for w, (q, _) in _QUANTITIES.items() if q == "h")}
# The columns that say which round or link a row is for, and hold no part of a gain.
KEY_QUANTITIES = ("round", "sequence", "from", "to", "relay", "link")


def _words(name: str) -> list[str]:
    """Split `magDb`, `Phase (deg)` or `s1r2` into lower-case words and numbers."""
    name = re.sub(r"(?i)in[ _-]?phase", "inphase", name[:200].replace("dB", " db "))
    return re.findall(r"[^\W\d_]+|[0-9]{1,9}|°", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_unit(cell: str) -> bool:
    """Whether the cell is a unit of a magnitude or a phase, such as dB or deg."""
    return cell.lower() in _UNITS


@lru_cache(maxsize=4096)
def node_name(cell: str) -> NodeName | None:
    """The node that a cell such as `relay2`, `R 2` or `dest` names, or None."""
    match = re.fullmatch(r"([a-z]+)[\s_#-]*([0-9]{1,9})?", cell.lower())
    if not match or match[1] not in _ROLES:
        return None
    return NodeName(_ROLES[match[1]][0], int(match[2]) if match[2] else None)


@lru_cache(maxsize=4096)
def column_meaning(heading: str) -> ColumnMeaning | None:
    """What a column with this heading holds, or None if it is of no use here."""
    if heading.lower() in _QUANTITIES:  # whatever its capitals, which otherwise split words
        quantity, rank = _QUANTITIES[heading.lower()]
        return ColumnMeaning(quantity, rank=rank)
    words = _words(heading)
    if plain := _quantity(words):
        return plain
    nodes, rest = _take_nodes(words)
    meaning = _quantity(rest) if set(rest) - _FILLERS else ColumnMeaning("h")
    if not 1 <= len(nodes) <= 2 or meaning is None or meaning.quantity in KEY_QUANTITIES:
        return None
    return meaning._replace(nodes=nodes)


def _quantity(words: Iterable[str]) -> ColumnMeaning | None:
    """The meaning of a heading's words, other than those that name nodes."""
    words = list(words)
    units = [_UNITS[word][0] for word in words if word in _UNITS]
    rest = [word for word in words if word not in _UNITS]
    telling = [word for word in rest if word not in _FILLERS]
    known = [word for word in rest if word in _QUANTITIES]
    word = "".join(telling) or (known[0] if known else "")
    if units and not telling:
        word = "h"
    if word not in _QUANTITIES or len(units) > 1:
        return None
    quantity, rank = _QUANTITIES[word]
    if quantity == "h" and units:
        quantity = "phase" if units[0] in ("deg", "rad") else "magnitude"
    # A heading such as `round_no` need only order the rounds, and outranks the other sequences.
    # Only a column called plain `round` or `rounds` must count from 0 or 1.
    if quantity == "round":
        quantity, rank = "sequence", -101
    return ColumnMeaning(quantity, (), units[0] if units else None, rank + 100)


def _take_nodes(words: list[str]) -> tuple[tuple[NodeName, ...], list[str]]:
    """Split a heading's words into the nodes that they name, and the rest."""
    joined = " ".join(words)
    # F_2_1 and f21 mean source 1 to relay 2, and g_2 means relay 2 to the destination.
    joined = re.sub(r"\bf (?:(\d+) (\d+)|(\d)(\d))\b(?! \d)", r"source \2\4 relay \1\3", joined)
    joined = re.sub(r"\bg (\d+)\b", r"relay \1 destination", joined)
    nodes, rest = [], []
    for word, number in re.findall(r"(\S+)(?: (\d+)\b)?", joined):
        if word in _ROLES:
            nodes.append(NodeName(_ROLES[word][0], int(number) if number else None))
        else:
            rest += [word, number] if number else [word]
    return tuple(nodes), rest
