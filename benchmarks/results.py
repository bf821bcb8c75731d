"""A line of the results table, and the way in which work is timed."""

import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    figure: str
    target: str
    met: bool


def side_by_side(*works: Callable[[], object], turns: int = 5) -> list[float]:
    """Each work's median time in seconds. They take turns, so a busy spell slows them all."""
    repeats = [math.ceil(0.05 / _time_s(work, 1)) for work in works]  # this also warms them up
    times_s = [list(map(_time_s, works, repeats)) for _ in range(turns)]
    return [statistics.median(own) for own in zip(*times_s, strict=True)]


def _time_s(work: Callable[[], object], repeats: int) -> float:
    start_s = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - start_s) / repeats
