import numpy as np
import pytest

from testbed.beamforming.algorithms import solve
from testbed.beamforming.model import load, received_power
from testbed.beamforming.options import Consensus, Options


def _as_printed(network, heard, settings):
    """Equations 14 to 16, one scalar at a time."""
    relays, g = range(len(heard)), network.g
    rms = np.sqrt(received_power(network))
    c = np.abs(network.F[:, 0]) * network.powers[0] / rms
    w = np.ones((len(g), len(g)), dtype=complex)
    lam = np.ones(len(g))
    tau = {(m, q): np.ones(len(g)) for m in relays for q in heard[m]}
    for _ in range(settings.iterations):
        for m in relays:
            lam[m] = abs(lam[m] + settings.step_lambda * (sum(abs(w[m]) ** 2) - network.budget))
            for q in heard[m]:
                tau[m, q] += settings.step_tau * (abs(w[m]) - abs(w[q]))
        for m in relays:
            for t in relays:
                pull = sum(tau[m, q][t] for q in heard[m])
                own = g[m].conj() / (lam[m] + abs(g[m]) ** 2) * (c[m] - pull / 2)
                w[m, t] = own if t == m else -pull / (2 * lam[m])
    return w.diagonal() * np.exp(-1j * np.angle(network.F[:, 0])) / rms


@pytest.mark.parametrize("snr_db", [0, 20])
@pytest.mark.parametrize(
    ("topology", "heard"),
    [("ring", [[1], [2], [3], [0]]), ("line", [[1], [0, 2], [1, 3], [2]])],
)
def test_the_iteration_is_the_printed_one_scaled_into_the_budget(drawn, topology, heard, snr_db):
    network = drawn(4, snr_db=snr_db)
    settings = Consensus(topology=topology, step_lambda=0.002, step_tau=0.005, iterations=40)
    expected = _as_printed(network, heard, settings)
    solution = solve("consensus-printed", network, Options(consensus=settings))
    assert solution.gains == pytest.approx(expected / max(load(network, expected), 1) ** 0.5)
    assert solution.exchanges == 40 * sum(map(len, heard))
