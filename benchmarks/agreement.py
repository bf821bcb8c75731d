"""How long the relays take to agree, beside bare pyzmq that passes as many messages on one tree."""

import statistics
import time
from types import SimpleNamespace

import numpy as np

from benchmarks.bare_tree import bare_tree
from benchmarks.control_plane import ready_fleet
from benchmarks.results import Row
from sim_backend.propagation import Propagation, draw_channels
from testbed.beamforming.algorithms import solve
from testbed.beamforming.model import Network, from_db, source_powers
from testbed.control.agreement import RelayAgreement
from testbed.control.bench import Bench
from testbed.control.edges import Edges
from testbed.scenario.load import scenario_from_dict
from testbed.scenario.plan import plan_rounds

_DRAWS = 150


def measure() -> list[Row]:
    return [row for relays in (5, 16, 32) for row in _ring(relays)]


def _ring(relays: int) -> list[Row]:
    """Time agreements on new draws of the channels, and on the same ones after a change of 3%."""
    scenario = scenario_from_dict(
        {
            "algorithms": ["consensus"],
            "network": {"relays": relays},
            "consensus": {"runs_on": "relays"},
        }
    )
    plan, names = next(plan_rounds(scenario)), scenario.names("relay")
    noise = np.random.default_rng(1)
    found = {"new channels": [], "channels that moved by 3%": []}
    with ready_fleet(scenario) as fleet:
        bench, edges = Bench(fleet, plan, list(fleet.muster())), Edges(fleet)
        edges.connect(plan, names)
        parents = [edges.parents[name] and names.index(edges.parents[name]) for name in names]
        with bare_tree(parents) as bare:
            for draw in range(_DRAWS):
                F, g = draw_channels(Propagation(), relays, 3, 1, draw)
                moved = g * (1 + 0.03 * noise.normal(size=relays))
                for times, each in zip(found.values(), (g, moved), strict=True):
                    network = Network(F, each, source_powers(10, 10, 3), from_db(1))
                    central = solve("consensus", network, pass_messages=False)
                    # No radio takes part, so no relay has a calibration.
                    none = SimpleNamespace(relays=())
                    agreement = RelayAgreement(bench, none, edges, "consensus", network, central)
                    start_s = time.perf_counter()
                    agreement.reach({})
                    middle_s = time.perf_counter()
                    bare(agreement.record.iterations)
                    bare_s = time.perf_counter() - middle_s
                    times.append((middle_s - start_s, bare_s, agreement.record.messages))
    rows = []
    for kind, times in found.items():
        ours_s, bare_s, messages = map(statistics.median, zip(*times, strict=True))
        figure = (
            f"{ours_s / bare_s:.2f}× bare pyzmq ({1e3 * ours_s:.1f} ms against "
            f"{1e3 * bare_s:.1f}, {messages:.0f} messages)"
        )
        target = "at most 2×" + ", and 10 ms" * (relays == 5)
        met = ours_s <= 2 * bare_s and (relays != 5 or ours_s <= 0.01)
        rows.append(Row(f"Agreeing on a ring of {relays} relays, {kind}", figure, target, met))
    return rows
