"""Rounds made from the model instead of from samples, with faults of a known size."""

import cmath
import math

import numpy as np

from testbed.beamforming.algorithms import solve
from testbed.beamforming.model import Network, arrivals, from_db, sinr_db, source_powers
from testbed.runs.records import (
    Channels,
    Estimate,
    Failure,
    Measurement,
    NodeCalibration,
    Reception,
    Round,
    Truth,
)
from testbed.runs.store import RunWriter, open_run
from testbed.scenario.schema import NetworkTable, Scenario

ALGORITHMS = ("consensus", "smmsec-g", "max-sinr")
MEASUREMENT_SIGMA_DB = 0.1


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / math.sqrt(2)


def turn(degrees):
    return cmath.exp(1j * math.radians(degrees))


def modelled_round(
    index,
    *,
    seed=1,
    relays=5,
    sources=3,
    algorithms=ALGORITHMS,
    point=None,
    wander_deg=0.0,
    path_variance=1e-3,
    steps=None,
    extra_noise=0.0,
    offset_db=0.0,
    fail=None,
):
    """`steps` maps a relay (or "strongest") to the factor on its paths after the sounding.

    `fail` maps an algorithm to its Failure, or is "sounding".
    """
    rng = np.random.default_rng([seed, index])
    point = point or {}
    F, g = (
        gaussian(rng, *shape) * math.sqrt(10) * 10 ** (0.3 * rng.normal(size=shape))
        for shape in ((relays, sources), (relays,))
    )
    powers = source_powers(point.get("snr_db", 10), point.get("inr_db", 10), sources)
    true = Network(F, g, powers, from_db(1))
    step = np.ones(relays, dtype=complex)
    for relay, factor in (steps or {}).items():
        step[strongest(F, g) if relay == "strongest" else relay] = factor

    def wander():
        return np.exp(1j * math.radians(wander_deg) * rng.normal(size=relays))

    def sound(factors):
        paths = (g * factors * wander())[:, None] * F
        paths = paths + math.sqrt(path_variance) * gaussian(rng, relays, sources)
        paths = paths * np.exp(2j * np.pi * rng.random(sources))
        size = np.sqrt((abs(paths) ** 2 @ powers) / (abs(F) ** 2 @ powers))
        found = size * np.exp(1j * np.angle(paths[:, 0]))
        variance = np.full((relays, sources), path_variance)
        return Estimate(F=paths / found[:, None], g=found, path_variance=variance)

    sounding, recheck = sound(1), sound(step)
    believed = Network(sounding.F, sounding.g, powers, true.budget)

    def measure(name):
        if fail == "sounding":
            return Measurement(
                algorithm=name,
                selected=(),
                gains=np.zeros(relays, dtype=complex),
                power=0.0,
                exchanges=None,
                sounding=None,
                predicted_sinr_db=None,
                failure=Failure(kind="samples-lost", node=None, reason="No pilot was heard."),
            )
        solution = solve(name, believed, pass_messages=False)
        amplitudes, noise = arrivals(true, solution.gains * step * wander())
        signal, interference = abs(amplitudes[0]) ** 2, float(np.sum(abs(amplitudes[1:]) ** 2))
        noise += extra_noise * (interference + noise)
        level = 10 * math.log10(signal / (interference + noise)) + offset_db
        level += MEASUREMENT_SIGMA_DB * rng.normal()
        evm = 10 ** (-level / 20)
        symbols = np.exp(1j * np.pi * (rng.integers(4, size=64) / 2 + 0.25))
        reception = Reception(
            sinr_db=level,
            ci95_db=(level - 1.96 * MEASUREMENT_SIGMA_DB, level + 1.96 * MEASUREMENT_SIGMA_DB),
            signal=float(signal),
            interference=interference,
            noise=noise,
            evm=evm,
            bit_errors=int(rng.binomial(4096, math.erfc(1 / evm / math.sqrt(2)) / 2)),
            bits=4096,
            constellation=symbols + evm * gaussian(rng, 64),
        )
        failure = (fail or {}).get(name)
        return Measurement(
            algorithm=name,
            selected=solution.selected,
            gains=solution.gains,
            power=float(abs(solution.gains) ** 2 @ (abs(believed.F) ** 2 @ powers + 1)),
            exchanges=20 if name == "consensus" else None,
            sounding=0,
            predicted_sinr_db=sinr_db(believed, solution.gains),
            ideal_sinr_db=sinr_db(true, solve(name, true, pass_messages=False).gains),
            reception=None if failure else reception,
            failure=failure,
            clipped={failure.node: 0.3} if failure and failure.kind == "clipped" else {},
        )

    return Round(
        index=index,
        point=point,
        time_unix_s=1.8e9 + index,
        air_time_s=0.4,
        powers=powers,
        budget=true.budget,
        limits=None,
        available=tuple(range(relays)),
        soundings=() if fail == "sounding" else (sounding,),
        recheck=None if fail == "sounding" else recheck,
        measurements=tuple(measure(name) for name in algorithms),
        calibration={"relay1": NodeCalibration(offset_hz=rng.normal(), leakage=(0.1, -0.2))},
        truth=Truth(channels=Channels(F=F, g=g), end_s=0.5 * (index + 1)),
    )


def strongest(F, g):
    return int(np.argmax(np.sum(abs(g[:, None] * F) ** 2, axis=1)))


def scenario_for(rounds=(), **keys):
    network = NetworkTable()
    algorithms = ALGORITHMS
    if rounds:
        first = rounds[0].measurements
        network = NetworkTable(relays=len(first[0].gains), sources=len(rounds[0].powers))
        algorithms = tuple(measurement.algorithm for measurement in first)
    defaults = {"rounds": max(len(rounds), 1), "network": network, "algorithms": algorithms}
    return Scenario(**(defaults | keys))


def stored(folder, rounds, *, status="complete", cause=None, replay_of=None, events=(), **keys):
    writer = RunWriter.create(folder, scenario_for(rounds, **keys), replay_of=replay_of)
    for record in rounds:
        writer.commit(record)
    for event in events:
        writer.log(event)
    writer.close(status, cause)
    return open_run(folder)
