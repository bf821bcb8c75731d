"""The cost of a burst, a round and a whole run, on loopback."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import relaybeam
from benchmarks.results import Row, side_by_side
from nodes import messages as m
from nodes.limits import Limits
from nodes.radio import RadioInfo, RadioSettings, Samples
from nodes.roles import Operator, Task
from testbed.runs.store import open_run
from tests.lab import Desk

_COMMAND = (sys.executable, "-P", "-m", "relaybeam")
# 10,000 measurements, on a network that is small enough for them to take minutes.
_LONG_RUN = "rounds = 400\n[network]\nrelays = 2\nsources = 1\n[loop]\nsteps = 5\n"


def measure() -> list[Row]:
    return [_relay_burst(), *_rounds(), _help(), *_default_run(), *_long_run()]


class _InstantRadio:
    """Takes no time, so that only the agent's own work is timed."""

    def __init__(self, settings: RadioSettings) -> None:
        self.info = RadioInfo(driver="", hardware="", settings=settings, rx_gain_range_db=(0, 0))
        rails = np.random.default_rng(0).normal(scale=0.1, size=20_000)
        self._samples = rails.astype(np.float32).view(np.complex64)

    def now(self) -> int:
        return 0

    def receive(self, start: int, count: int) -> Samples:
        return self._samples[:count]

    def begin(self, *_: object) -> None:
        pass

    transmit = finish = close = begin


def _relay_burst() -> Row:
    operator = Operator(_InstantRadio, Limits((902e6, 928e6), 0))
    settings = RadioSettings(role="relay", carrier_hz=915e6, sample_rate_hz=1e6)
    operator.perform(Task(m.Configure(settings)))
    count, delays = 4224, iter(np.random.default_rng(0).uniform(20_000, 20_001, 100_000).tolist())

    def forward() -> None:
        # A new delay each time, so that the filter is designed anew, as it is once in a round.
        order = m.Forward(1000, count, next(delays), 0.35, (0.01, 0), (0, 0))
        if not isinstance(
            result := operator.perform(Task(order, 0.5j, leased=lambda: True)), m.Sent
        ):
            raise RuntimeError(result)

    (taken_s,) = side_by_side(forward)
    share = taken_s / (count / 1e6)
    figure = f"{share:.3f} of the burst ({1e3 * taken_s:.2f} ms of {count / 1e3:.1f})"
    return Row("A relay's processing of one burst at 1 MS/s", figure, "at most 0.1", share <= 0.1)


def _round_times_s(folder: Path) -> tuple[float, float]:
    """The mean time from one commit to the next, and the mean simulated time of a round."""
    times = [(record.time_unix_s, record.air_time_s) for record in open_run(folder).rounds()]
    wall_s = (times[-1][0] - times[0][0]) / (len(times) - 1)
    return wall_s, statistics.mean(air_s for _, air_s in times[1:])


def _run_s(rounds: int, **scenario: Any) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        relaybeam.run(scenario, out=folder, rounds=rounds)
        return _round_times_s(Path(folder))


def _rounds() -> list[Row]:
    wall_s, air_s = _run_s(50)
    small_s, large_s = (
        _run_s(rounds, algorithms=["consensus"], network={"relays": relays})[0]
        for relays, rounds in ((5, 100), (50, 20))
    )
    return [
        Row(
            "A loopback round, paper's network, `tcxo`",
            f"{air_s / wall_s:.2f}× real time ({wall_s:.2f} s for {air_s:.2f} simulated)",
            "faster than real time",
            wall_s < air_s,
        ),
        Row(
            "A loopback round, `consensus`, M = 50, beside M = 5",
            f"{large_s / small_s:.1f}× the time ({large_s:.2f} s against {small_s:.2f})",
            "at most 15×",
            large_s <= 15 * small_s,
        ),
    ]


class _Cost(NamedTuple):
    wall_s: float
    peak_mib: float  # of the command itself
    agent_mib: float  # of its largest agent


