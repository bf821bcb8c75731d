"""Turns a scenario into a study. What the scenario does not state stays as in the paper."""

import dataclasses
from collections.abc import Set

from msgspec.structs import asdict

from nodes.errors import InputError
from sim_backend.propagation import Propagation
from testbed.scenario.schema import Scenario
from testbed.study.plan import PAPER_STUDIES, Study


def study_from_scenario(kind: str, scenario: Scenario, stated: Set[str]) -> Study:
    """Lay a scenario over the paper's study of this kind.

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
    if kind != "relays":
        relays = (network.relays,)
    elif scenario.sweep.relays:
        relays = scenario.sweep.relays
    elif "relays" in stated or scenario.is_lab or scenario.propagation.relay_positions:
        relays = tuple(range(min(2, network.relays), network.relays + 1))
    if kind == "snr":
        snr_db = scenario.sweep.snr_db or snr_db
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
