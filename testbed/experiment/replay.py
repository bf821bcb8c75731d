"""A finished run as the input of another: its measured channels, powers and relays, round by round.

The channels are in units of each receiver's measured noise, so they carry the noise floors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from nodes.errors import InputError
from testbed.beamforming.model import Complex, Mask, Real
from testbed.runs.records import Channels, Point
from testbed.runs.store import Run
from testbed.scenario.plan import RoundPlan, setup_of
from testbed.scenario.schema import Scenario


class _Conditions(msgspec.Struct, frozen=True):
    run_id: str
    indices: list[int]
    points: list[Point]


@dataclass(frozen=True)
class Replay:
    """R is the number of rounds that had a sounding. They keep their indices."""

    conditions: _Conditions
    F: Complex  # (R, M, K)
    g: Complex  # (R, M)
    powers: Real  # (R, K)
    budgets: Real  # (R,)
    limits: Real  # (M,), or empty
    available: Mask  # (R, M)

    @classmethod
    def of(cls, run: Run) -> Self:
        rounds = [record for record in run.rounds() if record.soundings]
        if not rounds:
            raise InputError(f"{run.folder} has no round with a sounding, so nothing to replay.")
        g = np.array([record.soundings[0].g for record in rounds])
        return cls(
            _Conditions(run.run_id, [r.index for r in rounds], [r.point for r in rounds]),
            F=np.array([record.soundings[0].F for record in rounds]),
            g=g,
            powers=np.array([record.powers for record in rounds]),
            budgets=np.array([record.budget for record in rounds]),
            limits=np.zeros(0) if rounds[0].limits is None else rounds[0].limits,
            available=np.array([np.isin(np.arange(g.shape[1]), r.available) for r in rounds]),
        )

    @classmethod
    def load(cls, path: Path) -> Self:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        conditions = msgspec.json.decode(arrays.pop("conditions").tobytes(), type=_Conditions)
        return cls(conditions, **arrays)

    def save(self, path: Path) -> None:
        conditions = np.frombuffer(msgspec.json.encode(self.conditions), np.uint8)
        np.savez(path, **{**vars(self), "conditions": conditions})

    @property
    def run_id(self) -> str:
        return self.conditions.run_id

    def plans(self, scenario: Scenario) -> Iterator[RoundPlan]:
        for row, index in enumerate(self.conditions.indices):
            yield RoundPlan(
                setup=setup_of(scenario),
                index=index,
                draw=row,
                point=self.conditions.points[row],
                powers=self.powers[row],
                budget=float(self.budgets[row]),
                limits=self.limits if self.limits.size else None,
                relays=tuple(np.flatnonzero(self.available[row]).tolist()),
                levels_dbfs=(scenario.radio.source_level_dbfs,) * self.powers.shape[1],
            )

    def channels(self, plan: RoundPlan) -> Channels:
        return Channels(F=self.F[plan.draw], g=self.g[plan.draw])
