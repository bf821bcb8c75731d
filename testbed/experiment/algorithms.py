"""Runs a scenario's algorithms: built-in ones in this process, and each user's in its own."""

from contextlib import ExitStack
from typing import Self

from testbed.beamforming import plugins
from testbed.beamforming.algorithms import BUILT_IN, Beamformer, Solution
from testbed.beamforming.model import Network, Outcome
from testbed.experiment.algorithm_process import AlgorithmProcess
from testbed.runs.records import ABSENT
from testbed.scenario.plan import RoundPlan, algorithm_seed
from testbed.scenario.schema import Scenario
from testbed.scenario.sweep import Point, scenario_at

# The first release lacked these, so a user's own algorithm may have such a name, and keeps it.
_LATER_BUILT_INS = ("one-bit", "robust-max-sinr")


def users_algorithms(scenario: Scenario) -> dict[str, str]:
    """Each algorithm of the scenario that is not built in, with the place of its code."""
    return {
        name: plugins.reference(scenario.algorithm_files.get(name, name))
        for name in scenario.algorithms
        if name not in BUILT_IN
        or (name in _LATER_BUILT_INS and name in {*scenario.algorithm_files, *plugins.registered()})
    }


class Algorithms:
    """One instance of each algorithm for each sweep point. It is the controller's `GainChooser`.

    Entering it as a context manager loads users' code, and raises InputError if that fails. Two
    of these share no state, so one can be shown the true channels and the other stay ignorant.
    Without `pass_messages`, the consensus algorithms get the same weights from the direct solver.
    """

    def __init__(self, scenario: Scenario, *, pass_messages: bool = True) -> None:
        self._scenario = self._here = scenario
        self._pass_messages = pass_messages
        self._point: Point | None = None
        self._built_in: dict[str, Beamformer] = {}
        self._processes: dict[str, AlgorithmProcess] = {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for name, reference in users_algorithms(self._scenario).items():
                label = f"your {name}" if name in BUILT_IN else name
                process = AlgorithmProcess(label, reference, self._scenario.control.start_timeout_s)
                self._processes[name] = process
                stack.callback(process.close)
            for process in self._processes.values():
                process.wait_until_loaded()
            self._closing = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def choose(
        self,
        plan: RoundPlan,
        algorithm: str,
        network: Network,
        available: tuple[int, ...],
        last_step: bool,
    ) -> Solution:
        """Return gains for the `available` relays of `network`, or raise AlgorithmError."""
        self._move_to(plan.point)
        if algorithm in self._processes:
            return self._processes[algorithm].solve(network, available)
        return self._built_in[algorithm].solve(
            network,
            seed=algorithm_seed(self._here, plan.index),
            available=available,
            pass_messages=self._pass_messages and self._here.consensus.runs_on == "controller",
            last_step=last_step,
        )

    def feedback(self, plan: RoundPlan, algorithm: str, outcome: Outcome) -> None:
        """Tell the algorithm how its last gains did, or raise AlgorithmError."""
        self._move_to(plan.point)
        (self._processes.get(algorithm) or self._built_in[algorithm]).feedback(outcome)

    def _move_to(self, point: Point) -> None:
        """Start every algorithm afresh at a new sweep point, but not for an absent interferer."""
        point = {key: value for key, value in point.items() if key != ABSENT}
        if point == self._point:
            return
        self._point, self._here = point, scenario_at(self._scenario, point)
        self._built_in = {
            name: Beamformer(name, self._here.options)
            for name in self._here.algorithms
            if name not in self._processes
        }
        for process in self._processes.values():
            process.begin_point(self._here.loop.algorithm_timeout_s)
