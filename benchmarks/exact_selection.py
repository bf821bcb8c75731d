"""`exhaustive`: whether branch and bound equals enumeration, and its time beyond that.

    python -m benchmarks.exact_selection

Times are CPU time, in which other work on the machine shows less than on the wall clock.
"""

import itertools
import statistics
import time

from sim_backend.propagation import Propagation, draw_channels
from testbed.beamforming.algorithms import solve
from testbed.beamforming.exact_selection import BranchAndBound
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Network, from_db, source_powers
from testbed.beamforming.options import Selection
from testbed.beamforming.selection import best_by_enumeration

# The paper's SNR and INR in dB. The draws take them in turn.
LEVELS = ((0, 10), (10, 10), (20, 10), (0, 0))


def networks(relays: int, draws: int) -> list[Network]:
    return [
        Network(
            *draw_channels(Propagation(), relays, 3, 1, draw), source_powers(*levels, 3), from_db(1)
        )
        for draw, levels in zip(range(draws), itertools.cycle(LEVELS))
    ]


def agreements(relays: int, draws: int) -> int:
    """Count the draws on which both select the same relays."""
    return sum(
        (BranchAndBound(mmse, Selection()).search() == best_by_enumeration(mmse, Selection())).all()
        for mmse in map(Mmse, networks(relays, draws))
    )


def times_s(relays: int, draws: int) -> list[float]:
    taken_s = []
    for network in networks(relays, draws):
        start_s = time.process_time()
        solve("exhaustive", network)
        taken_s.append(time.process_time() - start_s)
    return taken_s


def main() -> None:
    for relays in (10, 13, 16):
        print(f"{relays} relays: {agreements(relays, 1000)} of 1000 draws equal enumeration")
    for relays, draws in ((20, 200), (30, 200), (40, 20)):
        taken_s = times_s(relays, draws)
        median_ms, worst_ms = 1e3 * statistics.median(taken_s), 1e3 * max(taken_s)
        print(f"{relays} relays, {draws} draws: median {median_ms:.0f} ms, worst {worst_ms:.0f} ms")


if __name__ == "__main__":
    main()
