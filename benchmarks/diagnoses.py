"""Cause injected against cause named: the table in docs/diagnoses.md.

    python -m benchmarks.diagnoses FOLDER [--seeds FIRST COUNT] [--kinds KIND ...] [--each]

Each seed draws a fault's shape, size and place, and makes a short run with it in FOLDER. Runs that
are already there are only analysed again, so a change to the diagnoses is checked in seconds.
"""

import argparse
import math
import os
import random
import shutil
import statistics
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

# As the command does, and before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import relaybeam
from benchmarks.forked import forked_children
from testbed.analysis.summary import analyse
from testbed.runs.store import open_run

Keys = dict[str, Any]
RELAYS = ("relay1", "relay2", "relay3", "relay4")
BASE = {"rounds": 4, "algorithms": ["smmsec-g", "max-sinr"], "network.relays": len(RELAYS)}
BASE["network.sources"] = 2


def somewhere(draw: random.Random, nodes: tuple[str, ...] = RELAYS, **keys: Any) -> Keys:
    """The keys for every radio, or for one."""
    table = draw.choice(["sim", f"sim.nodes.{draw.choice(nodes)}"])
    return {f"{table}.{key}": value for key, value in keys.items()}


def between(draw: random.Random, low: float, high: float) -> float:
    """Uniform on a logarithmic scale."""
    return math.exp(draw.uniform(math.log(low), math.log(high)))


def motion(draw: random.Random) -> Keys:
    kind = draw.choice(["doppler_hz", "fading_hz"])
    return {f"sim.{kind}": between(draw, 1.5, 12), "loop.predict": draw.random() < 0.7}


def oscillator(draw: random.Random) -> Keys:
    keys = somewhere(draw, wander_deg=between(draw, 14, 35))
    return keys | {"sim.drift_hz_per_s": draw.choice([0, 10]), "network.inr_db": 15}


def multipath(draw: random.Random) -> Keys:
    return {"sim.delay_spread_s": between(draw, 2e-7, 1e-6)}


def compression(draw: random.Random) -> Keys:
    return somewhere(
        draw,
        (*RELAYS, "source1"),
        compression_dbfs=draw.uniform(-20, -14),
        compression_smoothness=draw.choice([1, 2, 4]),
        compression_phase_deg=draw.choice([-20, 0, 10]),
    )


def iq_image(draw: random.Random) -> Keys:
    keys = somewhere(draw, (*RELAYS, "destination"), iq_image_db=draw.uniform(-24, -14))
    return keys | {"network.snr_db": 20, "network.total_power_dbw": 10}


def settling(draw: random.Random) -> Keys:
    return somewhere(
        draw,
        (*RELAYS, "source1"),
        settling_deg=draw.choice([-1, 1]) * between(draw, 30, 90),
        settling_db=draw.choice([0, -3]),
        settling_s=between(draw, 2e-4, 1e-3),
        settling_ring_hz=draw.choice([0, 0, 1500]),
    )


def idle_carrier(draw: random.Random) -> Keys:
    return somewhere(draw, idle_carrier_dbfs=draw.uniform(-28, -16))


def outside(draw: random.Random) -> Keys:
    return {
        "sim.outside_rate": between(draw, 0.02, 0.1),
        "sim.outside_db": draw.uniform(10, 30),
        "sim.outside_kind": draw.choice(["chirp", "noise", "tone"]),
        "sim.outside_slot_s": draw.choice([0.0005, 0.002]),
    }


def slow_host(draw: random.Random) -> Keys:
    stalls = {"stall_rate": between(draw, 0.05, 0.2), "stall_s": between(draw, 0.02, 0.05)}
    return draw.choice([somewhere(draw, **stalls)] * 2 + [{"sim.lost_samples_rate": 0.03}])


def estimation(draw: random.Random) -> Keys:
    symbols = draw.choice([16, 32, 64])
    level_db = draw.uniform(-20, -12) - 10 * math.log10(symbols / 16)
    return {"loop.pilot_symbols": symbols, "loop.sounding_power_db": level_db}


