"""`relaybeam study`: the paper's figures, and the convergence of consensus, by Monte Carlo.

The paper is that of Ruan and de Lamare, arXiv 1707.00953.
"""

import contextlib
import dataclasses
import json
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.progress import Progress

from nodes.errors import InputError
from testbed.cli.network_flags import (
    DECIBELS,
    NetworkFlags,
    given,
    listed,
    network_flags,
    note_single_step,
    print_table,
)
from testbed.experiment.interrupts import prompt_interrupts
from testbed.report.style import FIGURE_STYLES
from testbed.sizes import MAX_RELAYS, MAX_SOURCES
from testbed.study.convergence import ConvergenceEnd
from testbed.study.figures import caption
from testbed.study.folder import write_study
from testbed.study.from_scenario import study_from_scenario, sweeps_left_out
from testbed.study.plan import CONSENSUS_STUDY, PAPER_STUDIES, SNR_STUDY, Study
from testbed.study.sweep import StudyRow
from testbed.study.workers import Workers

# Without a terminal, progress is one line every so many seconds.
_PROGRESS_EVERY_S = 5.0


@click.command("study")
@click.argument("kind", type=click.Choice(list(PAPER_STUDIES)))
@click.option(
    "--draws",
    type=click.IntRange(1, 10_000_000),
    metavar="N",
    help=f"Channel draws. Default: {SNR_STUDY.draws}, or {CONSENSUS_STUDY.draws} for consensus.",
)
@click.option("--out", type=click.Path(path_type=Path), help="Default: a new folder in ./studies.")
@listed("--relays", click.IntRange(1, MAX_RELAYS), "How many relays; a list for `study relays`.")
@click.option(
    "--sources",
    type=click.IntRange(1, MAX_SOURCES),
    metavar="K",
    help="Sources, with the wanted one. Default: 3.",
)
@listed("--snr-db", DECIBELS, "Power of the wanted source; a list for `study snr`.")
@network_flags
@click.option(
    "--csi-error-db",
    type=DECIBELS,
    help="Solve on estimates whose error is this strong, relative to each link's power.",
)
@click.option("--outage-db", type=DECIBELS, help="Give the share of draws under this SINR.")
@click.option(
    "--style",
    type=click.Choice(FIGURE_STYLES),
    default="default",
    help="ieee: figures for one column of a paper.",
)
@click.option(
    "--workers",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="Processes. Default: up to one for each core.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask scheduler's workers.")
def command(
    kind: str,
    draws: int | None,
    out: Path | None,
    relays: tuple[int, ...],
    sources: int | None,
    snr_db: tuple[float, ...],
    csi_error_db: float | None,
    outage_db: float | None,
    style: str,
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
    flags = NetworkFlags(**shared)
    if kind == "consensus" and flags.algorithm:
        raise InputError("study consensus always runs both forms of consensus. Drop --algorithm.")
    scenario = flags.resolve()
    study = dataclasses.replace(
        study_from_scenario(kind, scenario, flags.stated()),
        csi_error_db=csi_error_db,
        outage_db=outage_db,
        **given(draws=draws, relays=relays, sources=sources, snr_db=snr_db),
    )
    if keys := sweeps_left_out(kind, scenario):
        click.echo(f"study {kind} leaves out the sweep of {', '.join(keys)}.", err=True)
    with prompt_interrupts(), _progress(study.draws) as advance:
        folder, rows = write_study(study, out, Workers(workers, scheduler), advance, style)
    if as_json:
        document = {"rows": [dataclasses.asdict(row) for row in rows], "folder": str(folder)}
        click.echo(json.dumps(document, allow_nan=False))
    else:
        click.echo(caption(study))
        _print(study, rows)
    if kind != "consensus":
        note_single_step(scenario)
    click.echo(f"Plots and numbers are in {folder}", err=True)


@contextlib.contextmanager
def _progress(draws: int) -> Iterator[Callable[[int], None]]:
    """Show the finished draws on standard error: as a bar on a terminal, and as lines in a log."""
    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True) as bar:
            task = bar.add_task(f"{draws} draws", total=draws)
            yield lambda count: bar.advance(task, count)
        return
    done, start_s, shown_s = 0, time.monotonic(), 0.0

    def advance(count: int) -> None:
        nonlocal done, shown_s
        done, taken_s = done + count, time.monotonic() - start_s
        if taken_s - shown_s >= _PROGRESS_EVERY_S and done < draws:
            shown_s, left_s = taken_s, taken_s * (draws - done) / done
            text = f"{done} of {draws} draws ({done / draws:.0%}), about {left_s:.0f} s left"
            click.echo(text, err=True)

    yield advance


def _print(study: Study, rows: Sequence[StudyRow | ConvergenceEnd]) -> None:
    table = [
        _sweep_cells(study, row) if isinstance(row, StudyRow) else _convergence_cells(row)
        for row in rows
    ]
    left = (0, 1) if study.kind == "consensus" else (2,)
    print_table(list(table[0]), [list(cells.values()) for cells in table], left)
    if study.kind == "consensus":
        click.echo("Exchanges, error and power are medians over the draws.")


def _sweep_cells(study: Study, row: StudyRow) -> dict[str, str]:
    """Return the row's cells by their headings."""
    cells = {
        "relays": str(row.relays),
        "SNR dB": f"{row.snr_db:g}",
        "algorithm": row.algorithm,
        "SINR dB": "no signal" if row.sinr_db is None else f"{row.sinr_db:.2f}",
        "±95%": _decibels(row.ci95_db),
        "BER": f"{row.ber:.2e}",
        "relays used": f"{row.relays_used:.2f}",
        "bit/s/Hz": f"{row.rate_bit_per_s_hz:.3f}",
    }
    if row.outage is not None:
        cells["outage"] = f"{row.outage:.3g}"
        cells["95% interval"] = f"{row.outage_low:.3g}..{row.outage_high:.3g}"
    if study.csi_error_db is not None:
        cells["dB over max-sinr"] = _decibels(row.over_max_sinr_db)
        cells["paired ±95%"] = _decibels(row.over_max_sinr_ci95_db)
    return cells


def _convergence_cells(row: ConvergenceEnd) -> dict[str, str]:
    return {
        "algorithm": row.algorithm,
        "topology": row.topology,
        "exchanges": f"{row.median_exchanges:.0f}",
        "most": str(row.most_exchanges),
        "error": f"{row.median_error:.2g}",
        "worst": f"{row.worst_error:.2g}",
        "power/budget": f"{row.median_power:.3g}",
    }


def _decibels(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"
