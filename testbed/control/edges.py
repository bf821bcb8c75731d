"""Has the relays connect to their neighbours, and knows which of those edges work.

An edge is a TCP connection between two relays' hosts, and not a radio link. The relays use the
edges to agree on their gains (see `agreement`), along a tree whose root is called the leader.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

from nodes import messages as m
from nodes.errors import RunError
from testbed.beamforming.graph import Graph, neighbours, parts_of, shallowest_tree
from testbed.control.fleet import Fleet, NodesLost
from testbed.scenario.plan import RoundPlan

# An edge that has not carried a hello each way after this time counts as broken. TCP doubles its
# wait after each loss, so on a network that loses packets a handshake can take over 10 s.
_LINK_S = 20.0
_Result = TypeVar("_Result", m.Listening, m.Linked)


class EdgeCheck(NamedTuple):
    """What came of connecting one edge. The first relay dialled the second."""

    relays: tuple[str, str]
    works: bool
    text: str
    fix: str


class Edges:
    """The connections among one fleet's relays. They last until the relays or the graph change.

    `parents` is the tree of working edges on which the relays agree. It is empty while the graph
    is split, and `split` then says how.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.checks: list[EdgeCheck] = []
        self.parents: dict[str, str | None] = {}
        self.split = ""
        self._names: Sequence[str] = ()
        self._made_for: object = None
        self._round: int | None = None

    def connect(self, plan: RoundPlan, names: Sequence[str]) -> None:
        """Connect these relays in the plan's topology, unless they are connected already.

        If broken edges have split the graph, connecting is tried again once in each round.
        Raises NodesLost, and RunError if a relay cannot use its address.
        """
        everyone = plan.setup.names("relay")
        graph = neighbours(plan.setup.consensus, len(everyone), tuple(map(everyone.index, names)))
        wanted = graph, [(name, self._fleet.session(name)) for name in names]
        if wanted == self._made_for and (not self.split or self._round == plan.index):
            return
        self.close(keep=names)
        self._names = names = tuple(names)
        self.checks = self._link(plan, graph)
        broken = {frozenset(check.relays) for check in self.checks if not check.works}
        working = tuple(
            tuple(b for b in others if {names[a], names[b]} not in broken)
            for a, others in enumerate(graph)
        )
        parts = parts_of(working, set(range(len(names))))
        self.parents, self.split = {}, ""
        if len(parts) > 1:
            listed = " and ".join("+".join(names[relay] for relay in part) for part in parts)
            first = next(check for check in self.checks if not check.works)
            self.split = f"The relays' graph is split into {listed}. {first.text} {first.fix}"
        else:
            for name, parent in zip(names, shallowest_tree(working), strict=True):
                self.parents[name] = None if parent is None else names[parent]
        self._made_for, self._round = wanted, plan.index

    @property
    def depth(self) -> int:
        """The most hops from the leader to any relay."""

        def hops(name: str | None) -> int:
            return -1 if name is None else 1 + hops(self.parents[name])

        return max(map(hops, self.parents), default=0)

    def doubt(self) -> None:
        """Make the next `connect` start afresh, since an edge seems to have broken."""
        self._made_for = None

    def close(self, keep: Sequence[str] = ()) -> None:
        """Have the relays, but for those to `keep`, close their ports and edges."""
        self._fleet.notify({name: m.Listen({}) for name in self._names if name not in keep}, 0)
        self._names, self._made_for, self.checks = (), None, []

    def _link(self, plan: RoundPlan, graph: Graph) -> list[EdgeCheck]:
        names, keys = self._names, self._fleet.public_keys
        # A rehearsal runs on one host, which does not have the lab's addresses.
        given = {
            n.name: "" if self._fleet.is_rehearsal else n.edge_address for n in plan.setup.roster
        }
        listen = {
            name: m.Listen({names[other]: keys[names[other]] for other in others}, given[name])
            for name, others in zip(names, graph, strict=True)
        }
        address = {name: at.address for name, at in self._ask(listen, m.Listening).items()}
        # A relay beside the controller may listen on loopback, so it dials those on other hosts.
        pairs = [
            (names[b], names[a]) if _is_loopback(address[names[b]]) else (names[a], names[b])
            for a, others in enumerate(graph)
            for b in others
            if a < b
        ]
        link = {n: m.Dial({b: address[b] for a, b in pairs if a == n}, _LINK_S) for n in names}
        linked = self._ask(link, m.Linked)
        return [
            _check(a, b, address[b], b in linked[a].reached and a in linked[b].reached)
            for a, b in pairs
        ]

    def _ask(self, orders: Mapping[str, m.Order], kind: type[_Result]) -> dict[str, _Result]:
        results = {}
        tickets = self._fleet.post(orders)
        self._fleet.wait(tickets.values(), takes_s=_LINK_S)
        for name, ticket in tickets.items():
            if not isinstance(result := ticket.result, kind):
                why = (
                    m.printable(result.detail) if isinstance(result, m.Fault) else "a wrong answer"
                )
                raise RunError(
                    f"{name} cannot join its neighbours: {why}. Its edge_address must be "
                    "tcp://IP:PORT, with an IP address of its own host and a free port or *."
                )
            results[name] = result
        return results


def check_edges(fleet: Fleet, plan: RoundPlan) -> list[EdgeCheck]:
    """Connect every edge once, as a run would, and close them again. Nothing is radiated."""
    edges = Edges(fleet)
    try:
        edges.connect(plan, plan.setup.names("relay"))
        return edges.checks
    except NodesLost:
        fleet.settle()
        raise
    finally:
        edges.close()


def _is_loopback(address: str) -> bool:
    return address.startswith(("tcp://127.", "tcp://[::1]"))


def _check(caller: str, called: str, address: str, works: bool) -> EdgeCheck:
    where = f"{called} at {m.printable(address)}"
    if works:
        return EdgeCheck((caller, called), True, f"{caller} reaches {where}.", "")
    fix = f"Open that port, or set edge_address of {called} to one that {caller} can reach."
    return EdgeCheck((caller, called), False, f"{caller} cannot reach {where}.", fix)
