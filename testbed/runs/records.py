"""What a run records. Powers are linear, in units of each receiver's own noise per symbol.

M is the number of relays in the scenario and K the number of sources. A relay that took no part
in a round keeps its position in every array, with zeros.

Source k, of power P_k, reaches relay m through the channel f_mk (the array `F`), and the relay
reaches the destination through g_m. Their product is a path, and a sounding estimates all paths
from pilots. The predicted SINR is the model's, with the gains that were sent, on the estimated
channels. The ideal SINR is the model's, with the algorithm solved again on the true channels.
"""

from typing import Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from testbed.runs.evidence import BurstEvidence, NodeEvidence, SoundingEvidence
from testbed.scenario.sweep import Point as Point

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Status = Literal["running", "complete", "interrupted", "failed"]
# A round without some interferers has this extra key in its sweep point. The value is their names,
# joined by "+".
ABSENT = "absent"
# The power recorded in a lab for a source that no relay heard. It has no paths, so any would do.
UNHEARD_POWER = 1e-10
FailureKind = Literal[
    "clipped",
    "late",
    "missing",
    "weak",  # an outage: the signal was too weak to measure
    "samples-lost",
    "interference",
    "inconsistent",
    "algorithm",  # it raised an error, or gave no usable gains
    "agreement",  # the relays did not agree on their gains
    "refused",  # a node refused an order, or its answer did not fit the order
]


class Channels(Struct, frozen=True, kw_only=True):
    """The complex gains from each source to each relay, and from each relay to the destination."""

    F: Complex  # (M, K)
    g: Complex  # (M,)


class Estimate(Struct, frozen=True, kw_only=True):
    """Estimated channels (CSI). Each source's paths in `g[:, None] * F` share an unknown phase."""

    F: Complex  # (M, K)
    g: Complex  # (M,)
    path_variance: Real  # (M, K): the variance of each path's error


class Sounding(Struct, frozen=True, kw_only=True):
    """The paths as one sounding measured them, before any averaging or prediction.

    Each source's paths share an arbitrary phase, which is new in every sounding. A path that was
    not measured is zero, with an infinite variance.
    """

    time_s: Real  # (M, K): the middle of each path's pilots, on the clock of `Step.time_s`
    paths: Complex  # (M, K): g_m f_mk √P_k
    variance: Real  # (M, K): what noise adds to each of those
    heard: Real  # (M, K): |f_mk|² P_k, as each relay measured it
    evidence: SoundingEvidence = SoundingEvidence()


class Tracking(Struct, frozen=True, kw_only=True):
    """How the paths changed over a round's soundings."""

    doppler_hz: float  # the largest Doppler shift of one link that explains it; 0 in a still room
    jitter_deg: float  # rms phase noise of a path that is new in each sounding
    # The probabilities of the predictor's models, from which the next round's predictor starts.
    belief: tuple[float, ...] = ()


class Failure(Struct, frozen=True, kw_only=True):
    """Why a burst gave no SINR that can be trusted."""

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
    evidence: BurstEvidence = BurstEvidence()


class Repeat(Struct, frozen=True, kw_only=True):
    """A part of a round that was done again, and the fault that made it necessary."""

    part: Literal["calibration", "sounding", "data"]
    algorithm: str | None  # whose measurement it was, if anyone's
    failure: Failure


class Agreement(Struct, frozen=True, kw_only=True):
    """What it took for the relays to agree on one set of gains among themselves."""

    duration_s: float
    iterations: int
    messages: int
    bytes: int
    distance: float | None  # of their gains from the controller's solution, relative to its norm
    residuals: tuple[float, ...] = ()  # the relative error of the total power in each iteration
    depth: int = 1  # the most hops from the leader to a relay. An iteration takes twice as many


class Step(Struct, frozen=True, kw_only=True):
    """One of an algorithm's `loop.steps` in a round: gains, a data burst, and its SINR."""

    gains: Complex  # (M,)
    predicted_sinr_db: float | None
    measured_sinr_db: float | None
    ideal_sinr_db: float | None = None  # simulation only
    failure: FailureKind | None = None
    # From the middle of the newest sounding to the middle of the data burst.
    age_s: float | None = None
    # When the middle of the burst left the sources: in seconds from the round's start on the
    # destination's clock, and as a tick of the wanted source's radio. None if none was sent.
    time_s: float | None = None
    sent_tick: int | None = None


class Measurement(Struct, frozen=True, kw_only=True):
    """One algorithm's last step in one round. Exactly one of `reception` and `failure` is set."""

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
    position: int | None = None  # when it ran within its round, from 0
    steps: tuple[Step, ...] = ()  # all of them; none if the algorithm was never asked for gains
    repeats: int = 0  # how often one of its steps was tried again after a fault
    agreement: Agreement | None = None

    @property
    def age_s(self) -> float | None:
        return self.steps[-1].age_s if self.steps else None


class NodeCalibration(Struct, frozen=True, kw_only=True):
    """What the controller learnt about one radio, from messages and samples alone."""

    offset_hz: float | None = None  # its carrier, less the destination's
    rx_gain_db: float | None = None
    noise_dbfs: float | None = None  # per symbol, at that gain
    delay_samples: float | None = None  # what a relay adds to its forward delay
    leakage: tuple[float, float] = (0.0, 0.0)  # (I, Q) of the carrier leakage that it cancels
    leakage_weight: float = 0.0  # the inverse of that estimate's variance
    evidence: NodeEvidence = NodeEvidence()


class Truth(Struct, frozen=True, kw_only=True):
    """What only the simulator knows. It never reaches the controller."""

    channels: Channels
    end_s: float  # simulated time when the round ended, where a resumed run carries on


class Round(Struct, frozen=True, kw_only=True):
    """One calibration, and a measurement of every algorithm. The store commits it as a whole."""

    index: int  # counts on through all the points of a sweep
    point: Point
    time_unix_s: float
    air_time_s: float  # on the destination's clock, from the first burst to the last sample
    powers: Real  # (K,). In a lab these are measured: the mean SNR and INRs at the relays
    budget: float  # the most power that all relays together may transmit
    limits: Real | None  # (M,): the most that each may transmit
    available: tuple[int, ...]  # the relays that the algorithms could choose from
    soundings: tuple[Estimate, ...]  # what the gains were solved on; none if sounding failed
    recheck: Estimate | None  # the sounding after the data
    measurements: tuple[Measurement, ...]
    calibration: dict[str, NodeCalibration]
    truth: Truth | None = None
    history: tuple[Sounding, ...] = ()  # every sounding as it was measured, in time order
    tracking: Tracking | None = None
    repeats: tuple[Repeat, ...] = ()
    # Each node's least time to spare before it had to send or receive. Negative if it was late.
    slack_s: dict[str, float] = {}


class Event(Struct, frozen=True, kw_only=True):
    """Something that happened to the run or to a node, for the run's log."""

    time_unix_s: float
    round: int | None
    kind: str  # such as "lost", "returned", "repeated" or "resumed"
    node: str | None
    text: str


def point_label(point: Point) -> str:
    """A sweep point as text, such as "snr_db = 10, loop.steps = 4"."""
    return ", ".join(f"{key} = {point_value(value)}" for key, value in point.items())


def point_value(value: float | str) -> str:
    """A swept value as a scenario would write it, but without quotation marks."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, str | int) else f"{value:g}"
