"""What `solve` and `study` share: flags that replace keys of a scenario, and plain tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args, get_type_hints

import click
from msgspec.structs import replace

from testbed.beamforming.algorithms import BUILT_IN, learns, named
from testbed.beamforming.options import Consensus, Selection
from testbed.scenario.load import load_scenario
from testbed.scenario.schema import Scenario
from testbed.scenario.table import PowerDb
from testbed.scenario.toml_text import read_toml
from testbed.scenario.validation import tidy

_Command = TypeVar("_Command", bound=Callable[..., None])
_POWER_RANGE = get_args(PowerDb)[1]


class _Decibels(click.ParamType[float]):
    """A level in dB within a scenario's range. Unlike click.FloatRange, it refuses NaN."""

    name = "dB"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        level = float(click.FLOAT.convert(value, param, ctx))
        if not _POWER_RANGE.ge <= level <= _POWER_RANGE.le:
            self.fail(f"{value} is not from {_POWER_RANGE.ge} to {_POWER_RANGE.le}.", param, ctx)
        return level


DECIBELS = _Decibels()


def listed(flag: str, kind: Any, text: str) -> Callable[[_Command], _Command]:
    """Make a flag whose values are separated by commas, or given by repeating it."""

    def split(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> Any:
        return tuple(kind.convert(word, param, ctx) for words in given for word in words.split(","))

    return click.option(flag, multiple=True, callback=split, metavar="X[,X...]", help=text)


def _choice(table: type, key: str) -> Any:
    return click.Choice(get_args(get_type_hints(table)[key]))


_FLAGS = (
    click.option("--inr-db", type=DECIBELS, help="Power of each interferer over the noise."),
    click.option("--total-power-dbw", type=DECIBELS, help="The budget of all relays together."),
    listed("--relay-power-dbw", DECIBELS, "One limit for every relay, or one for each."),
    click.option(
        "--algorithm",
        multiple=True,
        metavar="NAME",
        help=f"Repeat for several: {', '.join(BUILT_IN)}, or your own as module:name. "
        "Default: the first five.",
    ),
    click.option(
        "--criterion",
        type=_choice(Selection, "criterion"),
        help="The cost that relay selection minimises.",
    ),
    click.option("--min-relays", type=click.IntRange(1), metavar="N", help="Select at least N."),
    click.option(
        "--fixed-relays",
        type=click.IntRange(1),
        metavar="N",
        help="Have exhaustive and random-subset select exactly N.",
    ),
    click.option(
        "--topology",
        type=_choice(Consensus, "topology"),
        help="Which relays exchange consensus messages.",
    ),
    click.option(
        "--steps",
        type=click.IntRange(1, 10_000),
        metavar="N",
        help="Steps on each channel for algorithms that take feedback. Default: 1.",
    ),
    click.option(
        "--seed",
        type=click.IntRange(0, 2**63 - 1),
        metavar="S",
        help="Seed of all random draws. Default: 1.",
    ),
    click.option(
        "--scenario",
        type=click.Path(path_type=Path),
        help="Take settings from this scenario. Flags replace them.",
    ),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON document."),
)


def network_flags(command: _Command) -> _Command:
    """Give a command the shared flags."""
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command


@dataclass(frozen=True)
class NetworkFlags:
    """What `network_flags` collects, apart from --json."""

    inr_db: float | None
    total_power_dbw: float | None
    relay_power_dbw: tuple[float, ...]
    algorithm: tuple[str, ...]
    criterion: str | None
    min_relays: int | None
    fixed_relays: int | None
    topology: str | None
    steps: int | None
    seed: int | None
    scenario: Path | None

    def resolve(self, snr_db: float | None = None) -> Scenario:
        """Return the scenario, or the default one, with each given flag in its key's place."""
        base = Scenario() if self.scenario is None else load_scenario(self.scenario)
        limits = self.relay_power_dbw
        network = given(
            snr_db=snr_db,
            inr_db=self.inr_db,
            total_power_dbw=self.total_power_dbw,
            relay_power_dbw=limits[0] if len(limits) == 1 else limits,
        )
        selection = given(
            criterion=self.criterion, min_relays=self.min_relays, fixed_relays=self.fixed_relays
        )
        graph = {} if self.topology is None else {"topology": self.topology, "edges": None}
        return replace(
            base,
            network=replace(base.network, **network),
            selection=replace(base.selection, **selection),
            consensus=replace(base.consensus, **graph),
            loop=replace(base.loop, **given(steps=self.steps)),
            **given(algorithms=named(self.algorithm), seed=self.seed),
        )

    def stated(self) -> set[str]:
        """Return the keys of [network] that the file or --inr-db gives. Call `resolve` first."""
        written = {} if self.scenario is None else tidy(read_toml(self.scenario)[0])
        return {*written.get("network", ()), *given(inr_db=self.inr_db)}


def note_single_step(scenario: Scenario) -> None:
    """Warn that an algorithm which learns from feedback has had no steps in which to do so."""
    learners = [name for name in scenario.algorithms if learns(name, scenario.options)]
    if learners and scenario.loop.steps == 1:
        click.echo(
            f"Only one step was taken on each channel, but {', '.join(learners)} learns from "
            "feedback. Give more with --steps.",
            err=True,
        )


def given(**values: Any) -> dict[str, Any]:
    """Return these values without those of flags that were left out."""
    return {key: value for key, value in values.items() if value is not None and value != ()}


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[int]) -> None:
    """Print a table that is never wrapped or cut, for grep and awk. Columns in `left` are text."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        cells = (
            cell.ljust(width) if column in left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        click.echo("  ".join(cells).rstrip())
