import numpy as np
import pytest

from testbed.beamforming import consensus
from testbed.beamforming.algorithms import solve
from testbed.beamforming.graph import neighbours
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Network
from testbed.beamforming.options import Consensus, Options


def _settings(topology, relays):
    if topology != "edges":
        return Consensus(topology=topology)
    random = np.random.default_rng(relays)
    order = random.permutation(relays).tolist()
    tree = [(order[m], order[random.integers(m)]) for m in range(1, relays)]
    extra = [(a, b) for a, b in random.integers(relays, size=(relays // 2, 2)).tolist() if a != b]
    return Consensus(edges=(*tree, *extra))


@pytest.mark.parametrize("topology", ["ring", "line", "star", "complete", "edges"])
def test_messages_reach_the_direct_solution(drawn, topology):
    for relays in range(1, 65):
        options = Options(consensus=_settings(topology, relays))
        for draw, snr_db in enumerate(range(-20, 41, 10)):
            variant = draw + relays
            network = drawn(
                relays, draw, snr_db=snr_db, limited=variant % 2, dead=0.3 * (variant % 3 == 0)
            )
            np.testing.assert_allclose(
                solve("consensus", network, options).gains,
                solve("consensus", network, pass_messages=False).gains,
                rtol=1e-10,
            )


@pytest.mark.parametrize("topology", ["ring", "star", "complete", "edges"])
def test_messages_pass_only_between_neighbours_and_all_are_counted(drawn, monkeypatch, topology):
    settings, heard, relays = _settings(topology, 9), [], []
    make, receive = consensus.Relay.__init__, consensus.Relay.receive

    def made(relay, *own):
        relays.append(relay)
        make(relay, *own)

    def received(relay, sender, message):
        heard.append((sender, relays.index(relay)))
        return receive(relay, sender, message)

    monkeypatch.setattr(consensus.Relay, "__init__", made)
    monkeypatch.setattr(consensus.Relay, "receive", received)
    solution = solve("consensus", drawn(9, snr_db=20), Options(consensus=settings))
    graph = neighbours(settings, 9, tuple(range(9)))
    assert set(heard) == {(a, b) for a in range(9) for b in graph[a]}
    assert solution.exchanges == len(heard)


@pytest.mark.parametrize(
    ("topology", "links"), [("ring", 6), ("line", 5), ("star", 5), ("complete", 15)]
)
def test_an_unspent_budget_takes_one_message_each_way_on_each_link(drawn, topology, links):
    options = Options(consensus=Consensus(topology=topology))
    assert solve("consensus", drawn(6, snr_db=-20), options).exchanges == 2 * links


def test_a_relay_is_untouched_by_a_far_channel_until_word_can_have_come(drawn):
    network = drawn(6, snr_db=20)
    changed = Network(network.F, network.g * [1, 1, 1, 1, 1, 0.1], network.powers, network.budget)
    line = neighbours(Consensus(topology="line"), 6, tuple(range(6)))
    first, second = (consensus.history(Mmse(n), line)[:11, 0] for n in (network, changed))
    # Five hops out and five back.
    assert list(first == second) == [True] * 10 + [False]


def test_unselected_relays_pass_messages_on(drawn):
    network = drawn(5, snr_db=20)
    ends = np.array([True, False, False, False, True])
    line = neighbours(Consensus(topology="line"), 5, tuple(range(5)))
    amplitudes, _ = consensus.agree(Mmse(network), line, ends)
    assert list(amplitudes > 0) == list(ends)
    assert (amplitudes**2).sum() == pytest.approx(network.budget)
