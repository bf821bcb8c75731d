"""The orders that open, read and close a radio or make a relay forward, each with its result.

A window is `count` received samples from tick `start`, on the radio's own sample count. fields.py
gives the units. Amplitudes and powers are relative to full scale.
"""

from typing import Annotated

from msgspec import Meta

from nodes.messages.consensus import Agreed, ConsensusOrder, Linked, Listening
from nodes.messages.fields import (
    FEW,
    Count,
    Delay,
    Fraction,
    Frequency,
    Index,
    Number,
    Pair,
    Part,
    Power,
    Tagged,
    Tick,
)
from nodes.messages.signals import (
    Level,
    Measure,
    Measured,
    Probe,
    Send,
    Sound,
    Sounded,
    Survey,
    Surveyed,
)
from nodes.radio import FaultKind, RadioInfo, RadioSettings, Text


class Configure(Tagged, frozen=True):
    """Open the radio."""

    settings: RadioSettings


class Configured(Tagged, frozen=True):
    info: RadioInfo
    software: Text


class ReadClock(Tagged, frozen=True):
    pass


class ClockReading(Tagged, frozen=True, tag="Clock"):
    tick: Tick


class SetGain(Tagged, frozen=True):
    """The factor on a relay's received samples, for one burst of this round."""

    gain: Pair
    # The `start` of the Forward that awaits it. Without one, it is for the next Forward.
    window: Tick | None = None


class Release(Tagged, frozen=True):
    """Stop transmitting, and close the radio."""


class Done(Tagged, frozen=True):
    pass


class Gate(Part, frozen=True):
    """A stretch of a window that a relay forwards with a gain of its own."""

    offset: Index
    count: Count
    gain: Number
    # The relay lowers the gain if the stretch would leave with a larger rms amplitude.
    ceiling: Power | None = None


class Forward(Tagged, frozen=True):
    """Receive a window, and send it on `delay` samples later.

    With `gates`, only those stretches go on, each with its gain. Without, the whole window does,
    with the gain of this round's last SetGain. If it `awaits_gain`, the relay holds the window
    until the SetGain that names it has come, and stays silent if that is late.
    """

    start: Tick
    count: Count
    delay: Delay
    passband: Frequency  # the relay's filter passes ± this
    dc: Pair  # the receiver's DC offset, which is subtracted from the window
    leakage: Pair  # the transmitter's carrier leakage, which is subtracted from the burst
    gates: Annotated[tuple[Gate, ...], FEW] = ()
    awaits_gain: bool = False
    data_count: Index = 0  # with gates, this many first samples also go on, with SetGain's gain

    @property
    def weighted(self) -> int:
        """How many of the first samples go on with the gain of a SetGain."""
        return self.data_count if self.gates else self.count


class Sent(Tagged, frozen=True):
    """The answer to a Send or a Forward: the shares of samples that clipped, and what came in."""

    tx_clipped: Fraction
    rx_clipped: Fraction = 0.0
    rx_power: Power = 0.0
    gate_powers: Annotated[tuple[Power, ...], FEW] = ()  # received in each gate, per sample
    waited: bool = False  # the radio's clock ran on while the relay waited for its gain


SeriesJob = Send | Forward | Sound | Measure


class Series(Tagged, frozen=True):
    """Do several jobs in a row, without waiting for their bursts to leave in between.

    Each job's result comes as soon as it is known, and Done follows once every burst has left.
    """

    jobs: Annotated[tuple[SeriesJob, ...], Meta(min_length=1, max_length=4096)]


class Started(Tagged, frozen=True):
    """Comes before the result of an order that transmits: the radio has taken the job."""


class Fault(Tagged, frozen=True):
    kind: FaultKind
    detail: Text


Job = Send | Forward | Probe | Survey | Sound | Measure
RadioOrder = Configure | ReadClock | Release | Series | Job
Order = RadioOrder | SetGain | ConsensusOrder
RadioResult = Configured | ClockReading | Sent | Level | Surveyed | Sounded | Measured
Result = RadioResult | Listening | Linked | Agreed | Done | Fault
