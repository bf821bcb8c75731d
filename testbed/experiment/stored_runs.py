"""What is checked and said before a stored run is resumed or replayed."""

from collections.abc import Iterator
from pathlib import Path

from nodes.errors import InputError
from nodes.messages import printable
from testbed.experiment.algorithms import users_algorithms
from testbed.runs.store import Run
from testbed.scenario.load import load_scenario
from testbed.scenario.schema import Scenario
from testbed.scenario.sweep import value_of, with_value


def check_same_experiment(
    run: Run, scenario_file: Path | None, rounds: int | None, seed: int | None, save_iq: bool
) -> None:
    """Allow the run's own command line with --resume added, and refuse any other settings."""
    stored = run.scenario
    differs = rounds not in (None, stored.rounds) or seed not in (None, stored.seed)
    if scenario_file and not differs:
        again = load_scenario(scenario_file, rounds=stored.rounds, seed=stored.seed)
        # A file that is older than a key leaves it at its default, and still means this run.
        for key in run.later_keys:
            if value_of(again, key) == value_of(Scenario(), key):
                again = with_value(again, key, value_of(stored, key))
        # The first release stored these two as false where they were left out.
        for key in ("sim.shared_reference", "sim.separate_wander"):
            if value_of(again, key) is None and value_of(stored, key) is False:
                again = with_value(again, key, False)
        differs = again != stored
    if differs or (save_iq and not run.save_iq):
        raise InputError(
            f"The run in {run.folder} was started with other settings, and keeps them. "
            f"Finish it with just: relaybeam run --resume --out {run.folder}"
        )


def code_notices(scenario: Scenario) -> Iterator[str]:
    """One line for each piece of Python code that running the scenario would load.

    A run's folder may come from somebody else, and whoever runs it has not read its scenario.
    """
    for name, reference in users_algorithms(scenario).items():
        place = reference.rpartition(":")[0]
        what = f"file {place}" if place.endswith(".py") else f"module {place}"
        yield printable(f"Loading the Python {what}, for the algorithm {name}.")
