"""The Python API in a folder whose own files have the names of relaybeam's packages."""

import subprocess
import sys

import pytest

SOLVE = """
import relaybeam
network = relaybeam.network([[2.0]], [1j], snr_db=0, inr_db=0, total_power_dbw=10)
print(round(relaybeam.sinr_db(network, relaybeam.solve("max-sinr", network).gains), 2))
"""
# Amplify-and-forward over hops of SNR 4 and 10: 4 · 10 / (4 + 10 + 1).
SINR_DB = "4.26"


@pytest.fixture
def python(tmp_path):
    (tmp_path / "nodes.py").write_text("SERIALS = ['31A92F0']")
    (tmp_path / "sim_backend").mkdir()

    def run(*arguments):
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)

    return run


def test_a_script_called_testbed_works_beside_its_own_nodes(python, tmp_path):
    (tmp_path / "testbed.py").write_text(f"import nodes\n{SOLVE}print(*nodes.SERIALS)")
    done = python("testbed.py")
    assert done.stdout.split() == [SINR_DB, "31A92F0"], done.stderr


@pytest.mark.parametrize("line", ["from nodes import SERIALS", "import nodes; nodes.SERIALS"])
def test_a_module_that_is_hidden_is_named(python, tmp_path, line):
    done = python("-c", SOLVE + line)
    assert done.stdout.split() == [SINR_DB]
    assert "nodes.py. Rename that file" in done.stderr


def test_the_command_works_there_too(python):
    done = python("-m", "relaybeam", "init")
    assert done.returncode == 0, done.stderr
