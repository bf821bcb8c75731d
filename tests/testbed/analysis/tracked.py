"""Rounds with a history of soundings, made from the model with a known kind of change.

The changes have shapes of their own, and share no code with the simulator.
"""

import math

import numpy as np
from msgspec.structs import replace

from testbed.beamforming.algorithms import solve
from testbed.beamforming.model import Network, arrivals, sinr_db
from testbed.runs.records import Estimate, NodeCalibration, Sounding, Step
from tests.testbed.runs.modelled import gaussian, modelled_round

AGE_S, ROUND_S, DELAY_S = 0.027, 0.4, 0.02


def tracked_round(
    index,
    *,
    seed=1,
    relays=4,
    sources=2,
    algorithms=("consensus", "max-sinr"),
    jitter_deg=2.0,
    change=None,
    size=0.0,
    only=None,
    path_variance=0.05,
    step=None,
    point=None,
):
    """Each burst's gains are solved on the newest sounding, with no prediction.

    `change` is "links" or "relays" (each turns by up to `size` Hz), "fading" (up to `size` Hz),
    "drift" (of each relay's frequency, up to `size` Hz/s) or "walk" (degrees in 20 ms). `only`
    confines that, and the jitter, to one relay. `step` (relay, factor) precedes the first burst.
    """
    record = modelled_round(
        index, seed=seed, relays=relays, sources=sources, algorithms=algorithms, point=point
    )
    rng = np.random.default_rng([seed, index, 7])
    F, g, powers = record.truth.channels.F, record.truth.channels.g, record.powers
    where = np.ones(relays) if only is None else np.eye(relays)[only]
    link_hz, relay_hz = rng.uniform(-1, 1, (relays, sources)), rng.uniform(-1, 1, relays)
    drift = np.random.default_rng(seed).uniform(-1, 1, relays) * size * (change == "drift")
    drift = drift if only is None else size * where * (change == "drift")
    rays, angles = (
        gaussian(rng, relays, sources, 12) / math.sqrt(12),
        rng.random((relays, sources, 12)),
    )
    walk = np.cumsum(rng.normal(size=(200, relays)), axis=0) * math.radians(size) / 2
    times_s = np.array([0, 0.035, *(0.07 + 0.057 * np.arange(len(algorithms) + 1))])

    def channels(time_s):
        turn = 2 * np.pi * DELAY_S * drift * time_s + np.zeros((sources, 1))
        if change in ("links", "relays"):
            rates = relay_hz + link_hz.T * (change == "links")
            turn = 2 * np.pi * size * (rates if only is None else np.sign(rates) * where) * time_s
            turn = turn + np.zeros((sources, 1))
        if change == "walk":
            turn = turn + walk[round(time_s / 0.005)] * where
        factor = np.exp(1j * turn.T)
        if change == "fading":
            shifts = np.exp(2j * np.pi * size * np.cos(2 * np.pi * angles) * time_s)
            factor = np.where(where[:, None] > 0, np.sum(rays * shifts, axis=2), 1)
        if step and time_s > times_s[2]:
            factor[step[0]] *= step[1]
        spread = np.radians(np.maximum(jitter_deg * where, min(jitter_deg, 2)))
        return Network(F * factor, g * np.exp(1j * spread * rng.normal(size=relays)), powers, 1.26)

    def sound(time_s):
        now = channels(time_s)
        paths = now.g[:, None] * now.F + math.sqrt(path_variance) * gaussian(rng, relays, sources)
        return Sounding(
            time_s=np.full(F.shape, time_s) + 0.003 * (np.arange(sources) - (sources - 1) / 2),
            paths=paths * np.sqrt(powers) * np.exp(2j * np.pi * rng.random(sources)),
            variance=np.full(F.shape, path_variance) * powers,
            heard=abs(now.F) ** 2 * powers,
        )

    def estimate(sounding):
        found = sounding.paths / np.sqrt(powers) / g[:, None]
        return Estimate(F=found, g=g, path_variance=sounding.variance / powers)

    history = [sound(time_s) for time_s in times_s]
    estimates = [estimate(sounding) for sounding in history[2:]]

    def measured(position, measurement):
        time_s, used = times_s[2 + position] + AGE_S, estimates[position]
        believed, met = Network(used.F, used.g, powers, record.budget), channels(time_s)
        gains = solve(measurement.algorithm, believed, pass_messages=False).gains
        level_db, predicted_db = sinr_db(met, gains) + 0.1 * rng.normal(), sinr_db(believed, gains)
        amplitudes, noise = arrivals(met, gains)
        reception = replace(
            measurement.reception,
            sinr_db=level_db,
            ci95_db=(level_db - 0.2, level_db + 0.2),
            signal=float(abs(amplitudes[0]) ** 2),
            interference=float(np.sum(abs(amplitudes[1:]) ** 2)),
            noise=noise,
        )
        only_step = Step(
            gains=gains,
            predicted_sinr_db=predicted_db,
            measured_sinr_db=level_db,
            age_s=AGE_S,
            time_s=float(time_s),
        )
        return replace(
            measurement,
            gains=gains,
            sounding=position,
            position=position,
            predicted_sinr_db=predicted_db,
            reception=reception,
            steps=(only_step,),
        )

    offsets_hz = drift * index * ROUND_S + 2 * rng.normal(size=relays)
    return replace(
        record,
        air_time_s=ROUND_S,
        history=tuple(history),
        soundings=tuple(estimates[:-1]),
        recheck=estimates[-1],
        measurements=tuple(measured(*each) for each in enumerate(record.measurements)),
        calibration={
            f"relay{m + 1}": NodeCalibration(offset_hz=float(offset_hz), noise_dbfs=-60.0)
            for m, offset_hz in enumerate(offsets_hz)
        },
    )
