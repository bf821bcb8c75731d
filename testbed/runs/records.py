"""What a run records. Powers are linear, in units of each receiver's own noise per symbol.

M is the number of relays in the scenario and K the number of sources. A relay that took no part
in a round keeps its position in every array, with zeros.
"""

from typing import Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Status = Literal["running", "complete", "interrupted", "failed"]
# A swept scenario key and its value at one point. `relay_sets` gives the names, joined by "+".
Point = dict[str, float | str]
# A further key of a point, in rounds without some interferers: their names, joined by "+".
ABSENT = "absent"
# The power recorded in a lab for a source that no relay heard. It has no paths, so any would do.
UNHEARD_POWER = 1e-10
FailureKind = Literal["clipped", "late", "missing", "weak", "samples-lost", "algorithm", "refused"]


class Channels(Struct, frozen=True, kw_only=True):
    F: Complex  # (M, K)
    g: Complex  # (M,)


class Estimate(Struct, frozen=True, kw_only=True):
    """One sounding. It measures the paths `g[:, None] * F`, each source's up to a common phase."""

    F: Complex  # (M, K)
    g: Complex  # (M,)
    path_variance: Real  # (M, K): what noise alone adds to each path's estimate


class Failure(Struct, frozen=True, kw_only=True):
    kind: FailureKind
    node: str | None  # where it happened, if that is known
    reason: str  # one sentence for the user


class Reception(Struct, frozen=True, kw_only=True):
    """What the destination found in one burst."""

    sinr_db: float
    ci95_db: tuple[float, float]  # the interval's two ends
    signal: float
    interference: float
    noise: float
    evm: float  # rms, as a fraction
    bit_errors: int
    bits: int
    constellation: Complex  # the first few equalised symbols


class Measurement(Struct, frozen=True, kw_only=True):
    """One algorithm in one round. Exactly one of `reception` and `failure` is set."""

    algorithm: str
    selected: tuple[int, ...]
    gains: Complex  # (M,)
    power: float  # the relays' total, by the estimated channels
    exchanges: int | None  # messages between neighbours, for the consensus algorithms
    sounding: int | None  # index into the round's `soundings`; None when there was none
    predicted_sinr_db: float | None
    ideal_sinr_db: float | None = None  # simulation only
    reception: Reception | None = None
    failure: Failure | None = None
    # The fraction of samples at full scale, for each node that had any. Small in a valid burst.
    clipped: dict[str, float] = {}


class NodeCalibration(Struct, frozen=True, kw_only=True):
    """What the controller learnt about one radio, from messages and samples alone."""

    offset_hz: float | None = None  # its carrier, less the destination's
    rx_gain_db: float | None = None
    noise_dbfs: float | None = None  # per symbol, at that gain
    delay_samples: float | None = None  # what a relay adds to its forward delay
    leakage: tuple[float, float] = (0.0, 0.0)  # the transmit offset that it cancels
    leakage_weight: float = 0.0  # the inverse of that estimate's variance


class Truth(Struct, frozen=True, kw_only=True):
    """What only the simulator knows. It never reaches the controller."""

    channels: Channels
    end_s: float  # simulated time when the round ended, where a resumed run carries on


class Round(Struct, frozen=True, kw_only=True):
    index: int  # counts on through all the points of a sweep
    point: Point
    time_unix_s: float
    air_time_s: float  # on the destination's clock, from the first burst to the last sample
    powers: Real  # (K,). In a lab these are measured: the mean SNR and INRs at the relays
    budget: float
    limits: Real | None  # (M,)
    available: tuple[int, ...]  # the relays that the algorithms could choose from
    soundings: tuple[Estimate, ...]  # one, or one for each algorithm; none if sounding failed
    recheck: Estimate | None  # the sounding after the data
    measurements: tuple[Measurement, ...]
    calibration: dict[str, NodeCalibration]
    truth: Truth | None = None


class Event(Struct, frozen=True, kw_only=True):
    time_unix_s: float
    round: int | None
    kind: str  # such as "lost", "returned", "repeated" or "resumed"
    node: str | None
    text: str


def point_label(point: Point) -> str:
    return ", ".join(f"{key} = {point_value(value)}" for key, value in point.items())


def point_value(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"
