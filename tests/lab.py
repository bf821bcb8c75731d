"""A lab of real processes on simulated air, whose agents a test starts, kills and freezes."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from nodes.errors import InputError
from nodes.keys import make_keys
from nodes.radio import RadioFault
from nodes.soapy.binding import load_binding
from sim_backend.soapy.build import device_args
from testbed.experiment.air import air_links, start_air
from testbed.runs.records import Channels
from testbed.runs.store import open_run
from testbed.scenario.load import load_scenario
from testbed.scenario.plan import plan_rounds

# Every relay matters here: a row that was measured without one of them is several dB off.
F = np.array([[2.1 + 0.4j, 1.0 - 1.2j], [-0.6 + 1.9j, 1.5 + 0.7j], [1.3 - 1.5j, -0.4 + 1.6j]])
G = np.array([1.8 - 0.9j, 0.5 + 2.0j, -1.6 - 1.1j])
POWER, BUDGET = 10.0, 10**0.1
# Five standard deviations of one measurement on tcxo radios.
TOLERANCE_DB = 0.75


def wait_until(condition, what, timeout_s=120):
    """The condition's first true value."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"waited {timeout_s} s in vain for {what}"
        time.sleep(0.05)
    return value


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def best_sinr_db(relays, sources):
    """The highest SINR on the true channel, in closed form: P h₁ᴴ (interference + noise)⁻¹ h₁."""
    f, g = F[list(relays), :sources], G[list(relays)]
    paths = g[:, None] * f
    received = POWER * (np.abs(f) ** 2).sum(axis=1) + 1
    rest = POWER * paths[:, 1:] @ paths[:, 1:].conj().T + np.diag(abs(g) ** 2 + received / BUDGET)
    return 10 * np.log10(POWER * np.vdot(paths[:, 0], np.linalg.solve(rest, paths[:, 0])).real)


def mmse_sinr_db(relays, sources):
    """The SINR of equation 11 on the true channel, with each P_k as a lab measures it."""
    f, g = F[list(relays), :sources] * POWER**0.5, G[list(relays)]
    received = (np.abs(f) ** 2).sum(axis=1) + 1
    pull = np.abs(g * f[:, 0]) * np.sqrt(np.mean(np.abs(f[:, 0]) ** 2) / received)

    def excess(multiplier):
        return np.sum((pull / (multiplier + abs(g) ** 2)) ** 2) - BUDGET

    multiplier = brentq(excess, 0, 1e6) if excess(0) > 0 else 0
    gains = (
        pull / (multiplier + abs(g) ** 2) / np.sqrt(received) / np.exp(1j * np.angle(g * f[:, 0]))
    )
    arriving = np.abs((g * gains) @ f) ** 2
    return 10 * np.log10(arriving[0] / (arriving[1:].sum() + np.sum(abs(g * gains) ** 2) + 1))


def write_lab(folder, roles, *, hosts=None, args=None, **settings):
    """Write lab.toml. `settings` are keys of the scenario, with `__` for the dot."""
    lines = [f"{key.replace('__', '.')} = {json.dumps(value)}" for key, value in settings.items()]
    for name, role in roles.items():
        node = {"name": name, "role": role, "args": (args or {}).get(name, "driver=uhd")}
        node["host"] = (hosts or {}).get(name, "")
        lines += ["[[nodes]]", *(f"{key} = {json.dumps(value)}" for key, value in node.items())]
    (folder / "lab.toml").write_text("\n".join(lines))


def require_soapy(require):
    """Skip unless the simulator's SoapySDR driver can be built."""
    try:
        load_binding()
    except RadioFault as fault:
        require(False, str(fault))
    require(shutil.which("c++"), "the driver module needs a C++ compiler")


class Process:
    """One `relaybeam` command in the background. `prefix` runs it through another program."""

    def __init__(self, folder, log, *arguments, prefix=(), env=None):
        self._log = folder / f"{log}.log"
        with self._log.open("w") as output:
            self._popen = subprocess.Popen(
                [*prefix, sys.executable, "-P", "-m", "relaybeam", *map(str, arguments)],
                cwd=folder,
                env={**os.environ, **(env or {})},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
            )
        self.pid = self._popen.pid

    @property
    def output(self):
        return self._log.read_text()

    @property
    def running(self):
        return self._popen.poll() is None

    def wait_for(self, text, times=1):
        def said():
            running = self.running
            found = self.output.count(text) >= times
            assert found or running, f"it ended without saying {text!r}:\n{self.output}"
            return found

        wait_until(said, repr(text))

    def signal(self, number):
        self._popen.send_signal(number)

    def ctrl_c(self):
        """To the whole process group, as a terminal does it."""
        os.killpg(self.pid, signal.SIGINT)

    def kill(self):
        self._popen.kill()
        self._popen.wait()

    def ends(self, status):
        found = self._popen.wait(240)
        assert "Traceback" not in self.output and found == status, f"{found}:\n{self.output}"
        return self.output

    def children(self):
        """The process ids of the agents of a loopback run or of `up`, by name, and of its "air"."""
        found = {}
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                if int(stat.read_text().rpartition(")")[2].split()[1]) == self.pid:
                    words = stat.with_name("cmdline").read_text().split("\0")
                    if "--name" in words:
                        found[words[words.index("--name") + 1]] = int(stat.parent.name)
                    elif "sim_backend.serving" in words:
                        found["air"] = int(stat.parent.name)
        return found


