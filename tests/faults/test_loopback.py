"""A loopback run, and each of its processes, is killed, frozen, interrupted or starved of disk."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest

from testbed.control.observer import Observer
from testbed.experiment import conduct
from testbed.scenario.load import load_scenario
from tests.lab import is_alive, wait_until

SMALL = """
algorithms = ["max-sinr"]
network = { sources = 1, relays = 2 }
"""
ENDLESS = f"rounds = 100_000\n{SMALL}"


def start(desk, scenario, **options):
    (desk.folder / "s.toml").write_text(scenario)
    return desk.start("run", "run", "s.toml", "--out", "run", **options)


def under_way(desk, scenario):
    controller = start(desk, scenario)
    desk.more_rounds(controller, 2)
    children = controller.children()
    assert {"air", "source1", "relay1", "destination"} <= children.keys()
    return controller, children


def alive(children):
    return [name for name, pid in children.items() if is_alive(pid)]


def compared(cli, out="run"):
    return json.loads(cli("compare", out, "--json").stdout)


def unbroken_rows(desk, cli):
    conduct.start(load_scenario(desk.folder / "s.toml"), desk.folder / "whole", Observer())
    return compared(cli, "whole")["rows"]


@pytest.mark.parametrize(
    "scenario",
    [
        pytest.param(f"rounds = 24\n{SMALL}", id="plain"),
        pytest.param(
            """
            rounds = 6
            algorithms = ["consensus", "smmsec-g"]
            network = { sources = 2, relays = 3 }
            sweep = { snr_db = [5, 15], relays = [2, 3] }
            loop = { cancel_leakage = true }
            sim = { tx_leakage_dbfs = -40 }
            """,
            id="sweep",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_run_resumed_after_kill_9_equals_an_unbroken_one(desk, cli, scenario):
    controller, children = under_way(desk, scenario)
    # Not even a child that is stopped may stay behind.
    os.kill(children["relay1"], signal.SIGSTOP)
    committed = desk.rounds_done()
    controller.kill()
    wait_until(lambda: not alive(children), "the children to exit", timeout_s=10)
    broken = compared(cli)
    assert broken["status"] == "interrupted"
    assert committed <= desk.rounds_done() < 24
    if "sweep" in scenario:
        controller = desk.start("again", "run", "--resume", "--out", "run")
        desk.more_rounds(controller, 7)
        controller.kill()
    cli("run", "--resume", "--out", "run")
    resumed = compared(cli)
    assert resumed["status"] == "complete" and desk.rounds_done() == 24
    before, after = ([row["measured_sinr_db"] for row in c["rows"]] for c in (broken, resumed))
    assert after[: len(before)] == before
    assert resumed["rows"] == unbroken_rows(desk, cli)


# Runs a command and adopts its orphans, as a container's first process may.
ADOPTER = """
import ctypes, subprocess, sys, time
PR_SET_CHILD_SUBREAPER = 36
assert ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0
subprocess.Popen(sys.argv[1:])
time.sleep(300)
"""
OWN_ALGORITHM = """
import numpy as np
def small(network):
    return np.full(len(network.g), 0.01 + 0j)
