"""Which relays can talk to each other. A graph lists each relay's neighbours."""

import functools
import itertools
from collections.abc import Iterable

from nodes.errors import InputError
from testbed.beamforming.options import Consensus

Graph = tuple[tuple[int, ...], ...]


@functools.lru_cache(maxsize=256)
def neighbours(settings: Consensus, relays: int, available: tuple[int, ...]) -> Graph:
    """The graph of the available relays, which it numbers from 0 in the order given.

    `relays` is the number in the whole network. A named topology, such as a ring, is built from the
    available ones alone. In an edge list, relays joined through missing ones become neighbours.
    """
    if settings.edges is None:
        return _graph(len(available), _named(settings.topology, len(available)))
    whole = _checked(settings.edges, relays)
    number = {relay: index for index, relay in enumerate(available)}
    edges = list(settings.edges)
    for gap in parts_of(whole, set(range(relays)) - set(available)):
        edges += itertools.combinations({other for relay in gap for other in whole[relay]}, 2)
    return _graph(
        len(number), ((number[a], number[b]) for a, b in edges if {a, b} <= number.keys())
    )


def shallowest_tree(graph: Graph) -> tuple[int | None, ...]:
    """Return each relay's parent in a tree of the fewest hops, for a connected graph.

    The root, which has no parent, is the relay whose farthest relay is nearest.
    """
    trees = [_tree_from(graph, root) for root in range(len(graph))]
    return min(trees, key=lambda tree: tree[0])[1]


def _tree_from(graph: Graph, root: int) -> tuple[int, tuple[int | None, ...]]:
    """Search breadth first, and return the tree's depth and each relay's parent."""
    parents: list[int | None] = [None] * len(graph)
    hops, order = {root: 0}, [root]
    for relay in order:
        for other in graph[relay]:
            if other not in hops:
                parents[other], hops[other] = relay, hops[relay] + 1
                order.append(other)
    return hops[order[-1]], tuple(parents)


def _named(topology: str, relays: int) -> Iterable[tuple[int, int]]:
    if topology == "complete":
        return itertools.combinations(range(relays), 2)
    if topology == "star":
        return ((0, relay) for relay in range(1, relays))
    line = list(itertools.pairwise(range(relays)))
    return [*line, (relays - 1, 0)] if topology == "ring" and relays > 2 else line


def _checked(edges: tuple[tuple[int, int], ...], relays: int) -> Graph:
    for a, b in edges:
        if a == b or not (0 <= a < relays and 0 <= b < relays):
            raise InputError(
                f"consensus.edges has [{a}, {b}]. "
                f"An edge must join two different relays, counted from 0 to {relays - 1}."
            )
    graph = _graph(relays, edges)
    parts = parts_of(graph, set(range(relays)))
    if len(parts) > 1:
        raise InputError(
            f"consensus.edges leaves the relays disconnected, in {len(parts)} parts: "
            f"{', '.join(map(str, parts))} (counted from 0). Add edges that join the parts."
        )
    return graph


def _graph(relays: int, edges: Iterable[tuple[int, int]]) -> Graph:
    linked: list[set[int]] = [set() for _ in range(relays)]
    for a, b in edges:
        linked[a].add(b)
        linked[b].add(a)
    return tuple(tuple(sorted(others)) for others in linked)


def parts_of(graph: Graph, among: set[int]) -> list[list[int]]:
    """The connected parts of the graph when only these relays count."""
    parts, left = [], set(among)
    while left:
        part = [min(left)]
        left.remove(part[0])
        for relay in part:
            found = left.intersection(graph[relay])
            left -= found
            part += found
        parts.append(sorted(part))
    return parts
