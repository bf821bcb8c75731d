"""How long gains take to reach the relays, beside a bare exchange between as many processes."""

import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.bare import bare_exchange
from benchmarks.results import Row
from nodes import messages as m
from testbed.control.observer import Observer, Observers
from testbed.control.run import Controller, gather
from testbed.experiment.air import Simulation, scenario_channels
from testbed.experiment.loopback import Loopback, loopback
from testbed.scenario.load import scenario_from_dict
from testbed.scenario.plan import plan_rounds
from testbed.scenario.schema import Scenario


def measure() -> list[Row]:
    return [*(_gains(relays) for relays in (5, 16, 64)), _decision()]


@contextmanager
def _testbed(scenario: Scenario) -> Iterator[Loopback]:
    with (
        tempfile.TemporaryDirectory() as folder,
        loopback(scenario, Path(folder, "agents.log")) as machine,
    ):
        gather(machine.fleet, scenario.control.start_timeout_s, machine)
        yield machine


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
    with _testbed(scenario) as machine, bare_exchange(relays) as bare:

        def send_gains() -> None:
            results = machine.fleet.ask({name: m.SetGain((0.5, -0.25)) for name in names})
            if list(results.values()) != [m.Done()] * relays:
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


def _decision() -> Row:
    """Timed inside real rounds, from the return of one exchange to the return of the next."""
    scenario = scenario_from_dict({"algorithms": ["smmsec-g"], "rounds": 100})
    exchanges: list[tuple[type, float]] = []
    bare_ms: list[float] = []
    with _testbed(scenario) as machine, bare_exchange(5) as bare:
        ask = machine.fleet.ask

        def timed(*stages: dict[str, m.Order], **options: Any) -> dict[str, m.Result]:
            results = ask(*stages, **options)
            exchanges.append((type(next(iter(stages[-1].values()))), time.perf_counter()))
            return results

        class Between(Observer):
            def finished(self, *_: object) -> None:
                bare_ms.extend(_times_ms(bare, 20))

        machine.fleet.ask = timed
        simulation = Simulation(scenario, machine.air, scenario_channels(scenario), None)
        observer = Observers(simulation, Between())
        Controller(machine.fleet, scenario, observer).run(plan_rounds(scenario))
    median_ms = 1e3 * np.median(
        [
            end_s - start_s
            for (first, start_s), (second, end_s) in itertools.pairwise(exchanges)
            if (first, second) == (m.Sound, m.SetGain)
        ]
    )
    floor_ms = np.median(bare_ms)
    return Row(
        "Last sounding result in, to all gains acknowledged, `smmsec-g`, M = 5",
        f"{median_ms / floor_ms:.1f}× bare pyzmq ({median_ms:.2f} ms against {floor_ms:.2f})",
        "at most 8×",
        median_ms <= 8 * floor_ms,
    )
