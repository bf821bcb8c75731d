import numpy as np
import pytest

from testbed.beamforming.algorithms import BUILT_IN, Beamformer, learns
from testbed.beamforming.batch import BatchError, solve_batch, solve_in_steps
from testbed.beamforming.model import NetworkBatch
from testbed.beamforming.options import Consensus, Options, Selection


def _batch(networks):
    F, g, first = np.array([n.F for n in networks]), np.array([n.g for n in networks]), networks[0]
    variance = 0.1 * np.abs(g[..., None] * F) ** 2
    return NetworkBatch(F, g, first.powers, first.budget, first.limits, variance)


@pytest.mark.parametrize(
    ("relays", "used", "limited", "selection"),
    [
        (1, 1, False, Selection()),
        (5, 5, False, Selection()),
        (6, 4, True, Selection(min_relays=2)),
        (9, 9, True, Selection(fixed_relays=3)),
        (12, 12, False, Selection(criterion="relay-sum", min_relays=4)),
        (15, 15, False, Selection()),
    ],
)
@pytest.mark.parametrize("name", BUILT_IN)
def test_a_batch_gives_each_network_the_gains_that_it_gets_alone(
    drawn, monkeypatch, name, relays, used, limited, selection
):
    batch = _batch([drawn(relays, n, snr_db=15, limited=limited, dead=0.1) for n in range(8)])
    options = Options(selection=selection, consensus=Consensus(iterations=20))
    seeds, steps = [(1, n) for n in range(8)], 35 if learns(name) else 1
    with monkeypatch.context() as patch:
        patch.delattr(Beamformer, "solve")  # so that the batch cannot fall back on it
        gains, ratios = solve_batch(name, batch, batch, options, seeds, steps=35, relays=used)
    for n, seed in enumerate(seeds):
        network = batch.network(n)
        alone, own = solve_in_steps(
            Beamformer(name, options), network, network, steps, seed=seed, available=range(used)
        )
        np.testing.assert_allclose(gains[n], alone.gains, rtol=1e-6)
        np.testing.assert_allclose(ratios[n], own, rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.nan, 1e200])
@pytest.mark.parametrize("name", BUILT_IN)
def test_the_network_that_spoils_a_batch_is_named(drawn, name, value):
    batch = _batch([drawn(4, n) for n in range(5)])
    batch.F[3, 1, 0] = value
    with pytest.raises(BatchError) as caught:
        solve_batch(name, batch, batch, Options(consensus=Consensus(iterations=5)), [(0,)] * 5)
    assert caught.value.index == 3
