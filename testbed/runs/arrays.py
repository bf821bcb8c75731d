"""Loads a run as numpy arrays, for notebooks and for export."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.runs.records import Complex, Measurement, Real, Round, Status, Step
from testbed.runs.store import open_run
from testbed.scenario.sweep import scenario_at, sweep_points

_LEVELS = ("measured_sinr_db", "predicted_sinr_db", "ideal_sinr_db", "power")
_TIMING = ("age_s", "position", "repeats", "agreement_s")
_OF_STEPS = ("measured_sinr_db", "predicted_sinr_db", "ideal_sinr_db", "age_s")
_RECEIVED = ("signal", "interference", "noise", "evm", "ber")


def _empty() -> NDArray[Any]:
    return np.zeros(0)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RunArrays:
    """A run of R rounds, A algorithms, S steps, M relays and K sources. What is unknown is NaN.

    `F` holds the channels from the sources to the relays and `g` those on to the destination, as
    each round first estimated them. They stay finite, so that they can be used as channels: a relay
    that took no part has zeros, and so has a round that is not `sounded` (has no estimate).

    The predicted and ideal SINRs are the model's, on the estimated and on the true channels. Powers
    are linear, in units of a receiver's own noise. docs/results.md explains each array.
    """

    status: Status
    simulated: bool
    algorithms: tuple[str, ...]
    relays: tuple[str, ...]
    sources: tuple[str, ...]
    round: NDArray[np.int64]  # (R,)
    time_unix_s: Real  # (R,)
    point: dict[str, NDArray[Any]]  # (R,) for each swept key
    sounded: NDArray[np.bool_]  # (R,)
    available: NDArray[np.bool_]  # (R, M): the relays that the algorithms could choose from
    F: Complex  # (R, M, K)
    g: Complex  # (R, M)
    powers: Real  # (R, K): the sources', linear
    budget: Real  # (R,): the most that all relays together may transmit
    gains: Complex  # (R, A, M)
    selected: NDArray[np.bool_]  # (R, A, M)
    measured_sinr_db: Real  # (R, A), as are the rest
    predicted_sinr_db: Real
    ideal_sinr_db: Real
    power: Real  # the relays' total transmit power
    signal: Real
    interference: Real
    noise: Real
    evm: Real
    ber: Real
    failure: NDArray[np.str_]  # its kind, or ""
    ci95_db: Real  # (R, A, 2)
    outage: NDArray[np.bool_] = field(default_factory=_empty)  # (R, A): too weak to measure
    age_s: Real = field(default_factory=_empty)  # (R, A): from the newest sounding to the burst
    position: Real = field(default_factory=_empty)  # (R, A): its turn within the round, from 0
    repeats: Real = field(default_factory=_empty)  # (R, A): bursts sent again after a fault
    agreement_s: Real = field(default_factory=_empty)  # (R, A): the relays' time to agree
    step_measured_sinr_db: Real = field(default_factory=_empty)  # (R, A, S), as are the next four
    step_predicted_sinr_db: Real = field(default_factory=_empty)
    step_ideal_sinr_db: Real = field(default_factory=_empty)
    step_age_s: Real = field(default_factory=_empty)
    step_failure: NDArray[np.str_] = field(default_factory=_empty)
    step_gains: Complex = field(default_factory=_empty)  # (R, A, S, M)

    def __repr__(self) -> str:
        return (
            f"<RunArrays: {self.status}, {'simulated' if self.simulated else 'lab'}, "
            f"{len(self.round)} rounds, {len(self.relays)} relays, {', '.join(self.algorithms)}>"
        )


def load_run(folder: str | os.PathLike[str]) -> RunArrays:
    """Load the rounds that a run has committed so far. The arrays are read-only."""
    run = open_run(folder)
    scenario = run.scenario
    relays, sources = scenario.names("relay"), scenario.names("source")
    R, A, M, K = run.rounds_done, len(scenario.algorithms), len(relays), len(sources)
    S = max(scenario_at(scenario, point).loop.steps for point in sweep_points(scenario))
    arrays: dict[str, Any] = {
        "round": np.array(run.indices, dtype=np.int64),
        "time_unix_s": np.zeros(R),
        "sounded": np.zeros(R, dtype=bool),
        "available": np.zeros((R, M), dtype=bool),
        "F": np.zeros((R, M, K), dtype=np.complex128),
        "g": np.zeros((R, M), dtype=np.complex128),
        "powers": np.zeros((R, K)),
        "budget": np.zeros(R),
        "gains": np.zeros((R, A, M), dtype=np.complex128),
        "selected": np.zeros((R, A, M), dtype=bool),
        "failure": np.full((R, A), "", dtype="U24"),
        "ci95_db": np.full((R, A, 2), np.nan),
        **{name: np.full((R, A), np.nan) for name in (*_LEVELS, *_RECEIVED, *_TIMING)},
        "outage": np.zeros((R, A), dtype=bool),
        **{f"step_{name}": np.full((R, A, S), np.nan) for name in _OF_STEPS},
        "step_failure": np.full((R, A, S), "", dtype="U16"),
        "step_gains": np.zeros((R, A, S, M), dtype=np.complex128),
    }
    points = []
    for r, record in enumerate(run.rounds()):
        points.append(record.point)
        for name, value in _of_round(record, K).items():
            arrays[name][r] = value
        for measurement in record.measurements:
            place = r, scenario.algorithms.index(measurement.algorithm)
            for name, value in _of_measurement(measurement).items():
                arrays[name][place] = np.nan if value is None else value
            if all(each.position is None for each in record.measurements):
                # Rounds that store no positions ran their algorithms in the scenario's order.
                arrays["position"][place] = place[1]
            for number, step in enumerate(measurement.steps or [_only_step(measurement)]):
                for name in _OF_STEPS:
                    value = getattr(step, name)
                    arrays[f"step_{name}"][*place, number] = np.nan if value is None else value
                arrays["step_failure"][*place, number] = step.failure or ""
                arrays["step_gains"][*place, number] = step.gains
    # Only the key "absent", which names lost interferers, is missing from some rounds' points.
    keys = dict.fromkeys(key for each in points for key in each)
    point = {key: np.array([each.get(key, "") for each in points]) for key in keys}
    for array in (*arrays.values(), *point.values()):
        array.flags.writeable = False
    return RunArrays(
        status=run.status,
        simulated=run.simulated,
        algorithms=scenario.algorithms,
        relays=relays,
        sources=sources,
        point=point,
        **arrays,
    )


def _of_round(record: Round, sources: int) -> dict[str, object]:
    """A round's entries. Sources that a sweep left out have zeros."""
    spare = (0, sources - len(record.powers))
    powers = np.pad(record.powers, spare)
    values = {"time_unix_s": record.time_unix_s, "powers": powers, "budget": record.budget}
    if not record.soundings:
        return values
    first = record.soundings[0]
    F = np.pad(first.F, ((0, 0), spare))
    available = [m in record.available for m in range(len(first.g))]
    return values | {"sounded": True, "available": available, "F": F, "g": first.g}


