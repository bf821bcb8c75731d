"""A long run in a simulated lab, whose relays are killed and restarted at random.

    python -m benchmarks.soak [ROUNDS]

It exits with 1 if a round is lost, failed or wrong, or if a process's memory grows.
"""

import random
import re
import statistics
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

from tests.lab import TOLERANCE_DB, Lab, Process

_MEAN_GAP_S = 4.0
_MEAN_DOWNTIME_S = 2.0
_LIMIT_S = 7200.0
_FLAT_MIB = 5.0
_RELAYS = ("relay1", "relay2", "relay3")
_WATCHED = ("controller", "source1", "destination")


def main(rounds: int = 2000) -> int:
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Lab(Path(folder), sources=2, relays=len(_RELAYS), rounds=rounds)) as lab,
    ):
        start_s = time.monotonic()
        kills, memory = _soak(lab, rounds)
        run = lab.stored()
        records = list(run.rounds())
        errors_db = [abs(error) for error in map(lab.error_db, records) if error is not None]
        events = Counter(event.kind for event in run.events)
        sizes = Counter(len(record.available) for record in records)
        print(f"2 sources, 3 relays, max-sinr, tcxo: {time.monotonic() - start_s:.0f} s")
        print(f"{run.status}: {len(records)} of {rounds} rounds, {len(errors_db)} measured")
        print(f"{kills} kills; events: {dict(events)}")
        print(f"rounds by the number of relays present: {dict(sorted(sizes.items()))}")
        print(
            f"|measured - model|: median {statistics.median(errors_db):.2f} dB, "
            f"largest {max(errors_db):.2f} dB"
        )
        marks = [round(rounds * share) for share in (0.1, 0.25, 0.5, 0.75, 0.95)]
        print(f"resident MiB at rounds {marks}")
        growth_mib = []
        for name, samples in memory.items():
            at = [min(samples, key=lambda s: abs(s[0] - mark))[1] for mark in marks]
            growth_mib.append(max(at) - at[0])
            print(f"  {name:12}", *(f"{mib:6.1f}" for mib in at))
    met = (
        run.status == "complete"
        and run.indices == tuple(range(rounds))
        and len(errors_db) == rounds
        and max(errors_db) < TOLERANCE_DB
        and max(growth_mib) < _FLAT_MIB
    )
    print("met" if met else "NOT MET")
    return 0 if met else 1


def _soak(lab: Lab, rounds: int) -> tuple[int, dict[str, list[tuple[int, float]]]]:
    """The number of kills, and (rounds done, MiB) over time for processes that live throughout."""
    chance = random.Random(1)
    lab.all_agents()
    controller = lab.controller()
    watched = {name: lab.agents.get(name, controller) for name in _WATCHED}
    memory: dict[str, list[tuple[int, float]]] = {name: [] for name in watched}
    lab.more_rounds(controller, 1)
    kills, restart_s = 0, {}
    kill_s = look_s = start_s = time.monotonic()
    while controller.running and (now_s := time.monotonic()) < start_s + _LIMIT_S:
        if now_s > kill_s:
            kill_s = now_s + chance.expovariate(1 / _MEAN_GAP_S)
            if (name := chance.choice(_RELAYS)) not in restart_s:
                lab.agents[name].kill()
                restart_s[name] = now_s + chance.expovariate(1 / _MEAN_DOWNTIME_S)
                kills += 1
        for name in [name for name, due_s in restart_s.items() if now_s > due_s]:
            lab.agent(name)
            del restart_s[name]
        # After the last round the controller loads its plotting library, which is no leak.
        if now_s > look_s:
            look_s = now_s + 2
            resident = {name: _resident_mib(process) for name, process in watched.items()}
            if (done := lab.rounds_done()) < rounds:
                for name, mib in resident.items():
                    memory[name].append((done, mib))
        time.sleep(0.05)
    return kills, memory


def _resident_mib(process: Process) -> float:
    found = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0.0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
