"""`relaybeam solve`: weights and selection for given channels, without radios."""

import json
from pathlib import Path
from typing import Any

import click

from nodes.errors import InputError
from testbed.cli.network_flags import (
    DECIBELS,
    NetworkFlags,
    network_flags,
    note_single_step,
    print_table,
)
from testbed.scenario.schema import SweepTable
from testbed.study.given_channels import solve_file


@click.command("solve")
@click.argument("channels", type=click.Path(path_type=Path))
@click.option("--snr-db", type=DECIBELS, help="Power of the wanted source over the noise.")
@click.option(
    "--channel-layout",
    metavar="TEXT",
    help='Says what is what in an ambiguous file, as in "F=H_sr, g=h_rd".',
)
@network_flags
def command(
    channels: Path, snr_db: float | None, channel_layout: str | None, as_json: bool, **shared: Any
) -> None:
    """Compute weights and selection for every round of CHANNELS (.npz, .mat or .csv).

    Without --scenario, all of --snr-db, --inr-db and --total-power-dbw are needed.

    In the table, power is the relays' total, on a linear scale on which 1 is 0 dBW. Exchanges are
    the messages between neighbouring relays. --json adds the complex gain that each relay applies.
    """
    flags = NetworkFlags(**shared)
    levels = {
        "--snr-db": snr_db,
        "--inr-db": flags.inr_db,
        "--total-power-dbw": flags.total_power_dbw,
    }
    missing = [flag for flag, level in levels.items() if level is None]
    if missing and flags.scenario is None:
        raise InputError(f"The power levels are not all known. Give {', '.join(missing)}.")
    scenario = flags.resolve(snr_db)
    if scenario.sweep != SweepTable():
        snr_db = scenario.network.snr_db
        click.echo(f"solve leaves out [sweep], and uses an SNR of {snr_db:g} dB.", err=True)
    results = solve_file(channels, scenario, channel_layout)
    note_single_step(scenario)  # warns if an algorithm that learns was given no steps to do so
    if as_json:
        document = {"results": [vars(result) for result in results]}
        click.echo(json.dumps(document, allow_nan=False))
        return
    print_table(
        ("round", "algorithm", "SINR dB", "power", "exchanges", "relays (from 0)"),
        [
            (
                str(result.round),
                result.algorithm,
                "no signal" if result.sinr_db is None else f"{result.sinr_db:.2f}",
                f"{result.power:.4g}",
                "-" if result.exchanges is None else str(result.exchanges),
                ",".join(map(str, result.selected)) or "-",
            )
            for result in results
        ],
        left=(1, 5),
    )
    click.echo("Add --json for the gains.", err=True)
