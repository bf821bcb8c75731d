"""`relaybeam study`: the paper's figures, and the convergence of consensus, by Monte Carlo."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from msgspec.structs import asdict
from rich.console import Console
from rich.progress import Progress

from nodes.errors import InputError
from sim_backend.propagation import Propagation
from testbed.cli.network_flags import DECIBELS, Flags, given, listed, network_flags, print_table
from testbed.sizes import MAX_RELAYS, MAX_SOURCES
from testbed.study.convergence import Outcome
from testbed.study.figures import caption
from testbed.study.folder import write_study
from testbed.study.plan import CONSENSUS_STUDY, RELAYS_STUDY, SNR_STUDY, Study
from testbed.study.sweep import Row
from testbed.study.workers import Workers

_STUDIES: dict[str, Study] = {
    study.kind: study for study in (SNR_STUDY, RELAYS_STUDY, CONSENSUS_STUDY)
}


@click.command("study")
@click.argument("kind", type=click.Choice(list(_STUDIES)))
@click.option(
    "--draws",
    type=click.IntRange(1, 10_000_000),
    metavar="N",
    help=f"Channel draws. Default: {SNR_STUDY.draws}, or {CONSENSUS_STUDY.draws} for consensus.",
)
@click.option("--out", type=click.Path(path_type=Path), help="Default: a new folder in ./studies.")
@listed("--relays", click.IntRange(1, MAX_RELAYS), "How many relays; a list for `study relays`.")
@click.option("--sources", type=click.IntRange(1, MAX_SOURCES), metavar="K", help="Default: 3.")
@listed("--snr-db", DECIBELS, "Power of the wanted source; a list for `study snr`.")
@network_flags
@click.option("--workers", type=click.IntRange(1, 1024), metavar="N", help="Default: one a core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask scheduler's workers.")
def command(
    kind: str,
    draws: int | None,
    out: Path | None,
    relays: tuple[int, ...],
    sources: int | None,
    snr_db: tuple[float, ...],
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **shared: Any,
) -> None:
    """Reproduce the paper's figures by Monte Carlo, as PNG, PDF and CSV.

    \b
    snr        SINR against SNR, 0 to 20 dB, with 5 relays and INR 10 dB
    relays     SINR against 2 to 10 relays, with SNR and INR 0 dB
    consensus  the weights' error against the messages sent, at SNR 20 dB

    Node positions, path loss and edge lists come from --scenario.
    """
    if workers is not None and scheduler is not None:
        raise InputError("--workers is for this machine and --scheduler for a cluster. Give one.")
    study = dataclasses.replace(
        _changed(_STUDIES[kind], Flags(**shared)),
        **given(draws=draws, relays=relays, sources=sources, snr_db=snr_db),
    )
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(f"{study.draws} draws", total=study.draws)
        folder, rows = write_study(
            study, out, Workers(workers, scheduler), lambda done: progress.advance(task, done)
        )
    if as_json:
        document = {"rows": [dataclasses.asdict(row) for row in rows], "folder": str(folder)}
        click.echo(json.dumps(document, allow_nan=False))
    else:
        click.echo(caption(study))
        _print(rows)
    click.echo(f"Plots and numbers are in {folder}", err=True)


def _changed(paper: Study, flags: Flags) -> Study:
    """The paper's study, with what the scenario states and then the shared flags laid over it."""
    scenario, stated = flags.resolve(), flags.stated()
    if scenario.sim.channels is not None:
        raise InputError(
            f"{flags.scenario} sets sim.channels, but a study draws its own channels. "
            "Remove that key, or give the file of channels to `relaybeam solve`."
        )
    if paper.kind == "consensus" and flags.algorithm:
        raise InputError("study consensus always runs both forms of consensus. Drop --algorithm.")
    network = scenario.network
    relays, snr_db = paper.relays, paper.snr_db
    if paper.kind != "relays":
        relays = (network.relays,)
    elif scenario.sweep.relays:
        relays = scenario.sweep.relays
    elif "relays" in stated or scenario.is_lab or scenario.propagation.relay_positions:
        relays = tuple(range(min(2, network.relays), network.relays + 1))
    if paper.kind == "snr":
        snr_db = scenario.sweep.snr_db or snr_db
    elif "snr_db" in stated:
        snr_db = (network.snr_db,)
    return dataclasses.replace(
        paper,
        relays=relays,
        snr_db=snr_db,
        inr_db=network.inr_db if "inr_db" in stated or flags.inr_db is not None else paper.inr_db,
        sources=network.sources,
        total_power_dbw=network.total_power_dbw,
        relay_power_dbw=network.relay_power_dbw,
        algorithms=paper.algorithms if paper.kind == "consensus" else scenario.algorithms,
        seed=scenario.seed,
        propagation=Propagation(**asdict(scenario.propagation)),
        options=scenario.options,
    )


def _print(rows: Sequence[Row] | Sequence[Outcome]) -> None:
    if isinstance(rows[0], Row):
        header = "relays", "SNR dB", "algorithm", "SINR dB", "±95%", "BER", "relays used"
        print_table(header, [_cells(row) for row in rows], left=(2,))
    else:
        header = "algorithm", "topology", "exchanges", "most", "error", "worst", "power/budget"
        print_table(header, [_cells(row) for row in rows], left=(0, 1))
        click.echo("Exchanges, error and power are medians over the draws.")


def _cells(row: Row | Outcome) -> tuple[str, ...]:
    if isinstance(row, Row):
        return (
            str(row.relays),
            f"{row.snr_db:g}",
            row.algorithm,
            "no signal" if row.sinr_db is None else f"{row.sinr_db:.2f}",
            "-" if row.ci95_db is None else f"{row.ci95_db:.2f}",
            f"{row.ber:.2e}",
            f"{row.relays_used:.2f}",
        )
    return (
        row.algorithm,
        row.topology,
        f"{row.median_exchanges:.0f}",
        str(row.most_exchanges),
        f"{row.median_error:.2g}",
        f"{row.worst_error:.2g}",
        f"{row.median_power:.3g}",
    )
