"""The first release's source, taken from this repository's history."""

import io
import subprocess
import tarfile
from pathlib import Path

COMMIT = "f17a277"
PACKAGES = ("relaybeam", "nodes", "sim_backend", "testbed")


def unpack_first_release(folder):
    """Return `folder`, which as PYTHONPATH runs that release. None if the history lacks it."""
    command = ["git", "-C", Path(__file__).parents[1], "archive", COMMIT, *PACKAGES]
    done = subprocess.run(command, capture_output=True)
    if done.returncode:
        return None
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder
