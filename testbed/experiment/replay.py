"""A finished run as the input of another: its measured channels, powers and relays, round by round.

The channels are in units of each receiver's measured noise, so they carry the noise floors.
F holds those from the K sources to the M relays, and g those from the relays to the destination.
A sounding is one estimate of them. A replay runs on loopback: simulated radios on this machine.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import msgspec
import numpy as np
from msgspec.structs import replace

from nodes.errors import InputError
from testbed.beamforming import plugins
from testbed.beamforming.algorithms import BUILT_IN, check, named
from testbed.beamforming.model import Complex, Mask, Real, relay_limits
from testbed.runs.records import Channels, Point
from testbed.runs.store import Run
from testbed.scenario.plan import RoundPlan, setup_of
from testbed.scenario.schema import ControlTable, Scenario
from testbed.scenario.sim_table import Radios, SimTable
from testbed.scenario.sweep import scenario_at

# The file in a replay's folder that holds its input.
REPLAYED_NAME = "replayed.npz"
_ARRAYS = ("F", "g", "powers", "budgets", "available")


def replay_scenario(run: Run, radios: Radios, algorithms: Sequence[str] = ()) -> Scenario:
    """The run's scenario on loopback with these simulated radios, and none of its own [sim] keys.

    `algorithms` replace the run's. A user's algorithm that is left out is never loaded.
    """
    original = run.scenario
    names = named(algorithms) or original.algorithms
    known = {*BUILT_IN, *original.algorithm_files, *plugins.registered()}
    for name in names:
        if names.count(name) > 1 or (":" not in name and name not in known):
            # This refuses a name that is repeated or unknown, before it would load anything.
            check([name] * names.count(name), original.network.relays, original.options)
    places = {
        name: original.algorithm_files.get(name) or plugins.anchored(name)
        for name in names
        if name not in BUILT_IN or name in original.algorithm_files
    }
    swept = {key: v for key, v in original.sweep.keys.items() if not key.startswith("sim.")}
    return replace(
        original,
        algorithms=names,
        algorithm_files={name: place for name, place in places.items() if ".py:" in place},
        sim=SimTable(radios=radios),
        sweep=replace(original.sweep, keys=swept),
        control=ControlTable(),
        nodes=(),
    )


class _Origin(msgspec.Struct, frozen=True):
    """Which run was replayed, and the number and sweep point of each of its rounds."""

    run_id: str
    indices: list[int]
    points: list[Point]


@dataclass(frozen=True, kw_only=True)
class Replay:
    """The R rounds of a run that had a sounding. They keep their indices and their points.

    A round with fewer sources than the run's K is filled up with zeros.
    """

    folder: Path  # of the run whose copies of files, such as the waveform, go with it
    origin: _Origin
    F: Complex  # (R, M, K)
    g: Complex  # (R, M)
    powers: Real  # (R, K): as the run took them, whether stated or measured
    budgets: Real  # (R,): the limit on the relays' total power, linear
    available: Mask  # (R, M): the relays that the algorithms could choose from

    @classmethod
    def of(cls, run: Run) -> Self:
        """Take the first sounding of each of a run's rounds as that round's true channel."""
        rounds = [
            (r.index, r.point, r.soundings[0], r.powers, r.budget, r.available)
            for r in run.rounds()
            if r.soundings
        ]
        if not rounds:
            raise InputError(f"{run.folder} has no round with a sounding, so nothing to replay.")
        indices, points, estimates, powers, budgets, available = zip(*rounds, strict=True)
        M, K = len(run.scenario.names("relay")), len(run.scenario.names("source"))
        return cls(
            folder=run.folder,
            origin=_Origin(run.run_id, list(indices), list(points)),
            F=np.array([np.pad(each.F, ((0, 0), (0, K - each.F.shape[1]))) for each in estimates]),
            g=np.array([each.g for each in estimates]),
            powers=np.array([np.pad(each, (0, K - len(each))) for each in powers]),
            budgets=np.array(budgets),
            available=np.array([np.isin(np.arange(M), relays) for relays in available]),
        )

    @classmethod
    def load(cls, run: Run) -> Self:
        """Read back the input that a replay saved in its own folder."""
        path = run.folder / REPLAYED_NAME
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
                arrays = {name: file[name] for name in _ARRAYS}
                origin = msgspec.json.decode(file["conditions"].tobytes(), type=_Origin)
            R, M = len(origin.indices), len(run.scenario.names("relay"))
            K = len(run.scenario.names("source"))
            shapes = [(R, M, K), (R, M), (R, K), (R,), (R, M)]
            if origin.run_id != run.replay_of or [a.shape for a in arrays.values()] != shapes:
                raise ValueError("it belongs to another replay")
        except Exception as error:  # numpy and zipfile raise a dozen kinds for a damaged file
            problem = "is missing" if isinstance(error, FileNotFoundError) else "is damaged"
            raise InputError(
                f"{path} {problem} ({error}), so this replay cannot be resumed. Its finished "
                "rounds are kept. Copy that file again, or replay the original into a new folder."
            ) from None
        return cls(folder=run.folder, origin=origin, **arrays)

    def save(self, path: Path) -> None:
        """Write what `load` reads, so that the replay resumes without the original run."""
        conditions = np.frombuffer(msgspec.json.encode(self.origin), np.uint8)
        np.savez(path, conditions=conditions, **{name: getattr(self, name) for name in _ARRAYS})

    @property
    def run_id(self) -> str:
        return self.origin.run_id

    def plans(self, scenario: Scenario) -> Iterator[RoundPlan]:
        """The rounds to play. Each states the powers by which the original solved its gains."""
        for row, index in enumerate(self.origin.indices):
            point = self.origin.points[row]
            here = scenario_at(scenario, point)
            sources = here.network.sources
            yield RoundPlan(
                setup=setup_of(here),
                index=index,
                draw=row,
                point=point,
                powers=self.powers[row, :sources],
                budget=float(self.budgets[row]),
                limits=relay_limits(here.network.relay_power_dbw, here.network.relays),
                relays=tuple(np.flatnonzero(self.available[row]).tolist()),
                levels_dbfs=(here.radio.source_level_dbfs,) * sources,
            )

    def channels(self, plan: RoundPlan) -> Channels:
        """The true channels of one of `plans`."""
        return Channels(F=self.F[plan.draw, :, : len(plan.levels_dbfs)], g=self.g[plan.draw])
