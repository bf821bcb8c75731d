"""`make bench`: every figure of docs/benchmarks.md, as a table. Name parts to run fewer."""

import importlib
import os
import platform
import sys
from pathlib import Path

PARTS = ("algorithms", "control_plane", "agreement", "loop", "real_time")


def main() -> None:
    # As the command does, and before numpy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parts = sys.argv[1:] or PARTS
    if not set(parts) <= set(PARTS):
        sys.exit(f"The parts are {', '.join(PARTS)}.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Result | Target | Met |\n|---|---|---|---|")
    stolen = {}
    for part in parts:
        before = _ticks()
        rows = importlib.import_module(f"benchmarks.{part}").measure()
        spent = [after - start for after, start in zip(_ticks(), before, strict=True)]
        stolen[part] = spent[7] / sum(spent)
        for row in rows:
            met = "yes" if row.met else "**no**"
            print(f"| {row.work} | {row.figure} | {row.target} | {met} |", flush=True)
    shares = ", ".join(f"{share:.0%} in {part}" for part, share in stolen.items())
    print(f"\nCPU time taken by the host of a virtual machine: {shares}.")


def _ticks() -> list[int]:
    """Linux's account of CPU time. The eighth entry is what a hypervisor took."""
    return [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]


if __name__ == "__main__":
    main()
