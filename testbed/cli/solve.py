"""`relaybeam solve`: weights and selection for given channels, without radios."""

import json
from pathlib import Path
from typing import Any

import click
import numpy as np

from nodes.errors import InputError
from testbed.beamforming.algorithms import AlgorithmError, check, solve
from testbed.beamforming.model import (
    Network,
    from_db,
    relay_limits,
    sinr_db,
    source_powers,
    total_power,
)
from testbed.cli.network_flags import DECIBELS, Flags, network_flags, print_table
from testbed.files.channels import read_channels
from testbed.scenario.schema import Scenario, SweepTable


@click.command("solve")
@click.argument("channels", type=click.Path(path_type=Path))
@click.option("--snr-db", type=DECIBELS, help="Power of the wanted source over the noise.")
@network_flags
def command(channels: Path, snr_db: float | None, as_json: bool, **shared: Any) -> None:
    """Compute weights and selection for every round of CHANNELS (.npz, .mat or .csv).

    Without --scenario, all of --snr-db, --inr-db and --total-power-dbw are needed.
    """
    flags = Flags(**shared)
    levels = {
        "--snr-db": snr_db,
        "--inr-db": flags.inr_db,
        "--total-power-dbw": flags.total_power_dbw,
    }
    missing = [flag for flag, level in levels.items() if level is None]
    if missing and flags.scenario is None:
        raise InputError(f"The power levels are not all known. Give {', '.join(missing)}.")
    scenario = flags.resolve()
    snr_db = scenario.network.snr_db if snr_db is None else snr_db
    if scenario.sweep != SweepTable():
        click.echo(f"solve leaves out [sweep], and uses an SNR of {snr_db:g} dB.", err=True)
    results = _results(channels, scenario, snr_db)
    if as_json:
        click.echo(json.dumps({"results": results}, allow_nan=False))
        return
    print_table(
        ("round", "algorithm", "SINR dB", "power", "exchanges", "relays (from 0)"),
        [
            (
                str(result["round"]),
                result["algorithm"],
                "no signal" if result["sinr_db"] is None else f"{result['sinr_db']:.2f}",
                f"{result['power']:.4g}",
                "-" if result["exchanges"] is None else str(result["exchanges"]),
                ",".join(map(str, result["selected"])) or "-",
            )
            for result in results
        ],
        left=(1, 5),
    )
    click.echo("Add --json for the gains.", err=True)


def _results(channels: Path, scenario: Scenario, snr_db: float) -> list[dict[str, Any]]:
    F, g = read_channels(channels)
    rounds, relays, sources = F.shape
    check(scenario.algorithms, relays, scenario.options)
    powers = source_powers(snr_db, scenario.network.inr_db, sources)
    budget = from_db(scenario.network.total_power_dbw)
    limits = relay_limits(scenario.network.relay_power_dbw, relays)
    results = []
    for index in range(rounds):
        network = Network(F[index], g[index], powers, budget, limits)
        for name in scenario.algorithms:
            try:
                solution = solve(name, network, scenario.options, seed=(scenario.seed, index))
            except AlgorithmError as error:
                raise AlgorithmError(f"{channels}, round {index}: {error}") from error
            gains = solution.gains + 0.0  # turns -0.0 into 0.0
            results.append(
                {
                    "round": index,
                    "algorithm": name,
                    "selected": solution.selected,
                    "gains": np.column_stack([gains.real, gains.imag]).tolist(),
                    "sinr_db": sinr_db(network, gains),
                    "power": total_power(network, gains),
                    "exchanges": solution.exchanges,
                }
            )
    return results
