import numpy as np
import pytest

from sim_backend.propagation import Propagation, draw_channels
from testbed.beamforming.model import Network, from_db, source_powers


@pytest.fixture(scope="session")
def drawn():
    """A network on the paper's channel. `dead` is the share of links that get zero gain."""

    def network(relays, draw=0, *, snr_db=10, inr_db=10, sources=3, limited=False, dead=0.0):
        F, g = draw_channels(Propagation(), relays, sources, 7, draw)
        random = np.random.default_rng([relays, draw])
        F[random.random(F.shape) < dead] = 0
        g[random.random(relays) < dead] = 0
        # About an even share each, so that some of these limits bind, and often the budget too.
        limits = from_db(1) / relays * random.uniform(0.3, 2.5, relays) if limited else None
        return Network(F, g, source_powers(snr_db, inr_db, sources), from_db(1), limits)

    return network
