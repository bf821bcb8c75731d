"""The orders that send a known waveform or look for one in a capture, each with its result."""

from typing import Annotated

from msgspec import Meta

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
    Stretch,
    Symbols,
    Tagged,
    Tick,
    Token,
)
from nodes.radio import Decibels


class Send(Tagged, frozen=True):
    """Transmit a stretch of a periodic waveform, whose period starts `lead_in` samples in."""

    start: Tick
    count: Count
    pattern: Token
    symbols: Symbols
    lead_in: Index
    amplitude: Fraction
    leakage: Pair


class Probe(Tagged, frozen=True):
    """Report the level of a window. `rehearse` also times its forwarding, without sending it."""

    start: Tick
    count: Count
    rx_gain_db: Decibels
    rehearse: bool = False


class Level(Tagged, frozen=True):
    rx_gain_db: Decibels
    power: Power
    clipped: Fraction
    turnaround_s: Number | None = None  # from the window's end until it could have been sent on


class Sought(Part, frozen=True):
    """A pilot that lies within a stretch of the window, and within `span` of `frequency`."""

    pattern: Token
    symbols: Symbols
    offset: Index
    count: Count
    frequency: Frequency
    span: Frequency


class Survey(Tagged, frozen=True):
    """Measure noise and DC over the first `quiet` samples of a window, and find pilots after."""

    start: Tick
    count: Count
    rx_gain_db: Decibels | None  # None leaves the gain alone
    quiet: Count
    pilots: Annotated[tuple[Sought, ...], FEW]


class Heard(Part, frozen=True):
    delay: Delay  # where the pilot's period starts in the window
    frequency: Frequency
    power: Power
    snr: Power  # of the whole pilot: the power of its gain over that gain's variance
    leakage: Pair  # the sender's carrier, relative to the pilot's amplitude


class Surveyed(Tagged, frozen=True):
    rx_gain_db: Decibels
    noise: Power  # per symbol
    dc: Pair
    clipped: Fraction
    pilots: Annotated[tuple[Heard | None, ...], FEW]


class Expected(Part, frozen=True):
    """Where a source's waveform should lie in the destination's window."""

    pattern: Token
    symbols: Symbols
    delay: Delay
    frequency: Frequency
    stretch: Stretch


class Block(Part, frozen=True):
    """One source's pilot through several relays. Each slot is one period of it."""

    source: Expected
    slots: Annotated[tuple[Index, ...], Meta(min_length=1, max_length=512)]


class Sound(Tagged, frozen=True):
    start: Tick
    count: Count
    dc: Pair
    blocks: Annotated[tuple[Block, ...], FEW]


class Slots(Part, frozen=True):
    gains: Annotated[tuple[Pair, ...], FEW]
    variances: Annotated[tuple[Power, ...], FEW]


class Sounded(Tagged, frozen=True):
    clipped: Fraction
    blocks: Annotated[tuple[Slots, ...], FEW]


class Measure(Tagged, frozen=True):
    """Measure the first of the sources against the others and the noise."""

    start: Tick
    count: Count
    sources: Annotated[tuple[Expected, ...], Meta(min_length=1, max_length=64)]
    track_frequency: bool = True
    keep_samples: bool = False


class Measured(Tagged, frozen=True):
    clipped: Fraction
    powers: Annotated[tuple[Power, ...], FEW]  # of each source
    noise: Power
    steady: Annotated[tuple[bool, ...], FEW]  # whether each kept its gain through the burst
    evm: Power
    bit_errors: Index
    constellation: Annotated[tuple[Pair, ...], FEW]
    samples: bytes = b""  # complex64
