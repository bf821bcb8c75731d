"""An algorithm of your own: steer a null at every interferer.

relaybeam study snr --scenario examples/zero_forcing.toml
relaybeam run examples/zero_forcing.toml
"""

import numpy as np
from numpy.typing import NDArray

from relaybeam import Network


def gains(network: Network) -> NDArray[np.complex128]:
    """One complex gain for each relay. A gain of zero switches the relay off."""
    # Relay m transmits |u_m|² when its gain is u_m / rms[m].
    rms = np.sqrt(np.abs(network.F) ** 2 @ network.powers + 1)
    paths = np.conj(network.g[:, None] * network.F / rms[:, None])

    # Match the wanted source's paths, less whatever the interferers' paths share with them.
    # M relays can null M - 1 interferers at most.
    wanted, interfering = paths[:, 0], paths[:, 1 : len(paths)]
    u = wanted - interfering @ np.linalg.lstsq(interfering, wanted)[0]

    # Turn the power up until it meets the budget, or one relay's own limit.
    power = np.abs(u) ** 2
    load = power.sum() / network.budget
    if network.limits is not None:
        load = max(load, (power / network.limits).max())
    return np.asarray(u / rms / np.sqrt(load or 1), dtype=np.complex128)
