"""`relaybeam replay`: a run's measured channels, through the simulator."""

from pathlib import Path
from typing import get_args

import click
from msgspec.structs import replace

from testbed.beamforming.algorithms import check, named
from testbed.cli.run import shown
from testbed.experiment import conduct
from testbed.experiment.replay import Replay
from testbed.runs.store import open_run
from testbed.scenario.schema import ControlTable
from testbed.scenario.sim_table import Radios, SimTable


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
    scenario = replace(
        run.scenario,
        algorithms=named(algorithms) or run.scenario.algorithms,
        sim=SimTable(radios=radios),
        control=ControlTable(),
        nodes=(),
    )
    check(scenario.algorithms, scenario.network.relays, scenario.options)
    with shown(out, 0, len(replay.budgets)) as view:
        conduct.start(scenario, out, view, replay=replay)
