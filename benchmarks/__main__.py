"""`make bench`: every figure of docs/benchmarks.md, as a table. Name parts to run fewer."""

import importlib
import os
import platform
import sys

PARTS = ("algorithms", "control_plane", "loop")


def main() -> None:
    # As the command does, and before numpy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parts = sys.argv[1:] or PARTS
    if not set(parts) <= set(PARTS):
        sys.exit(f"The parts are {', '.join(PARTS)}.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Result | Target | Met |\n|---|---|---|---|")
    for part in parts:
        for row in importlib.import_module(f"benchmarks.{part}").measure():
            met = "yes" if row.met else "**no**"
            print(f"| {row.work} | {row.figure} | {row.target} | {met} |", flush=True)


if __name__ == "__main__":
    main()
