"""`relaybeam run`: an experiment, on loopback or in a lab."""

import os
import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from nodes.errors import InputError, RunError
from testbed.control.observer import Observer
from testbed.experiment import conduct
from testbed.experiment.interrupts import prompt_interrupts
from testbed.experiment.live_view import live_view
from testbed.experiment.stored_runs import check_same_experiment, code_notices
from testbed.runs.layout import STORE_NAME
from testbed.runs.store import open_run
from testbed.scenario.load import load_scenario
from testbed.scenario.plan import total_rounds
from testbed.scenario.schema import Scenario


@click.command("run")
@click.argument("scenario_file", metavar="[SCENARIO]", required=False, type=Path)
@click.option("--out", type=Path, help="The run's folder.  [default: a new one under ./runs]")
@click.option("--rounds", type=int, help="Rounds at each point, in place of the scenario's.")
@click.option("--seed", type=int, help="In place of the scenario's.")
@click.option("--resume", is_flag=True, help="Finish the run in --out.")
@click.option("--save-iq", is_flag=True, help="Keep the destination's bursts as SigMF.")
def command(
    scenario_file: Path | None,
    out: Path | None,
    rounds: int | None,
    seed: int | None,
    resume: bool,
    save_iq: bool,
) -> None:
    """Run an experiment. Without a scenario: the paper's network, on simulated radios."""
    if not resume:
        scenario = load_scenario(scenario_file, rounds=rounds, seed=seed)
        folder = out or _new_folder()
        with live_view_then_report(folder, 0, total_rounds(scenario)) as view:
            conduct.start(scenario, folder, view, save_iq=save_iq)
        return
    if out is None:
        raise InputError("--resume needs the run's folder. Give it with --out.")
    run = open_run(out)
    check_same_experiment(run, scenario_file, rounds, seed, save_iq)
    if run.status == "complete":
        click.echo(f"The run in {out} is complete, so there is nothing to resume.", err=True)
    else:
        name_users_code(run.scenario)
    with live_view_then_report(out, run.rounds_done, conduct.rounds_in(run)) as view:
        conduct.resume(out, view)


def name_users_code(scenario: Scenario) -> None:
    """Say which Python files a stored scenario names, before any of them is loaded."""
    for notice in code_notices(scenario):
        click.echo(notice, err=True)


def _new_folder() -> Path:
    """A name from the time. The process's id keeps apart two runs that start in the same second."""
    return Path("runs", f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}")


@contextmanager
def live_view_then_report(folder: Path, done: int, total: int) -> Iterator[Observer]:
    """Show a run as it goes, and its results however it ends."""
    try:
        with live_view(done, total) as view:
            yield view
    except (RunError, KeyboardInterrupt):
        try:
            _conclude(folder)
        except Exception:
            # The first failure is the one to tell. On a full disk, plotting fails in many ways.
            if (folder / STORE_NAME).exists():
                click.echo(f"No report was written. Try: relaybeam report {folder}", err=True)
        raise
    _conclude(folder)


@prompt_interrupts()
def _conclude(folder: Path) -> None:
    """Print the summary, write the report, and suggest the next command."""
    from testbed.report.page import write_report
    from testbed.report.terminal import print_summary

    run = open_run(folder)
    if run.rounds_done:
        print_summary(run, brief=True)
    click.echo(f"\nReport: {write_report(folder)}")
    then = "run --resume --out" if run.status == "interrupted" else "compare"
    click.echo(f"Next: relaybeam {then} {shlex.quote(str(folder))}")
