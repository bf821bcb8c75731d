"""Measures the time and memory of `relaybeam measure` on long raw captures.

    python -m benchmarks.recordings FOLDER [GIB ...]

Each capture is white noise with one burst near its end. It is written into FOLDER, measured once
by the real command, and deleted.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import signal

SYMBOLS, SAMPLES_PER_SYMBOL = 1024, 4
BURST_SNR_DB, OFFSET_CYCLES_PER_SAMPLE = -5.0, 0.11
_CHUNK_SAMPLES = 2**20


def write_capture(path: Path, count: int, burst: np.ndarray, start: int) -> None:
    """Write cf32 noise of unit power, with the burst added from the sample `start` on."""
    random = np.random.default_rng(2)
    pool = (random.standard_normal(8 * _CHUNK_SAMPLES, np.float32) * 0.5**0.5).view(np.complex64)
    with path.open("wb") as file:
        # Each chunk is another stretch of one pool of noise, which spares drawing gigabytes.
        for first in range(0, count, _CHUNK_SAMPLES):
            pool[random.integers(3 * _CHUNK_SAMPLES) :][
                : min(_CHUNK_SAMPLES, count - first)
            ].tofile(file)
    capture = np.memmap(path, np.complex64, "r+", 8 * start, burst.size)
    capture += burst
    capture.flush()


def main(folder: Path, sizes_gib: list[float]) -> None:
    symbols = np.random.default_rng(1).choice([1, 1j, -1, -1j], SYMBOLS)
    reference = signal.resample(symbols, SYMBOLS * SAMPLES_PER_SYMBOL).astype(np.complex64)
    turns = np.exp(2j * np.pi * OFFSET_CYCLES_PER_SAMPLE * np.arange(reference.size))
    burst = (reference * turns * 10 ** (BURST_SNR_DB / 20)).astype(np.complex64)
    files = folder / "benchmark-capture.cf32", folder / "benchmark-reference.cf32"
    command = [sys.executable, "-m", "relaybeam", "measure", str(files[0]), "--json"]
    command += ["--reference", str(files[1]), "--sample-rate-hz", "1e6"]
    print("GiB  CPU s  wall s  peak MB  delay error  burst SINR dB")
    try:
        reference.tofile(files[1])
        for size_gib in sizes_gib:
            count = int(size_gib * 2**27)
            start = count * 9 // 10
            write_capture(files[0], count, burst, start)
            began = time.monotonic()
            with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
                assert child.stdout is not None
                found = json.loads(child.stdout.read())
                usage = os.wait4(child.pid, 0)[2]
            print(
                f"{size_gib:<4g} {usage.ru_utime + usage.ru_stime:5.1f} "
                f"{time.monotonic() - began:7.1f} {usage.ru_maxrss * 1024 / 1e6:8.0f} "
                f"{found['delay_samples'] - start:12.2f} {found['burst_sinr_db']:14.2f}"
            )
    finally:
        for file in files:
            file.unlink(missing_ok=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), [float(size) for size in sys.argv[2:]] or [0.5, 1, 4])
