"""How the controller asks for gains, without holding the algorithms or their state."""

from typing import Protocol

from testbed.beamforming.algorithms import Solution
from testbed.beamforming.model import Network, Outcome
from testbed.scenario.plan import RoundPlan


class GainChooser(Protocol):
    """Runs the algorithms of a scenario. Both methods raise AlgorithmError for one that fails."""

    def choose(
        self,
        plan: RoundPlan,
        algorithm: str,
        network: Network,
        available: tuple[int, ...],
        last_step: bool,
    ) -> Solution:
        """Return gains for the estimated `network`, using only the `available` relays.

        `last_step` marks the last of `loop.steps`, which the row reports. An algorithm that learns
        from trials then gives its best gains so far, and no new trial.
        """

    def feedback(self, plan: RoundPlan, algorithm: str, outcome: Outcome) -> None:
        """Tell the algorithm what the destination measured with the gains that it chose last."""
