import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from nodes.priority import real_time_priority

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Under nohup, every command that a test starts would ignore SIGHUP too. A handler is not inherited.
if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture
def shared():
    """The folder of public measurements and reference solutions beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data is not at ../shared")
    return SHARED


@pytest.fixture(scope="session")
def require():
    """Skip a test whose system dependency is absent. CI installs them all, so there it fails."""

    def check(present, reason):
        if not present:
            (pytest.fail if os.environ.get("RELAYBEAM_REQUIRE_ALL") else pytest.skip)(reason)

    return check


@pytest.fixture
def real_time():
    """Give a test on the wall clock, and the processes that it starts, the priority of an agent.

    Without it, a lab that another test runs at that priority starves this one's radios.
    """
    with real_time_priority():
        yield


@pytest.fixture
def cli(tmp_path):
    """Run the real command in the test's folder, and check its exit status."""

    def run(*arguments, status=0, timeout=500, env=None):
        done = subprocess.run(
            [sys.executable, "-P", "-m", "relaybeam", *map(str, arguments)],
            cwd=tmp_path,
            env={**os.environ, **(env or {})},
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run
