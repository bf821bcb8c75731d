"""How many measurements survive each fault of a real room: the table in docs/receiver.md.

    python -m benchmarks.receiver FOLDER [--rounds N] [--seed S] [--rooms NAME ...] [--reasons]

Each room is one run in FOLDER. Runs that are already there are only analysed again.
"""

import argparse
import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

# As the command does, and before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.diagnoses import Keys, run_once
from benchmarks.forked import forked_children
from testbed.analysis.summary import analyse
from testbed.runs.records import Failure
from testbed.runs.store import open_run

CLOSE_DB = 1.5
ROOMS: dict[str, Keys] = {
    "still": {},
    "settling": {"sim.settling_deg": 30, "sim.settling_s": 0.0005},
    "idle-carrier": {"sim.idle_carrier_dbfs": -40},
    "chirps": {"sim.outside_rate": 0.02},
    "more-chirps": {"sim.outside_rate": 0.05},
    "lost-samples": {"sim.lost_samples_rate": 0.02},
    **{
        f"lost-{count}": {"sim.lost_samples_rate": 0.02, "sim.lost_samples": count}
        for count in (1, 256, 1024)
    },
    "dropped-bursts": {"sim.dropped_burst_rate": 0.03},
    "late-bursts": {"sim.late_burst_rate": 0.05},
    "wild-timestamps": {"sim.wild_timestamp_rate": 0.005},
    **{f"fading-{hz}": {"sim.fading_hz": hz} for hz in (1, 3)},
    **{f"doppler-{hz}": {"sim.doppler_hz": hz} for hz in (1, 3, 10)},
}


@dataclass(frozen=True)
class Survival:
    """What became of one run's measurements."""

    measurements: int
    errors_db: list[float]  # |measured − ideal| of the valid ones
    faults: list[Failure]  # of the parts that were repeated, and of the measurements that failed
    causes: list[str]

    @property
    def valid_share(self) -> float:
        return len(self.errors_db) / self.measurements

    @property
    def close_share(self) -> float:
        return float(np.mean(np.less_equal(self.errors_db, CLOSE_DB)))


def survival(folder: Path, keys: Keys, rounds: int, seed: int) -> Survival:
    """Run the diagnoses' network with these keys, unless `folder` already holds that run."""
    if not folder.exists():
        run_once(folder, keys | {"rounds": rounds}, seed)
    run = open_run(folder)
    rows, summary = analyse(run)
    errors_db = [
        abs(row.measured_sinr_db - row.ideal_sinr_db)
        for row in rows
        if row.measured_sinr_db is not None and row.ideal_sinr_db is not None
    ]
    faults = []
    for record in run.rounds():
        faults += [repeat.failure for repeat in record.repeats]
        faults += [each.failure for each in record.measurements if each.failure]
    return Survival(len(rows), errors_db, faults, [each.cause for each in summary.diagnoses])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rounds", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rooms", nargs="+", choices=ROOMS, default=list(ROOMS))
    parser.add_argument("--reasons", action="store_true", help="print the reason for each fault")
    given = parser.parse_args()
    print("| Room | Valid | Within 1.5 dB | Median | Worst | Faults found | Named |")
    print("|---" * 7 + "|")
    for name in given.rooms:
        with forked_children():
            found = survival(
                given.folder / f"{name}-{given.seed}", ROOMS[name], given.rounds, given.seed
            )
        kinds = Counter(fault.kind for fault in found.faults).most_common()
        errors_db = found.errors_db or [np.nan]
        cells = [name, f"{len(found.errors_db)} of {found.measurements}"]
        cells += [
            f"{found.close_share:.0%}",
            f"{np.median(errors_db):.2f}",
            f"{max(errors_db):.1f}",
        ]
        cells += [", ".join(f"{count} {kind}" for kind, count in kinds), ", ".join(found.causes)]
        print(f"| {' | '.join(cells)} |", flush=True)
        if given.reasons:
            for reason, count in Counter(fault.reason for fault in found.faults).most_common():
                print(f"    {count} × {reason}")


if __name__ == "__main__":
    main()
