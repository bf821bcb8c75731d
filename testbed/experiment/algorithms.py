"""Runs a scenario's algorithms for the controller, on estimated channels."""

from testbed.beamforming.algorithms import Beamformer, Solution
from testbed.beamforming.model import Network, Outcome
from testbed.scenario.plan import RoundPlan, algorithm_seed
from testbed.scenario.schema import Scenario


class Algorithms:
    """The controller's `GainChooser`."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._running = {name: Beamformer(name, scenario.options) for name in scenario.algorithms}

    def choose(
        self,
        plan: RoundPlan,
        algorithm: str,
        network: Network,
        available: tuple[int, ...],
        last_step: bool,
    ) -> Solution:
        seed = algorithm_seed(self._scenario, plan.index)
        beamformer = self._running[algorithm]
        return beamformer.solve(network, seed=seed, available=available, last_step=last_step)

    def feedback(self, plan: RoundPlan, algorithm: str, outcome: Outcome) -> None:
        self._running[algorithm].feedback(outcome)
