"""The orders that open, read and close a radio or make a relay forward, each with its result."""

from typing import Annotated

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


class Clock(Tagged, frozen=True):
    tick: Tick


class SetGain(Tagged, frozen=True):
    """The factor on a relay's received samples, for one burst of this round."""

    gain: Pair


class Release(Tagged, frozen=True):
    """Stop transmitting, and close the radio."""


class Done(Tagged, frozen=True):
    pass


class Gate(Part, frozen=True):
    offset: Index
    count: Count
    gain: Number


class Forward(Tagged, frozen=True):
    """Receive a window, and send it on `delay` samples later.

    With `gates`, only those stretches go on, each with its gain. Without, the whole window does,
    with the gain of this round's last SetGain.
    """

    start: Tick
    count: Count
    delay: Delay
    passband: Frequency
    dc: Pair
    leakage: Pair
    gates: Annotated[tuple[Gate, ...], FEW] = ()


class Sent(Tagged, frozen=True):
    tx_clipped: Fraction
    rx_clipped: Fraction = 0.0
    rx_power: Power = 0.0


class Started(Tagged, frozen=True):
    """Comes before the result of an order that transmits: the radio has taken the job."""


class Fault(Tagged, frozen=True):
    kind: FaultKind
    detail: Text


Job = Send | Forward | Probe | Survey | Sound | Measure
Order = Configure | ReadClock | SetGain | Release | Job
Result = Configured | Clock | Done | Sent | Level | Surveyed | Sounded | Measured | Fault
