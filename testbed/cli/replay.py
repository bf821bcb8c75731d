"""`relaybeam replay`: a run's measured channels, through the simulator."""

from pathlib import Path
from typing import get_args

import click

from testbed.cli.run import live_view_then_report, name_users_code
from testbed.experiment import conduct
from testbed.experiment.replay import Replay, replay_scenario
from testbed.runs.store import open_run
from testbed.scenario.sim_table import Radios


@click.command("replay")
@click.argument("folder", metavar="RUN", type=Path)
@click.option("--out", type=Path, required=True, help="The new run's folder.")
@click.option(
    "--radios",
    type=click.Choice(get_args(Radios), case_sensitive=False),
    default="ideal",
    show_default=True,
    help="The simulated radios.",
)
@click.option("--algorithm", "algorithms", multiple=True, help="In place of the run's; repeatable.")
def command(
    folder: Path,
    out: Path,
    radios: Radios,
    algorithms: tuple[str, ...],
) -> None:
    """Send the channels, powers and noise floors that a run measured through the simulator.

    `relaybeam compare RUN OUT` then pairs the two, round by round.
    """
    run = open_run(folder)
    replay = Replay.of(run)
    scenario = replay_scenario(run, radios, algorithms)
    name_users_code(scenario)
    with live_view_then_report(out, 0, len(replay.budgets)) as view:
        conduct.start(scenario, out, view, replay=replay)
