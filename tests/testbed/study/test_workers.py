import json
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import psutil
import pytest

from testbed.study.plan import SNR_STUDY
from testbed.study.sweep import sweep
from testbed.study.workers import Workers

RELAYBEAM = [sys.executable, "-P", "-m", "relaybeam"]
# Dask looks for its own address by routing towards a public one, so it gets only loopback.
ISOLATED = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]

# The first worker to reach its 200th call, which is in its second batch, dies there.
FRAGILE = """
import itertools, os, signal
calls = itertools.count()
def gains(network):
    if next(calls) == 200 and "LOST" in os.environ:
        try:
            os.mkdir(os.environ["LOST"])
            os.kill(os.getpid(), signal.SIGKILL)
        except FileExistsError:
            pass
    return 0.1 / abs(network.F).sum(axis=1) / len(network.g)
"""
CLUSTER = """
import subprocess, sys
from distributed import LocalCluster
if __name__ == "__main__":
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(host="127.0.0.1", n_workers=2, threads_per_worker=1, **quiet) as cluster:
        before = set(cluster.scheduler.workers)
        subprocess.run([*sys.argv[1:], "--scheduler", cluster.scheduler_address], check=True)
        assert len(before - set(cluster.scheduler.workers)) == 1
"""
FRAGILE_STUDY = ["study", "snr", "--draws", "150", "--algorithm", "fragile:gains", "--json"]


@pytest.fixture
def isolated(require, tmp_path):
    works = shutil.which("unshare") and subprocess.run([*ISOLATED, "true"]).returncode == 0
    require(works, "network namespaces are not available")

    def run(*command, **env):
        return subprocess.run(
            [*ISOLATED, *command],
            cwd=tmp_path,
            env={**os.environ, "DASK_TEMPORARY_DIRECTORY": str(tmp_path), **env},
            capture_output=True,
            text=True,
            timeout=200,
        )

    return run


def test_any_number_of_workers_gives_the_same_digits():
    study, done = replace(SNR_STUDY, snr_db=(10,), draws=2500), []
    assert sweep(study, Workers(1)) == sweep(study, Workers(3), done.append)
    assert sum(done) == 2500


def test_no_state_of_a_class_passes_from_one_draw_to_the_next(tmp_path):
    # It halves its gains after each step, so only a new instance gives the same rows as `first`.
    (tmp_path / "fading.py").write_text(
        "def first(network):\n    return 0.01 / abs(network.F).sum(axis=1) / 4\n"
        "class Fading:\n    factor = 4\n"
        "    def __call__(self, network):\n        return self.factor * first(network)\n"
        "    def feedback(self, outcome):\n        self.factor /= 2\n"
    )
    names = tuple(f"{tmp_path}/fading.py:{name}" for name in ("first", "Fading"))
    study = replace(SNR_STUDY, snr_db=(0, 10), algorithms=names, steps=3, draws=60)
    function, stateful, *_ = (results := sweep(study, Workers(2))).rows
    assert replace(stateful, algorithm=names[0]) == function
    assert results == sweep(study, Workers(1))


def test_a_cluster_that_loses_a_worker_gives_the_same_digits(cli, isolated, tmp_path):
    (tmp_path / "fragile.py").write_text(FRAGILE)
    (tmp_path / "cluster.py").write_text(CLUSTER)
    lost = tmp_path / "lost"
    done = isolated(sys.executable, "cluster.py", *RELAYBEAM, *FRAGILE_STUDY, LOST=str(lost))
    assert done.returncode == 0, done.stderr
    assert lost.exists()
    alone = cli(*FRAGILE_STUDY, "--workers", 1)
    assert json.loads(done.stdout)["rows"] == json.loads(alone.stdout)["rows"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("address", "status", "message"),
    [
        ("tcp://127.0.0.1:8786", 1, "No dask scheduler answers"),
        ("tcp://127.0.0.1:99999", 2, "tcp://HOST:PORT"),
        ("x://y", 2, "tcp://HOST:PORT"),
    ],
)
def test_a_wrong_scheduler_gets_one_message(isolated, address, status, message):
    done = isolated(*RELAYBEAM, "study", "snr", "--scheduler", address)
    assert (done.returncode, len(done.stderr.splitlines())) == (status, 1), done.stderr
    assert message in done.stderr


def test_a_local_worker_that_dies_fails_the_study(cli, tmp_path):
    (tmp_path / "fragile.py").write_text(FRAGILE)
    done = cli(*FRAGILE_STUDY, "--workers", 2, status=1, env={"LOST": str(tmp_path / "lost")})
    assert "worker process died" in done.stderr


@pytest.mark.parametrize("how", ["ctrl-c", "terminate", "kill"])
def test_no_worker_outlives_the_study(tmp_path, how):
    (tmp_path / "stuck.py").write_text(
        "import time\ndef gains(network):\n    open('busy', 'w').close()\n    time.sleep(100)\n"
    )
    arguments = ["study", "snr", "--algorithm", "stuck:gains", "--workers", "2", "--out", "out"]
    with subprocess.Popen(
        [*RELAYBEAM, *arguments],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as study:
        deadline_s = time.monotonic() + 60
        while not (tmp_path / "busy").exists() and time.monotonic() < deadline_s:
            time.sleep(0.05)
        children = psutil.Process(study.pid).children()
        if how == "kill":
            study.kill()
        elif how == "terminate":
            study.terminate()
        else:
            os.killpg(study.pid, signal.SIGINT)
        # The workers hold the other end of this pipe, so it closes only when they have ended.
        _, stderr = study.communicate(timeout=30)
    assert len(children) >= 2
    if how != "kill":
        assert (study.returncode, stderr.strip()) == (130, "Interrupted.")
        assert not (tmp_path / "out").exists()
