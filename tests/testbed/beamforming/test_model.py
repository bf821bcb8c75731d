import numpy as np
import pytest

from nodes.errors import InputError
from testbed.beamforming.model import Network, sinr, sinr_db, source_powers, total_power


def test_sinr_and_power_match_symbols_sent_through_the_network(drawn):
    network, random, count = drawn(4), np.random.default_rng(1), 200_000

    def gaussian(*shape):
        return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)

    gains = gaussian(4) / 10
    symbols = gaussian(3, count) * np.sqrt(network.powers)[:, None]
    sent = gains[:, None] * (network.F @ symbols + gaussian(4, count))
    received = network.g @ sent + gaussian(count)
    wanted = (network.g * gains) @ network.F[:, 0] * symbols[0]
    assert sinr(network, gains) == pytest.approx(wanted.var() / (received - wanted).var(), rel=0.02)
    assert total_power(network, gains) == pytest.approx(sent.var(axis=1).sum(), rel=0.02)


def test_silence_has_no_level_in_db(drawn):
    assert sinr_db(drawn(3), np.zeros(3, dtype=complex)) is None


def test_the_first_source_is_the_wanted_one():
    assert source_powers(20, 10, 3) == pytest.approx([100, 10, 10])


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(InputError, match=r"not \(3, 2\), \(1,\)"):
        Network(np.ones((3, 2)), np.ones(1), np.ones(2), 1.0)


@pytest.mark.parametrize(
    "variance", [np.ones(3), -np.ones((3, 2)), np.full((3, 2), np.nan), np.ones((3, 2)) * 1j, 0.1]
)
def test_an_impossible_path_variance_is_refused(variance):
    with pytest.raises(InputError, match="path_variance"):
        Network(np.ones((3, 2)), np.ones(3), np.ones(2), 1.0, None, variance)


def test_a_part_keeps_its_own_relays_variances():
    network = Network(np.ones((3, 1)), np.ones(3), np.ones(1), 1.0, None, np.arange(3.0)[:, None])
    assert network.part([2, 0]).path_variance.tolist() == [[2], [0]]
