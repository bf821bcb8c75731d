"""The speed of the algorithms and the studies."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.references import PlainLoop, cvxpy_max_sinr, cvxpy_mmse
from benchmarks.results import Row, side_by_side
from sim_backend.propagation import Propagation, draw_channels
from testbed.beamforming.algorithms import solve
from testbed.beamforming.model import Network, from_db, sinr, source_powers
from tests.first_release import unpack_first_release

# This runs a command in a process of its own, and reads its peak memory from /proc, since ru_maxrss
# would start at the parent's size.
_MEMORY_PROBE = """
import atexit, pathlib, re, sys
from testbed.cli.main import main
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]))
main()
"""


def measure() -> list[Row]:
    return [
        _against_loop("exhaustive", relays=14, draws=2, target=50),
        _against_loop("smmsec-g", relays=64, draws=8, target=30),
        *(_against_cvxpy(name, relays) for name in ("consensus", "max-sinr") for relays in (5, 64)),
        _bound_growth(),
        _study("snr"),
        _study("relays"),
        _study_rate(),
        _study_memory(),
    ]


def _networks(relays: int, draws: int) -> list[Network]:
    """The paper's channel at SNR and INR 10 dB."""
    return [
        Network(
            *draw_channels(Propagation(), relays, 3, 1, draw), source_powers(10, 10, 3), from_db(1)
        )
        for draw in range(draws)
    ]


def _direct(name: str, networks: list[Network]) -> list[np.ndarray]:
    """Without message passing, of which the loop and CVXPY do none either."""
    return [solve(name, network, pass_messages=False).gains for network in networks]


def _against_loop(name: str, relays: int, draws: int, target: int) -> Row:
    networks = _networks(relays, draws)

    def plain() -> list[np.ndarray]:
        return [
            loop.gains(loop.exhaustive() if name == "exhaustive" else loop.greedy(name))
            for loop in map(PlainLoop, networks)
        ]

    same = np.allclose(_direct(name, networks), plain(), rtol=1e-6, atol=0)
    times_s = side_by_side(partial(_direct, name, networks), plain, turns=3)
    return _race(f"`{name}`, M = {relays}, beside a `brentq` loop", times_s, draws, same, target)


def _against_cvxpy(name: str, relays: int) -> Row:
    networks = _networks(relays, 8)
    reference = cvxpy_mmse if name == "consensus" else cvxpy_max_sinr
    same = all(
        np.isclose(sinr(network, gains), sinr(network, reference(network)), rtol=1e-3)
        for network, gains in zip(networks, _direct(name, networks), strict=True)
    )
    times_s = side_by_side(partial(_direct, name, networks), lambda: list(map(reference, networks)))
    what = "MMSE weights" if name == "consensus" else f"`{name}`"
    return _race(f"{what}, M = {relays}, beside CVXPY", times_s, len(networks), same, 20)


def _race(work: str, times_s: list[float], draws: int, same: bool, target: int) -> Row:
    ours_ms, theirs_ms = (1e3 * time_s / draws for time_s in times_s)
    ratio = theirs_ms / ours_ms
    answers = "same answers" if same else "DIFFERENT answers"
    figure = f"{ratio:.0f}× faster ({ours_ms:.2g} ms against {theirs_ms:.1f} ms), {answers}"
    return Row(work, figure, f"{target}× faster", bool(same and ratio >= target))


def _bound_growth() -> Row:
    small_s, large_s = side_by_side(
        *(partial(_direct, "max-sinr", _networks(relays, 1)) for relays in (100, 1000))
    )
    ratio = large_s / small_s
    figure = f"{ratio:.1f}× the time ({1e3 * large_s:.2g} ms against {1e3 * small_s:.2g} ms)"
    return Row("`max-sinr`, M = 1000, beside M = 100", figure, "at most 12×", ratio <= 12)


def _run_study(
    kind: str, draws: int, *flags: str, source: Path | None = None
) -> tuple[float, float]:
    """Return the command's time in seconds, and its main process's peak memory in MiB.

    `source` is a folder with another release to run.
    """
    command = [sys.executable, "-P", "-c", _MEMORY_PROBE, "study", kind, f"--draws={draws}", *flags]
    env = {**os.environ, "PYTHONPATH": str(source)} if source else None
    with tempfile.TemporaryDirectory() as folder:
        start_s = time.perf_counter()
        done = subprocess.run(
            command, cwd=folder, env=env, check=True, capture_output=True, timeout=600
        )
        return time.perf_counter() - start_s, int(done.stdout.split()[-1]) / 1024


def _study(kind: str) -> Row:
    taken_s, _ = _run_study(kind, 1000)
    return Row(f"`study {kind}`, 1000 draws, with plots", f"{taken_s:.1f} s", "10 s", taken_s <= 10)


def _study_rate() -> Row:
    """Time the same whole command in this release and in the first, each on all cores."""
    draws = 30_000
    with tempfile.TemporaryDirectory() as folder:
        released = unpack_first_release(Path(folder))
        ours, theirs = (draws / _run_study("snr", draws, source=s)[0] for s in (None, released))
    work = "`study snr`, 30,000 draws, with plots, beside the first release"
    figure = f"{ours / theirs:.1f}× ({ours:.0f} draws/s against {theirs:.0f})"
    return Row(work, figure, "8× faster", ours >= 8 * theirs)


def _study_memory() -> Row:
    short, long = (_run_study("snr", draws, "--workers=1")[1] for draws in (2000, 100_000))
    work = "`study snr`, peak memory of 100,000 draws beside 2000"
    return Row(work, f"{long / short:.2f}× ({long:.0f} MiB)", "within 10%", long <= 1.1 * short)
