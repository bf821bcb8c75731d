"""The orders that send a known waveform or look for one in a capture, each with its result.

A window or burst is `count` samples from tick `start`, on the radio's own sample count. A waveform
repeats every `symbols` symbols, which the text `pattern` seeds. fields.py gives the units. Powers
are relative to full scale, and "per symbol" means after the matched filter. `clipped` is a share of
the samples, `dc` is the receiver's DC offset, and an outside burst is not from our own radios.
"""

from typing import Annotated, Literal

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

Modulation = Literal["bpsk", "qpsk", "16qam", "64qam"]
# One period of a user's own signal, as complex64. Empty where the signal is made from symbols.
Waveform = Annotated[bytes, Meta(max_length=1 << 20)]
Carriers = Annotated[tuple[Frequency, ...], FEW]


class Term(Part, frozen=True):
    """The part of a fit's error that one kind of distortion explains."""

    power: Power = 0.0  # relative to the signal's power, less what noise alone would give
    share: Fraction = 0.0  # of all the error: noise and distortion
    sigma: Number = 0.0  # its significance, in standard deviations. Noise alone stays under 5


class Distortions(Part, frozen=True):
    """What further terms explain, once one gain has been fitted to each known waveform."""

    image: Term = Term()  # the waveforms' conjugates: IQ imbalance
    echo: Term = Term()  # the waveforms at other delays: multipath
    compression: Term = Term()  # their third-order products: an amplifier near saturation
    settling: Term = Term()  # a gain that differs at the burst's start, and then holds
    phase_noise: Term = Term()  # a gain that keeps moving through the burst


class Marker(Part, frozen=True):
    """A short pilot that ends a source's data burst, and shows that the burst arrived whole."""

    pattern: Token
    symbols: Symbols
    data_count: Count  # the burst's samples that are data. Silence follows, until the pilot
    offset: Index  # where the pilot and its period start. It lasts to the burst's end


class Send(Tagged, frozen=True):
    """Transmit a stretch of a periodic waveform, whose period starts `lead_in` samples in."""

    start: Tick
    count: Count
    pattern: Token
    symbols: Symbols
    lead_in: Index
    amplitude: Fraction  # rms
    leakage: Pair  # the transmitter's carrier leakage, which is subtracted from the burst
    modulation: Modulation = "qpsk"
    waveform: Waveform = b""
    marker: Marker | None = None


class Probe(Tagged, frozen=True):
    """Report the level of a window. `rehearse` also times its forwarding, without sending it."""

    start: Tick
    count: Count
    rx_gain_db: Decibels
    rehearse: bool = False


class Level(Tagged, frozen=True):
    """The answer to a Probe: the window's power per sample, without its DC offset."""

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
    """One pilot that a Survey found."""

    delay: Delay  # where the pilot's period starts in the window
    frequency: Frequency
    power: Power
    snr: Power  # of the whole pilot: the power of its gain over that gain's variance
    leakage: Pair  # the sender's carrier, relative to the pilot's amplitude
    disturbed: bool = False  # a stretch of it does not fit: an outside burst, or lost samples
    distortions: Distortions | None = None  # None for a pilot too weak to show any
    # The IQ image by where it lies: on the sender's carrier, or mirrored about the listener's.
    sender_image: Term = Term()
    listener_image: Term = Term()


class Tone(Part, frozen=True):
    """A steady carrier that was heard while no radio was sending."""

    frequency: Frequency
    power: Power


class Surveyed(Tagged, frozen=True):
    """The answer to a Survey. The noise floor leaves out tones and outside bursts."""

    rx_gain_db: Decibels
    noise: Power  # per symbol
    dc: Pair
    clipped: Fraction
    pilots: Annotated[tuple[Heard | None, ...], FEW]
    tones: Annotated[tuple[Tone, ...], FEW] = ()
    hit_share: Fraction = 0.0  # of the quiet samples, which an outside burst hit
    stuck: Fraction = 0.0  # of the window, in runs of equal samples
    shows_noise: bool = False  # noise moves its converter, so such runs cannot be true silence