def _cost(folder: str, *arguments: str) -> _Cost:
    start_s, peaks_kib = time.perf_counter(), {}
    quiet = subprocess.DEVNULL
    with subprocess.Popen([*_COMMAND, *arguments], cwd=folder, stdout=quiet, stderr=quiet) as run:
        while time.perf_counter() < start_s + 3600:
            try:
                run.wait(0.25)
                break
            except subprocess.TimeoutExpired:
                peaks_kib |= _peaks_kib(run.pid)
        run.kill()
    if run.returncode:
        raise RuntimeError(f"relaybeam {' '.join(arguments)} gave status {run.returncode}")
    own_kib = peaks_kib.pop(run.pid, 0)
    wall_s = time.perf_counter() - start_s
    return _Cost(wall_s, own_kib / 1024, max(peaks_kib.values(), default=0) / 1024)


def _peaks_kib(parent: int) -> dict[int, int]:
    """Peak resident memory of a process and of its agents, from Linux's /proc."""
    peaks = {}
    for pid in map(int, filter(str.isdigit, (entry.name for entry in os.scandir("/proc")))):
        try:
            lines = Path(f"/proc/{pid}/status").read_text().splitlines()
            status = dict(line.split(":", 1) for line in lines)
            is_child = int(status["PPid"]) == parent
            if pid == parent or (
                is_child and b"--name" in Path(f"/proc/{pid}/cmdline").read_bytes()
            ):
                peaks[pid] = int(status["VmHWM"].split()[0])
        except (OSError, KeyError):
            continue  # it has just ended
    return peaks


def _help() -> Row:
    command = [*_COMMAND, "--help"]
    (taken_s,) = side_by_side(lambda: subprocess.run(command, check=True, capture_output=True))
    return Row("`relaybeam --help`", f"{taken_s:.2f} s", "0.3 s", taken_s <= 0.3)


def _default_run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        costs = [_cost(folder, "run") for _ in range(3)]
    wall_s = statistics.median(cost.wall_s for cost in costs)
    agent_mib = max(cost.agent_mib for cost in costs)
    return [
        Row("`relaybeam run`, report included", f"{wall_s:.1f} s", "15 s", wall_s <= 15),
        Row("The largest agent's peak memory", f"{agent_mib:.0f} MiB", "60 MiB", agent_mib < 60),
    ]


def _long_run() -> list[Row]:
    """Compare a long run's last tenth with its second, by which every cache has filled."""
    samples = []
    with tempfile.TemporaryDirectory() as folder, closing(Desk(Path(folder))) as desk:
        Path(folder, "long.toml").write_text(_LONG_RUN)
        run, deadline_s = desk.start("long", "run", "long.toml", "--out", "run"), time.time() + 3600
        for rounds in (40, 80, 355, 395):
            while desk.rounds_done() < rounds and run.running and time.time() < deadline_s:
                time.sleep(0.5)
            processes = {"controller": run.pid, **run.children()}
            usage = {name: _usage(pid) for name, pid in processes.items()}
            samples.append((desk.rounds_done(), usage))
        run.ends(0)

    def round_ms(first: int) -> float:
        (start, before), (end, after) = samples[first : first + 2]
        return 1e3 * sum(after[name][1] - before[name][1] for name in after) / (end - start)

    early, late = samples[1][1], samples[3][1]
    growth_mib = {name: late[name][0] - early[name][0] for name in late}
    most = max(growth_mib, key=growth_mib.get)
    work = "10,000 measurements (two relays, one source), last tenth against second"
    return [
        Row(
            f"{work}: processor time for a round",
            f"{round_ms(2) / round_ms(0):.2f}× ({round_ms(2):.0f} ms against {round_ms(0):.0f})",
            "the same, within 10%",
            round_ms(2) <= 1.1 * round_ms(0),
        ),
        Row(
            f"{work}: memory",
            f"{growth_mib[most]:+.1f} MiB at most ({most}); the controller has "
            f"{late['controller'][0]:.0f} MiB",
            "within 5 MiB",
            growth_mib[most] <= 5,
        ),
    ]


def _usage(pid: int) -> tuple[float, float]:
    """A process's resident memory in MiB, and its processor time in seconds."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks = int(fields[11]) + int(fields[12])
    return int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 2**20, ticks / os.sysconf("SC_CLK_TCK")
