"""The `ideal` column of a simulated run: each algorithm on the true channels.

That is the SINR with perfect channel knowledge, by the formula of `testbed.beamforming.model`. In
its notation, F holds the channel f_mk from each of K sources, of power P_k, to each relay m.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from testbed.beamforming.algorithms import AlgorithmError
from testbed.beamforming.model import Network, Outcome, Real, sinr_db
from testbed.experiment.air import Simulation
from testbed.experiment.algorithms import Algorithms
from testbed.runs.records import ABSENT, UNHEARD_POWER, Channels, Measurement, Round
from testbed.scenario.plan import RoundPlan, stated_powers
from testbed.scenario.schema import Scenario
from testbed.scenario.sweep import scenario_at


class IdealSolver:
    """Adds to each finished round the true channels, and what the algorithms reach on them.

    `algorithms` must be instances of its own, and never those that choose the controller's gains.
    Each takes `loop.steps` steps on the channel that the data met, among the relays that took
    part, with the model's SINR as its feedback.
    """

    def __init__(self, scenario: Scenario, simulation: Simulation, algorithms: Algorithms) -> None:
        self._scenario, self._simulation, self._algorithms = scenario, simulation, algorithms

    def with_truth(self, plan: RoundPlan, record: Round) -> Round:
        """Call this before the next round starts, while the air still has this one's channels."""
        truth = self._simulation.truth()
        # The simulator transmits at the scenario's powers. The algorithms assume those, or, if
        # `plan.powers` is None, each source's mean power at the relays.
        on_air = powers = plan.powers
        if on_air is None or powers is None:
            on_air = stated_powers(scenario_at(self._scenario, plan.point))
            powers = _mean_at_relays(truth.channels, on_air, _heard_relays(plan, record))
        absent = str(record.point.get(ABSENT, "")).split("+")
        sending = [name not in absent for name in plan.setup.names("source")]

        def networks(measurement: Measurement) -> Iterator[Network]:
            steps = measurement.steps
            for number in range(plan.setup.loop.steps):
                step = steps[min(number, len(steps) - 1)] if steps else None
                channels = _rescaled(self._simulation.channels_at(step), on_air, powers)
                yield Network(channels.F, channels.g, powers * sending, plan.budget, plan.limits)

        available = record.available or plan.relays
        measurements = tuple(
            self._with_ideal(plan, measurement, networks(measurement), available)
            for measurement in record.measurements
        )
        truth = replace(truth, channels=_rescaled(truth.channels, on_air, record.powers))
        return replace(record, measurements=measurements, truth=truth)

    def _with_ideal(
        self,
        plan: RoundPlan,
        measurement: Measurement,
        networks: Iterator[Network],
        available: tuple[int, ...],
    ) -> Measurement:
        """Run the row's algorithm on the true network of each step, and enter its SINRs."""
        name, count = measurement.algorithm, plan.setup.loop.steps
        ideals_db: list[float | None] = [None] * max(count, len(measurement.steps))
        # An algorithm that fails has no ideal from that step on.
        with suppress(AlgorithmError):
            for number, network in enumerate(networks):
                last = number == count - 1
                gains = self._algorithms.choose(plan, name, network, available, last).gains
                ideals_db[number] = sinr_db(network, gains)
                self._algorithms.feedback(plan, name, Outcome(ideals_db[number]))
        steps = tuple(
            replace(step, ideal_sinr_db=ideal_db)
            for step, ideal_db in zip(measurement.steps, ideals_db, strict=False)
        )
        return replace(measurement, steps=steps, ideal_sinr_db=ideals_db[count - 1])


def _heard_relays(plan: RoundPlan, record: Round) -> list[int]:
    """The relays over which the controller averaged the sources' powers."""
    heard = np.flatnonzero(record.soundings[0].g).tolist() if record.soundings else []
    return heard or list(record.available or plan.relays)


def _mean_at_relays(channels: Channels, powers: Real, relays: list[int]) -> Real:
    """Each source's mean power (K,) at these relays, as a perfect measurement would find it."""
    arriving = np.abs(channels.F[relays]) ** 2 * powers
    means: Real = np.maximum(arriving.mean(axis=0), UNHEARD_POWER)
    return means


def _rescaled(channels: Channels, on_air: Real, assumed: Real) -> Channels:
    """Rescale F to the `assumed` source powers, keeping what each relay hears: |f_mk|² P_k."""
    if np.array_equal(on_air, assumed):
        return channels
    return replace(channels, F=channels.F * np.sqrt(on_air / assumed))
