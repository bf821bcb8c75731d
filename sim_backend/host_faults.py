"""What goes wrong between a radio and its agent: faults that drivers hide, and a slow host.

Each random draw is seeded by the radio, the round, and the tick (the radio's sample count) or time
at which the fault could strike.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sim_backend.hardware import Hardware

# A driver hands over a window in reads of this many samples. Rates of faults are for one read.
READ_SAMPLES = 2040


def departure(radio: Hardware, start: int) -> int | None:
    """The tick at which a burst that was queued for `start` leaves, or None if it never does."""
    profile = radio.profile
    if not (profile.dropped_burst_rate or profile.late_burst_rate):
        return start
    if radio.chance("dropped", start) < profile.dropped_burst_rate:
        return None
    late = radio.chance("late", start) < profile.late_burst_rate
    return start + late * profile.late_burst_samples


def surviving_samples(radio: Hardware, start: int, count: int) -> NDArray[np.intp] | None:
    """Which samples, counted from `start`, a window really holds. None when none were lost."""
    struck = _reads_struck(radio, "lost", radio.profile.lost_samples_rate, start, count)
    if not any(struck):
        return None
    lost = radio.profile.lost_samples * np.cumsum(struck)
    return np.asarray(np.arange(count) + np.repeat(lost, READ_SAMPLES)[:count])


def timestamp(radio: Hardware, start: int, count: int) -> int:
    """The tick that a window claims to start at. A wild one has a high bit wrong."""
    wild = any(_reads_struck(radio, "wild", radio.profile.wild_timestamp_rate, start, count))
    return start + wild * 2**32


def host_delay_s(radio: Hardware, time_s: float) -> float:
    """How long the host takes to wake at this time: a fixed delay, and now and then a stall."""
    profile, moment = radio.profile, round(time_s * 1e9)
    if profile.stall_rate and radio.chance("stall", moment) < profile.stall_rate:
        stall_s = -profile.stall_s * math.log1p(-radio.chance("stall length", moment))
        return profile.host_delay_s + stall_s
    return profile.host_delay_s


def _reads_struck(radio: Hardware, fault: str, rate: float, start: int, count: int) -> list[bool]:
    if not rate:
        return []
    return [radio.chance(fault, tick) < rate for tick in range(start, start + count, READ_SAMPLES)]