def clean(draw: random.Random) -> Keys:
    return {
        "sim.radios": draw.choice(["ideal", "tcxo", "tcxo", "tcxo"]),
        "network.sources": draw.choice([1, 2, 3]),
        "network.snr_db": draw.uniform(5, 15),
    }


FAULTS: dict[str, Callable[[random.Random], Keys]] = {
    "motion": motion,
    "oscillator": oscillator,
    "multipath": multipath,
    "compression": compression,
    "iq-image": iq_image,
    "settling": settling,
    "idle-carrier": idle_carrier,
    "outside-interference": outside,
    "slow-host": slow_host,
    "estimation": estimation,
}
KINDS = (*FAULTS, "pair", "clean")


def injected(kind: str, seed: int) -> tuple[list[str], Keys]:
    """The causes in one run, and its scenario's keys by their full names."""
    draw = random.Random(f"{kind} {seed}")
    # A lab measures its sources' powers, and loopback states them.
    keys: Keys = {"network.source_powers": "measured" if seed % 2 else "stated"}
    if kind == "clean":
        return [], keys | clean(draw)
    causes = draw.sample(list(FAULTS), 2) if kind == "pair" else [kind]
    for cause in causes:
        keys |= FAULTS[cause](draw)
    return causes, keys


def run_once(folder: Path, keys: Keys, seed: int) -> None:
    scenario: Keys = {}
    for key, value in (BASE | keys).items():
        *tables, name = key.split(".")
        place = scenario
        for table in tables:
            place = place.setdefault(table, {})
        place[name] = value
    try:
        relaybeam.run(scenario, out=folder, seed=seed)
    except relaybeam.RunError as error:
        print(f"{folder.name}: {error}")
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def judge(folder: Path) -> tuple[float, dict[str, str | None]]:
    """The worst algorithm's median |measured − ideal|, a failure being infinite, and the causes."""
    rows, summary = analyse(open_run(folder))
    errors: dict[str, list[float]] = {}
    for row in rows:
        measured, ideal = row.measured_sinr_db, row.ideal_sinr_db
        error = math.inf if measured is None or ideal is None else abs(measured - ideal)
        errors.setdefault(row.algorithm, []).append(error)
    cost_db = max(map(statistics.median, errors.values()), default=math.inf)
    return cost_db, {each.cause: each.node for each in summary.diagnoses}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 20))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--each", action="store_true", help="print a line for each run")
    given = parser.parse_args()
    lines = []
    for kind in given.kinds:
        counts: Counter[str] = Counter()
        others: Counter[str] = Counter()
        for seed in range(given.seeds[0], sum(given.seeds)):
            causes, keys = injected(kind, seed)
            if not (folder := given.folder / f"{kind}-{seed}").exists():
                with forked_children():
                    run_once(folder, keys, seed)
            cost_db, named = judge(folder)
            found = set(causes) <= named.keys() if causes else not named
            counts.update(right=found, costly=cost_db >= 1, both=found and cost_db >= 1)
            others.update(named.keys() - set(causes))
            nodes = {key.split(".")[2] for key in keys if key.startswith("sim.nodes.")}
            if nodes and found and len(causes) == 1:
                counts.update(placed=1, node=named[kind] in nodes)
            if given.each:
                shown = {k: round(v, 7) if isinstance(v, float) else v for k, v in keys.items()}
                print(
                    f"{folder.name} {'right' if found else 'WRONG'} {cost_db:.1f} dB", named, shown
                )
        cells = [kind, f"{counts['right']} of {given.seeds[1]}"]
        cells += [f"{counts['both']} of {counts['costly']}"]
        cells += [f"{counts['node']} of {counts['placed']}" if counts["placed"] else ""]
        cells += [", ".join(f"{cause} {count}" for cause, count in others.most_common())]
        lines.append(f"| {' | '.join(cells)} |")
    print(
        "| Injected | Right | Where it cost 1 dB | Node named | Also named |\n" + "|---" * 5 + "|"
    )
    print("\n".join(lines))


if __name__ == "__main__":
    main()
