"""A user's script. `script.txt` holds what it printed under the first release."""

import sys

import numpy as np

import relaybeam

stored = relaybeam.load_run(sys.argv[1])
print(stored, stored.algorithms, stored.point["snr_db"])
print(np.round(stored.measured_sinr_db, 6), np.round(stored.ideal_sinr_db, 6))
network = relaybeam.network(stored.F[0], stored.g[0], snr_db=10, inr_db=10, total_power_dbw=1)
for name in (
    *("consensus", "lmmsec-g", "smmsec-g", "exhaustive", "max-sinr"),
    *("consensus-printed", "best-single", "equal-power", "random-subset"),
):
    solution = relaybeam.solve(name, network, seed=4)
    sinr_db = relaybeam.sinr_db(network, solution.gains)
    print(name, solution.selected, solution.exchanges, f"{sinr_db:.6f}")
fresh = relaybeam.run({"rounds": 2, "seed": 5, "network": {"relays": 3}}, out="fresh")
print(fresh, np.round(fresh.ideal_sinr_db, 6))
