"""The paper's network as a lab, through SoapySDR on the wall clock, beside the first release.

The air and the agents are started as in a rehearsal, and the controller is a plain `relaybeam run`.
This process holds the truth, so it can set each measurement against the channel that it met.
"""

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

import relaybeam
from benchmarks.results import Row
from nodes.keys import make_keys
from nodes.priority import real_time_priority
from sim_backend.soapy.build import device_args
from testbed.experiment.air import Simulation, scenario_channels, start_air
from testbed.experiment.loopback import soapy_environment
from testbed.runs.records import Round
from testbed.runs.store import open_run
from testbed.scenario.load import load_scenario
from testbed.scenario.plan import plan_rounds, stated_powers
from tests.first_release import unpack_first_release
from tests.lab import Desk, free_address, write_lab

_ROUNDS = 20
_ROLES = {
    **{f"source{k}": "source" for k in (1, 2, 3)},
    **{f"relay{m}": "relay" for m in (1, 2, 3, 4, 5)},
    "destination": "destination",
}
_SPIN = "import time\nend = time.time() + 900\nwhile time.time() < end: pass"
# The first release stores no ages. This runs its controller, and notes when each job's middle was.
_TIMED_RELEASE = """
import json, relaybeam
from nodes import messages as m
from testbed.control.bench import Bench
run, ages_s, sounded = Bench.run, [], [0]
def timed(bench, *stages, until=None):
    order = stages[-1].get(bench.destination)
    if isinstance(order, m.Sound):
        sounded[0] = order.start + order.count / 2
    elif isinstance(order, m.Measure):
        ages_s.append((order.start + order.count / 2 - sounded[0]) / bench.rate_hz)
    return run(bench, *stages, until=until)
Bench.run = timed
relaybeam.run("lab.toml", out="run")
print(json.dumps(ages_s))
"""


class _Figures(NamedTuple):
    per_s: float  # valid measurements
    age_s: float
    valid: float
    repeats: int
    gap_db: float | None  # the worst algorithm's median |measured − ideal|


def measure() -> list[Row]:
    return [*quiet(), *busy()]


def quiet() -> list[Row]:
    ours, released = _lab(), _lab(release=True)
    work = "A lab on the wall clock at `doppler_hz = 1`"
    return [
        Row(f"{work}: {name}", figure, target, met)
        for name, figure, target, met in [
            ("median gap", f"{ours.gap_db:.2f} dB", "0.5 dB", (ours.gap_db or 0) <= 0.5),
            (
                "median age",
                f"{ours.age_s:.4f} s, against {released.age_s:.3f} s in the first release",
                "0.035 s",
                ours.age_s <= 0.035,
            ),
            (
                "valid measurements a second",
                f"{ours.per_s:.1f} ({ours.valid:.0%} valid, {ours.repeats} repeats), against "
                f"{released.per_s:.1f} ({released.valid:.0%}) in the first release",
                "",
                True,
            ),
        ]
    ]


def busy() -> list[Row]:
    found = _lab(hogs=6)
    figure = (
        f"{found.valid:.0%} valid, with {found.repeats} repeats, a median age of "
        f"{found.age_s:.3f} s and a median gap of {found.gap_db:.2f} dB"
    )
    return [Row("The same lab beside six busy processes", figure, "95% valid", found.valid >= 0.95)]


def _lab(*, release: bool = False, hogs: int = 0) -> _Figures:
    with ExitStack() as stack:
        folder, address = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_address()
        keys = {"rounds": _ROUNDS, "radio__carrier_hz": 915e6, "control__address": address}
        write_lab(folder, _ROLES, **keys, sim__clock="wall", sim__doppler_hz=1)
        scenario = load_scenario(folder / "lab.toml")
        env = soapy_environment()
        with real_time_priority():
            air = stack.enter_context(start_air(scenario))
        simulation = Simulation(scenario, air, scenario_channels(scenario), None)
        simulation.starting(next(plan_rounds(scenario)))
        args = {name: device_args("uhd", air.path, name) for name in _ROLES}
        write_lab(folder, _ROLES, args=args, **keys)
        make_keys(folder / "keys", _ROLES)
        if release:
            env["PYTHONPATH"] = str(unpack_first_release(folder / "release"))
            lab = folder / "lab.toml"
            lab.write_text(lab.read_text().replace('host = ""', ""))
        for _ in range(hogs):
            stack.callback((hog := subprocess.Popen([sys.executable, "-c", _SPIN])).wait)
            stack.callback(hog.kill)
        desk = stack.enter_context(closing(Desk(folder)))
        limits = "--band-hz", 902e6, 928e6, "--max-tx-gain-db", 0
        for name in _ROLES:
            desk.start(name, "node", "--name", name, "--controller", address, *limits, env=env)
        if release:
            command = [shutil.which("env"), f"PYTHONPATH={env['PYTHONPATH']}", sys.executable]
            printed = subprocess.check_output(
                [*command, "-c", _TIMED_RELEASE], cwd=folder, timeout=900
            )
            ages_s = json.loads(printed)
        else:
            desk.start("controller", "run", "lab.toml", "--out", "run").ends(0)
        rounds = list(open_run(folder / "run").rounds())
        rows = [row for record in rounds for row in record.measurements]
        valid = statistics.mean(row.reception is not None for row in rows)
        round_s = (rounds[-1].time_unix_s - rounds[0].time_unix_s) / (len(rounds) - 1)
        gaps_db = [_gaps_db(record, simulation, stated_powers(scenario)) for record in rounds]
        return _Figures(
            per_s=valid * len(scenario.algorithms) / round_s,
            age_s=statistics.median(ages_s if release else filter(None, (r.age_s for r in rows))),
            valid=valid,
            repeats=sum(len(record.repeats) for record in rounds),
            gap_db=None if release else float(np.median(gaps_db, axis=0).max()),
        )


def _gaps_db(record: Round, simulation: Simulation, stated: np.ndarray) -> list[float]:
    """Each row's |measured − ideal|, with the sources' powers taken as the lab measured them."""
    gaps_db = []
    for row in record.measurements:
        if row.reception is None or not row.steps:
            gaps_db.append(np.inf)
            continue
        met = simulation.channels_at(row.steps[-1])
        F = met.F * np.sqrt(stated / record.powers)
        network = relaybeam.Network(F, met.g, record.powers, record.budget)
        ideal_db = relaybeam.sinr_db(network, relaybeam.solve(row.algorithm, network).gains)
        gaps_db.append(abs(row.reception.sinr_db - ideal_db))
    return gaps_db
