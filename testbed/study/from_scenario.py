"""Turns a scenario into a Monte Carlo study. What it does not state stays as in `PAPER_STUDIES`."""

import dataclasses
from collections.abc import Set

from msgspec.structs import asdict

from nodes.errors import InputError
from sim_backend.propagation import Propagation
from testbed.scenario.schema import Scenario
from testbed.scenario.sweep import FULL_NAMES, sweep_axes
from testbed.study.plan import PAPER_STUDIES, Study

# The scenario's key that each kind of study sweeps.
_AXES = {"snr": "network.snr_db", "relays": "network.relays"}


def study_from_scenario(kind: str, scenario: Scenario, stated: Set[str]) -> Study:
    """Return the default study of this kind, with the scenario's settings in place of its own.

    `stated` holds the keys of [network] that the user gave. For the others, a study's defaults
    differ from a scenario's.
    """
    if scenario.sim.channels is not None:
        raise InputError(
            "The scenario sets sim.channels, but a study draws its own channels. "
            "Remove that key, or give the file of channels to `relaybeam solve`."
        )
    paper, network = PAPER_STUDIES[kind], scenario.network
    relays, snr_db = paper.relays, paper.snr_db
    axes = {FULL_NAMES.get(key, key): values for key, values in sweep_axes(scenario).items()}
    swept = axes.get(_AXES.get(kind, ""), [])
    if kind != "relays":
        relays = (network.relays,)
    elif swept:
        relays = tuple(map(int, swept))
    elif "relays" in stated or scenario.is_lab or scenario.propagation.relay_positions:
        relays = tuple(range(min(2, network.relays), network.relays + 1))
    if kind == "snr":
        snr_db = tuple(map(float, swept)) or snr_db
    elif "snr_db" in stated:
        snr_db = (network.snr_db,)
    return dataclasses.replace(
        paper,
        relays=relays,
        snr_db=snr_db,
        inr_db=network.inr_db if "inr_db" in stated else paper.inr_db,
        sources=network.sources,
        total_power_dbw=network.total_power_dbw,
        relay_power_dbw=network.relay_power_dbw,
        algorithms=paper.algorithms if kind == "consensus" else scenario.algorithms,
        seed=scenario.seed,
        propagation=Propagation(**asdict(scenario.propagation)),
        options=scenario.options,
        steps=scenario.loop.steps,
    )


def sweeps_left_out(kind: str, scenario: Scenario) -> list[str]:
    """Return the keys of the scenario's [sweep] that this kind of study does not follow."""
    return [key for key in sweep_axes(scenario) if FULL_NAMES.get(key, key) != _AXES.get(kind)]