class Desk:
    """Starts commands in one folder, and leaves none of them behind."""

    def __init__(self, folder):
        self.folder = folder
        self._started = []

    def start(self, log, *arguments, **options):
        process = Process(self.folder, f"{len(self._started)}-{log}", *arguments, **options)
        self._started.append(process)
        return process

    def stored(self, out="run"):
        return open_run(self.folder / out)

    def rounds_done(self, out="run"):
        try:
            return self.stored(out).rounds_done
        except InputError:  # it is not there yet
            return 0

    def more_rounds(self, controller, count, out="run"):
        """Wait until so many more rounds are in the store."""
        target = self.rounds_done(out) + count

        def reached():
            running = controller.running
            done = self.rounds_done(out) >= target
            assert done or running, controller.output
            return done

        wait_until(reached, f"round {target}")

    def events(self, *kinds):
        return [(event.kind, event.node) for event in self.stored().events if event.kind in kinds]

    def close(self):
        for process in self._started:
            process.kill()


class Lab(Desk):
    """The scenario, its keys and the air. No agent runs until it is started."""

    def __init__(self, folder, *, sources=1, relays=2, rounds=100_000, address=None, **settings):
        """`settings` are further keys of the scenario, with `__` for the dot."""
        super().__init__(folder)
        self.address, self.sources = address or free_address(), sources
        self.roles = {
            **{f"source{k + 1}": "source" for k in range(sources)},
            **{f"relay{m + 1}": "relay" for m in range(relays)},
            "destination": "destination",
        }
        settings = {
            "rounds": rounds,
            "algorithms": ["max-sinr"],
            "radio__carrier_hz": 915e6,
            "control__address": self.address,
            "control__silence_s": 3,
        } | settings
        self._settings = settings
        write_lab(folder, self.roles, **settings)
        self.scenario = load_scenario(folder / "lab.toml")
        self.keys = folder / "keys"
        make_keys(self.keys, self.roles)
        self.agents = {}
        self.air = start_air(self.scenario)
        self.lay_air()

    def place(self, hosts):
        """Write the lab for `up`: with these nodes' hosts, and SoapySDR devices on this air."""
        args = {name: device_args("uhd", self.air.path, name) for name in self.roles}
        write_lab(self.folder, self.roles, hosts=hosts, args=args, **self._settings)

    def lay_air(self):
        """Set the channels, which also takes away any planted fault."""
        relays = len(self.scenario.names("relay"))
        channels = Channels(F=F[:relays, : self.sources], g=G[:relays])
        self.air.set_links(air_links(self.scenario, next(plan_rounds(self.scenario)), channels))

    def agent(self, name, *flags, **options):
        """Start an agent. Later flags replace the usual ones."""
        self.agents[name] = self.start(
            name,
            *("node", "--name", name, "--controller", self.address, "--sim-air", self.air.path),
            *("--band-hz", 902e6, 928e6, "--max-tx-gain-db", 0, *flags),
            **options,
        )
        return self.agents[name]

    def all_agents(self, *flags):
        for name in self.roles:
            self.agent(name, *flags)

    def controller(self, *flags, **options):
        return self.start("controller", "run", "lab.toml", "--out", "run", *flags, **options)

    def radio(self, name):
        return self.air.status().radios[name]

    def error_db(self, record):
        """Measured less the model's SINR for the nodes that the round names. None if it failed."""
        row = record.measurements[0]
        model_db = {"max-sinr": best_sinr_db, "consensus": mmse_sinr_db}[row.algorithm]
        sources = 1 if "absent" in record.point else self.sources
        return row.reception and row.reception.sinr_db - model_db(record.available, sources)

    def checked_rounds(self):
        """The stored rounds, after a check that none is missing, repeated, failed or wrong."""
        records = list(self.stored().rounds())
        assert [record.index for record in records] == list(range(len(records)))
        for record in records:
            (measurement,) = record.measurements
            assert measurement.failure is None, (record.index, measurement.failure)
            assert abs(self.error_db(record)) < TOLERANCE_DB, (record.index, self.error_db(record))
        return records

    def close(self):
        super().close()
        self.air.close()
