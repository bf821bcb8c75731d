import pytest

from nodes.errors import InputError
from testbed.beamforming.graph import neighbours
from testbed.beamforming.options import Consensus


@pytest.mark.parametrize(
    ("topology", "expected"),
    [
        ("ring", ((1, 3), (0, 2), (1, 3), (0, 2))),
        ("line", ((1,), (0, 2), (1, 3), (2,))),
        ("star", ((1, 2, 3), (0,), (0,), (0,))),
        ("complete", ((1, 2, 3), (0, 2, 3), (0, 1, 3), (0, 1, 2))),
    ],
)
def test_a_named_topology_is_laid_over_the_relays_that_are_left(topology, expected):
    assert neighbours(Consensus(topology=topology), 6, (1, 2, 4, 5)) == expected


def test_an_edge_list_is_bridged_across_missing_relays():
    line = Consensus(edges=((0, 1), (1, 2), (2, 3), (3, 4)))
    assert neighbours(line, 5, (0, 3, 4)) == ((1,), (0, 2), (1,))


def test_a_disconnected_graph_is_refused_with_its_parts():
    with pytest.raises(InputError, match=r"3 parts: \[0, 2\], \[1, 4\], \[3\]"):
        neighbours(Consensus(edges=((0, 2), (4, 1))), 5, tuple(range(5)))


@pytest.mark.parametrize("edge", [(0, 3), (-1, 0), (1, 1)])
def test_an_edge_must_join_two_relays(edge):
    with pytest.raises(InputError, match="counted from 0 to 2"):
        neighbours(Consensus(edges=((0, 1), (1, 2), edge)), 3, (0, 1, 2))