"""


def test_stopped_children_leave_after_kill_9_even_if_another_process_adopts_them(desk):
    # POSIX wakes a stopped child only as its process group is orphaned, which an adopter prevents.
    # A stop that is still under way when the parent dies is missed too, but that cannot be timed.
    (desk.folder / "own.py").write_text(OWN_ALGORITHM)
    scenario = ENDLESS.replace("max-sinr", "own.py:small")
    adopter = start(desk, scenario, prefix=[sys.executable, "-c", ADOPTER])
    (controller,) = wait_until(psutil.Process(adopter.pid).children, "the controller")
    children = {}
    try:
        desk.more_rounds(adopter, 2)
        children = {" ".join(child.cmdline()): child.pid for child in controller.children()}
        for kind in ("sim_backend.serving", "relay1", "algorithm_worker"):
            assert any(kind in command for command in children), children
        for pid in children.values():
            os.kill(pid, signal.SIGSTOP)
        controller.kill()
        wait_until(lambda: not alive(children), "the children to exit", timeout_s=10)
    finally:
        for pid in filter(is_alive, [controller.pid, *children.values()]):
            os.kill(pid, signal.SIGKILL)


def listening_addresses(pids):
    """The local addresses of these processes' TCP listeners, in the kernel's hexadecimal."""
    own = {str(fd.readlink()) for pid in pids for fd in Path(f"/proc/{pid}/fd").iterdir()}
    tables = [path for path in (Path("/proc/net/tcp"), Path("/proc/net/tcp6")) if path.exists()]
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    return [r[1].split(":")[0] for r in rows if r[3] == "0A" and f"socket:[{r[9]}]" in own]


def test_a_run_listens_on_loopback_alone_has_one_writer_and_ends_on_ctrl_c(desk, cli):
    controller, children = under_way(desk, f"control.silence_s = 60\n{ENDLESS}")
    controller.signal(signal.SIGSTOP)  # its descriptors must hold still while they are listed
    wait_until(lambda: ") T " in Path(f"/proc/{controller.pid}/stat").read_text(), "it to stop")
    assert listening_addresses([controller.pid, *children.values()]) == ["0100007F"]
    controller.signal(signal.SIGCONT)
    assert "another controller" in cli("run", "--resume", "--out", "run", status=2).stderr
    assert "already holds a run" in cli("run", "s.toml", "--out", "run", status=2).stderr
    assert compared(cli)["status"] == "running"
    desk.more_rounds(controller, 2)
    controller.ctrl_c()
    assert "Interrupted." in controller.ends(130)
    assert not alive(children)
    run = desk.stored()
    assert (run.status, run.cause) == ("interrupted", None)
    assert not desk.events("lost", "resumed")
    assert (run.folder / "report.html").exists()


@pytest.mark.parametrize(
    ("number", "children"),
    [
        (signal.SIGINT, 1),
        pytest.param(signal.SIGINT, 5, marks=pytest.mark.slow),
        pytest.param(signal.SIGTERM, 1, marks=pytest.mark.slow),
        pytest.param(signal.SIGHUP, 5, marks=pytest.mark.slow),
    ],
)
def test_a_signal_during_start_up_leaves_no_child_and_no_key(desk, number, children):
    scratch = Path(tempfile.mkdtemp())  # the test's own folder is too long a path for a socket
    controller = start(desk, ENDLESS, env={"TMPDIR": str(scratch)})
    seen = wait_until(lambda: len(found := controller.children()) >= children and found, "children")
    controller.signal(number)
    wait_until(
        lambda: seen.update(controller.children()) or desk.stored().status != "running", "the end"
    )
    controller.ends(130)
    assert not alive(seen)
    assert (desk.stored().status, desk.stored().cause) == ("interrupted", None)
    scratch.rmdir()  # fails unless it is empty


@pytest.mark.slow
def test_ctrl_c_during_the_report_leaves_a_complete_run(desk, cli):
    controller = start(desk, f"rounds = 2\n{SMALL}")
    wait_until(lambda: list(desk.folder.glob("run/.report-*")), "the report")
    controller.ctrl_c()
    controller.ends(130)
    assert desk.stored().status == "complete"
    assert not list(desk.folder.glob("run/.report-*"))
    cli("run", "--resume", "--out", "run")
    assert desk.rounds_done() == 2 and (desk.folder / "run/report.html").exists()


@pytest.mark.slow
def test_a_stopped_controller_blames_no_node(desk):
    controller, _ = under_way(desk, f"control.silence_s = 3\n{ENDLESS}")
    controller.signal(signal.SIGSTOP)
    wait_until(
        lambda: "lease has ended" in (desk.folder / "run/agents.log").read_text(), "a lease to end"
    )
    controller.signal(signal.SIGCONT)
    desk.more_rounds(controller, 3)
    run = desk.stored()
    assert not [event for event in run.events if "silent" in event.text or "answer" in event.text]
    assert all(record.measurements[0].reception for record in run.rounds())


@pytest.mark.slow
def test_consensus_is_mended_round_a_dead_relay_which_is_not_restarted(desk, cli):
    controller, children = under_way(
        desk,
        """
        rounds = 20
        algorithms = ["consensus"]
        network = { sources = 1, relays = 3 }
        consensus.edges = [[0, 1], [1, 2]]
        """,
    )
    os.kill(children["relay2"], signal.SIGKILL)
    controller.ends(0)
    assert not alive(children)
    assert desk.events("lost", "returned") == [("lost", "relay2")]
    rows = compared(cli)["rows"]
    assert [row["round"] for row in rows] == list(range(20))
    assert rows[0]["selected"] == [0, 1, 2] and rows[-1]["selected"] == [0, 2]
    assert rows[-1]["exchanges"] > 0
    assert max(abs(row["measured_sinr_db"] - row["ideal_sinr_db"]) for row in rows) < 0.75


@pytest.mark.parametrize(
    ("victims", "cause"),
    [
        (["destination"], "destination: its agent closed the connection"),
        pytest.param(["source1"], "source1: its agent closed", marks=pytest.mark.slow),
        pytest.param(["relay1", "relay2"], "relay2: its agent closed", marks=pytest.mark.slow),
        pytest.param(["air"], "The simulated air has stopped", marks=pytest.mark.slow),
    ],
)
def test_a_run_that_cannot_go_on_fails_with_the_cause(desk, victims, cause):
    controller, children = under_way(desk, f"control.recovery_timeout_s = 1\n{ENDLESS}")
    for name in victims:
        os.kill(children[name], signal.SIGKILL)
    assert cause in controller.ends(1)
    assert not alive(children)
    run = desk.stored()
    assert run.status == "failed" and cause in run.cause
    assert all(record.measurements[0].reception for record in run.rounds())


@pytest.mark.slow
def test_a_run_resumes_from_its_own_copy_of_the_channels(desk, cli):
    rng = np.random.default_rng(1)
    draws = 2 * rng.normal(size=(2, 24, 2, 2)) @ [1, 1j]
    np.savez(desk.folder / "c.npz", F=draws[0][..., None], g=draws[1])
    controller, _ = under_way(desk, f'rounds = 24\nsim.channels = "c.npz"\n{SMALL}')
    controller.kill()
    whole = unbroken_rows(desk, cli)
    (desk.folder / "c.npz").unlink()
    cli("run", "--resume", "--out", "run")
    assert compared(cli)["rows"] == whole


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--save-iq"])
def test_a_full_disk_keeps_the_committed_rounds_and_the_run_resumes(desk, cli, require, flags):
    (desk.folder / "s.toml").write_text(f"rounds = 40\n{SMALL}")
    (desk.folder / "disk").mkdir()
    # The mount lives in a namespace of its own, so the run is copied out before that ends.
    inside = ["unshare", "--mount", "sh", "-c"]
    mount = "mount -t tmpfs -o size=700k none disk"
    possible = shutil.which("unshare") and not subprocess.call([*inside, mount], cwd=desk.folder)
    require(possible, "mounting a small disk needs root")
    script = f"""{mount} && "$@" run s.toml --out disk/run {flags}; status=$?
        "$@" compare disk/run --json > full.json; cp -a disk/run run; exit $status"""
    output = desk.start("full", prefix=[*inside, script, "sh"]).ends(1)
    assert "the disk is full" in output and "--resume" in output
    assert json.loads((desk.folder / "full.json").read_text())["status"] == "failed"
    assert 0 < desk.rounds_done() == len(re.findall(r"^\d+ of 40 rounds done", output, re.M)) < 40
    assert "disk is full" in desk.stored().cause
    cli("run", "--resume", "--out", "run")
    assert compared(cli)["rows"] == unbroken_rows(desk, cli)
