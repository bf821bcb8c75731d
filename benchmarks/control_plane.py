"""How long gains take to reach the relays, beside a bare exchange between as many processes."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.bare import bare_exchange
from benchmarks.results import Row
from nodes import messages as m
from testbed.control.fleet import Fleet
from testbed.control.run import gather
from testbed.experiment.loopback import loopback
from testbed.scenario.load import scenario_from_dict
from testbed.scenario.schema import Scenario


def measure() -> list[Row]:
    return [_gains(relays) for relays in (5, 16, 64)]


@contextmanager
def ready_fleet(scenario: Scenario) -> Iterator[Fleet]:
    with (
        tempfile.TemporaryDirectory() as folder,
        loopback(scenario, Path(folder, "agents.log")) as machine,
    ):
        gather(machine.fleet, scenario.control.start_timeout_s, machine)
        yield machine.fleet


def _times_ms(work: Callable[[], object], count: int) -> list[float]:
    times_ms = []
    for _ in range(count):
        start_s = time.perf_counter()
        work()
        times_ms.append(1e3 * (time.perf_counter() - start_s))
    return times_ms


def _gains(relays: int) -> Row:
    scenario = scenario_from_dict({"algorithms": ["consensus"], "network": {"relays": relays}})
    names = scenario.names("relay")
    ours_ms, bare_ms = [], []
    with ready_fleet(scenario) as fleet, bare_exchange(relays) as bare:

        def send_gains() -> None:
            results = fleet.ask({name: m.SetGain((0.5, -0.25)) for name in names})
            if [reply.result for reply in results.values()] != [m.Done()] * relays:
                raise RuntimeError(f"not every relay acknowledged: {results}")

        for _ in range(20):
            ours_ms += _times_ms(send_gains, 50)
            bare_ms += _times_ms(bare, 50)
    median_ms, high_ms = np.percentile(ours_ms, [50, 99])
    floor_ms, floor_high_ms = np.percentile(bare_ms, [50, 99])
    return Row(
        f"Sending gains and collecting every acknowledgement, M = {relays}",
        f"{median_ms / floor_ms:.2f}× bare pyzmq ({median_ms:.2f} ms against {floor_ms:.2f}; "
        f"99th percentile {high_ms:.2f} against {floor_high_ms:.2f})",
        "at most 2×",
        median_ms <= 2 * floor_ms,
    )