class Expected(Part, frozen=True):
    """Where a source's waveform should lie in the destination's window."""

    pattern: Token
    symbols: Symbols
    delay: Delay  # where its period starts in the window
    frequency: Frequency  # its carrier frequency offset
    stretch: Stretch  # how much faster the source's sample clock runs: 1e-6 is 1 ppm
    modulation: Modulation = "qpsk"
    waveform: Waveform = b""


class Block(Part, frozen=True):
    """One source's pilot through several relays. `slots` has where each relay's period starts."""

    source: Expected
    slots: Annotated[tuple[Index, ...], Meta(min_length=1, max_length=512)]


class Sound(Tagged, frozen=True):
    """Estimate the gain of every slot in a window of forwarded pilots."""

    start: Tick
    count: Count
    dc: Pair
    blocks: Annotated[tuple[Block, ...], FEW]
    carriers: Carriers = ()  # idle carriers to take out first


class SlotMatch(Part, frozen=True):
    """Where one slot matches its pilot best, at whatever delay."""

    late: Delay  # in samples after the expected delay, within half a period either way
    power: Power  # of the pilot at that delay
    echo: Power  # what the delays next to that one add
    noise: Power  # the rest, per symbol


class Slots(Part, frozen=True):
    """The complex gain of each slot of one block, at the delay that the slots share."""

    gains: Annotated[tuple[Pair, ...], FEW]
    variances: Annotated[tuple[Power, ...], FEW]
    matches: Annotated[tuple[SlotMatch, ...], FEW] = ()


class Sounded(Tagged, frozen=True):
    """The answer to a Sound."""

    clipped: Fraction
    blocks: Annotated[tuple[Slots, ...], FEW]
    stuck: Fraction = 0.0  # as in Surveyed


class Measure(Tagged, frozen=True):
    """Measure the first of the sources against the others and the noise."""

    start: Tick
    count: Count
    sources: Annotated[tuple[Expected, ...], Meta(min_length=1, max_length=64)]
    track_frequency: bool = True
    keep_samples: bool = False
    carriers: Carriers = ()  # of every transmitter: where leakage and IQ images would lie
    markers: Annotated[tuple[Block, ...], FEW] = ()
    data_count: Index = 0  # the samples before the markers; 0 if all are data
    dc: Pair = (0.0, 0.0)


class Measured(Tagged, frozen=True):
    """The answer to a Measure. Stretches that an outside burst hit are left out of every figure."""

    clipped: Fraction
    powers: Annotated[tuple[Power, ...], FEW]  # of each source
    noise: Power  # per symbol
    steady: Annotated[tuple[bool, ...], FEW]  # whether each kept its gain through the burst
    evm: Power  # rms, as a ratio of amplitudes
    bit_errors: Index
    constellation: Annotated[tuple[Pair, ...], FEW]
    samples: bytes = b""  # complex64, without the markers
    bits: Index | None = None  # those that were compared. None stands for two in every symbol
    hit_share: Fraction = 0.0  # of the burst, which was left out
    hit_power: Power = 0.0  # per symbol, in those stretches
    tones: Annotated[tuple[Power, ...], FEW] = ()  # taken out at each of the order's carriers
    distortions: Distortions | None = None
    # The share of the error that is an IQ image about each carrier, and last about the receiver's.
    images: Annotated[tuple[Fraction, ...], FEW] = ()
    spectrum: Annotated[tuple[Power, ...], FEW] = ()  # from −0.5 to 0.5 cycles per sample
    markers: Annotated[tuple[Slots, ...], FEW] = ()
    stuck: Fraction = 0.0  # as in Surveyed
    # For each source that is not steady, its power where it had not dropped out. Otherwise 0.
    dropouts: Annotated[tuple[Power, ...], FEW] = ()
    displaced: Index = 0  # how many samples off its place part of the first source came, or 0
