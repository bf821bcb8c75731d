"""The work of `relaybeam solve`: every algorithm on every round of a file of channels."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from testbed.beamforming.algorithms import AlgorithmError, Beamformer, check, learns
from testbed.beamforming.batch import solve_in_steps
from testbed.beamforming.model import (
    Network,
    from_db,
    relay_limits,
    sinr_db,
    source_powers,
    total_power,
)
from testbed.files.channels import read_channels
from testbed.scenario.schema import Scenario


@dataclass(frozen=True)
class SolvedRound:
    """One algorithm's result on one round. docs/algorithms.md explains the fields."""

    round: int
    algorithm: str
    selected: tuple[int, ...]
    gains: list[list[float]]  # [re, im] for each relay
    sinr_db: float | None
    power: float
    exchanges: int | None


def solve_file(channels: Path, scenario: Scenario, layout: str | None = None) -> list[SolvedRound]:
    """Solve the file's rounds in order, at the scenario's power levels.

    As in a run, one instance of a user's class serves all the rounds. An algorithm that takes
    feedback has `loop.steps` steps in each round, and is told the model's SINR after each.
    `layout` says which array is which in an ambiguous file, as in "F=H_sr, g=h_rd". Without it,
    `sim.channel_layout` applies if the file is the scenario's own `sim.channels`.
    """
    own = scenario.sim.channels
    if layout is None and own is not None and Path(own).resolve() == channels.resolve():
        layout = scenario.sim.channel_layout
    F, g = read_channels(channels, layout)
    rounds, relays, sources = F.shape
    levels, options = scenario.network, scenario.options
    check(scenario.algorithms, relays, options)
    powers = source_powers(levels.snr_db, levels.inr_db, sources)
    budget, limits = from_db(levels.total_power_dbw), relay_limits(levels.relay_power_dbw, relays)
    beamformers = [
        (Beamformer(name, options), scenario.loop.steps if learns(name, options) else 1)
        for name in scenario.algorithms
    ]
    results = []
    for index in range(rounds):
        network = Network(F[index], g[index], powers, budget, limits)
        for beamformer, steps in beamformers:
            try:
                solution, _ = solve_in_steps(
                    beamformer, network, network, steps, seed=(scenario.seed, index)
                )
            except AlgorithmError as error:
                raise AlgorithmError(f"{channels}, round {index}: {error}") from error
            gains = solution.gains + 0.0  # turns -0.0 into 0.0
            results.append(
                SolvedRound(
                    round=index,
                    algorithm=beamformer.name,
                    selected=solution.selected,
                    gains=np.column_stack([gains.real, gains.imag]).tolist(),
                    sinr_db=sinr_db(network, gains),
                    power=total_power(network, gains),
                    exchanges=solution.exchanges,
                )
            )
    return results
