"""Feedback and robust algorithms in the loop, on simulated radios.

python -m benchmarks.adaptive feedback [ROUNDS]
python -m benchmarks.adaptive robust [ROUNDS]
"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import relaybeam
from testbed.runs.reader import open_run

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"


def shortfalls_db(folder: Path, rounds: int) -> np.ndarray:
    """Return how far the tutorial's class and `one-bit` stay under four co-phased equal relays.

    The shape is (rounds, 2 algorithms, 60 steps). Each round has other phases.
    """
    code = re.search(r"# climber\.py\n.*?(?=```)", TUTORIAL.read_text(), re.S)[0]
    (folder / "climber.py").write_text(code)
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((rounds, 4, 2)))
    np.savez(folder / "equal.npz", F=2 * turns[..., :1], g=2 * turns[..., 1])
    scenario = {
        "algorithms": [f"{folder}/climber.py:Climber", "one-bit"],
        "network": {"relays": 4, "sources": 1, "snr_db": 10, "total_power_dbw": 0},
        "sim": {"channels": str(folder / "equal.npz")},
        "loop": {"steps": 60},
    }
    run = relaybeam.run(scenario, out=folder / "run", rounds=rounds)
    # Each relay receives a power of 41 and sends 1/4, so |g a|² is 1/41.
    co_phased = 10 * (4 * 2) ** 2 / 41 / (4 / 41 + 1)
    return 10 * np.log10(co_phased) - run.step_measured_sinr_db


def feedback(folder: Path, rounds: int = 3) -> None:
    under_db = shortfalls_db(folder, rounds)
    for name, own in zip(("Climber", "one-bit"), under_db.swapaxes(0, 1), strict=True):
        print(f"{name}, dB under co-phased: first {own[:, 0].round(1)}, last {own[:, -1].round(2)}")


def robust(folder: Path, rounds: int = 120) -> None:
    names = ["robust-max-sinr", "max-sinr"]
    # Other radios add a phase to each relay's path, so the true channels could not judge gains.
    scenario = {
        "algorithms": names,
        "sim": {"radios": "ideal"},
        "loop": {"pilot_symbols": 16, "sounding_power_db": -20},
    }
    run = relaybeam.run(scenario, out=folder / "run", rounds=rounds)
    _print_mean("Measured, each on its own sounding", -np.diff(run.measured_sinr_db)[:, 0])
    # Two soundings differ by far more than the two methods do. Solving both on each stored
    # estimate, and judging the gains on the true channels, takes that out.
    gains_db, misfits_db, errors = [], [], []
    for record in open_run(folder / "run").rounds():
        truth, levels = record.truth.channels, (record.powers, record.budget, record.limits)
        true, own = relaybeam.Network(truth.F, truth.g, *levels), []
        for seen in record.soundings:
            known = relaybeam.Network(seen.F, seen.g, *levels, seen.path_variance)
            own.append([relaybeam.sinr_db(true, relaybeam.solve(n, known).gains) for n in names])
            paths = np.abs(true.g[:, None] * true.F) ** 2
            errors.append(seen.path_variance / paths)
        misfits_db += [
            abs(row.reception.sinr_db - relaybeam.sinr_db(true, row.gains))
            for row in record.measurements
            if row.reception
        ]
        if own:
            gains_db.append(-np.diff(np.array(own, dtype=float)).mean())
    _print_mean("The model, on the same soundings", np.array(gains_db))
    print(f"That model is a median {np.median(misfits_db):.2f} dB from the measured SINRs")
    print(f"Median error of a path: {10 * np.log10(np.median(errors)):.1f} dB")


def _print_mean(what: str, values_db: np.ndarray) -> None:
    valid = values_db[np.isfinite(values_db)]
    low, high = stats.ttest_1samp(valid, 0).confidence_interval()
    print(f"{what}: {valid.mean():+.2f} ± {(high - low) / 2:.2f} dB in {len(valid)} rounds")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"feedback": feedback, "robust": robust}[sys.argv[1]](
            Path(scratch), *map(int, sys.argv[2:])
        )