def _only_step(measurement: Measurement) -> Step:
    """The one step of a measurement that stores none."""
    return Step(
        gains=measurement.gains,
        predicted_sinr_db=measurement.predicted_sinr_db,
        measured_sinr_db=measurement.reception.sinr_db if measurement.reception else None,
        ideal_sinr_db=measurement.ideal_sinr_db,
        failure=measurement.failure.kind if measurement.failure else None,
    )


def _of_measurement(measurement: Measurement) -> dict[str, object]:
    values: dict[str, object] = {
        "gains": measurement.gains,
        "selected": [m in measurement.selected for m in range(len(measurement.gains))],
        "predicted_sinr_db": measurement.predicted_sinr_db,
        "ideal_sinr_db": measurement.ideal_sinr_db,
        "power": measurement.power,
        "failure": measurement.failure.kind if measurement.failure else "",
        "outage": measurement.failure is not None and measurement.failure.kind == "weak",
        "age_s": measurement.age_s,
        "position": measurement.position,
        "repeats": measurement.repeats,
        "agreement_s": measurement.agreement.duration_s if measurement.agreement else None,
    }
    if (found := measurement.reception) is None:
        return values
    return values | {
        "measured_sinr_db": found.sinr_db,
        "ci95_db": found.ci95_db,
        "signal": found.signal,
        "interference": found.interference,
        "noise": found.noise,
        "evm": found.evm,
        "ber": found.bit_errors / found.bits if found.bits else None,
    }
