"""What the receivers saw besides the SINR. Diagnoses and the health report are made from it.

All of it comes from samples. Powers are linear. An empty field means that nothing was looked for,
as with an agent of protocol 1, or that the signal was too weak to show anything. An "outside burst"
comes from a transmitter that is not part of the testbed.
"""

from msgspec import Struct

from nodes.messages.signals import Distortions as Distortions
from nodes.messages.signals import Term as Term


class BurstEvidence(Struct, frozen=True, kw_only=True):
    """From the destination's samples of one measurement's data bursts.

    Each of the `distortions` counts against the SINR. Its `share` is of `Reception.noise`, so it
    cost −10·log10(1 − share · noise / (noise + interference)) dB. Its `power` is relative to the
    wanted signal's. Carriers and outside bursts were left out, and cost nothing directly.
    """

    distortions: Distortions | None = None
    # The share of the noise that is an IQ image about each radio's carrier. Radios whose carriers
    # lie within about 0.0003 of the sample rate of each other show each other's image too.
    images: dict[str, float] = {}
    # The tone at each transmitter's carrier, over the destination's noise floor.
    carriers: dict[str, float] = {}
    hit_share: float = 0.0  # of the samples, which an outside burst hit
    hit_power: float = 0.0  # in those samples, over the destination's noise floor
    # The power density over the noise floor's, in equal bins from −½ to ½ of the sample rate.
    spectrum_db: tuple[float, ...] = ()


class SoundingEvidence(Struct, frozen=True, kw_only=True):
    """From the forwarded pilots of one sounding."""

    hit_slots: int = 0  # left out, because an outside burst hit them
    # For each relay, the multipath power over both hops: what a fit of one gain at one delay leaves
    # unexplained, less the noise, relative to the power of the paths through that relay.
    echoes: dict[str, float] = {}


class LinkEvidence(Struct, frozen=True, kw_only=True):
    """From one calibration pilot, which one radio sent alone and one radio heard.

    Each term's `power` is relative to the pilot's. A fault of the sender shows on all its links,
    and a fault of the listener on all the links that end there. A relay sends its pilot with the
    whole power budget.
    """

    snr: float = 0.0  # per symbol
    distortions: Distortions = Distortions()
    # The IQ image about each end's carrier. The two are alike when the carriers are within about
    # 0.0005 of the sample rate of each other.
    sender_image: Term = Term()
    listener_image: Term = Term()


class IdleCarrier(Struct, frozen=True, kw_only=True):
    """A steady tone that a radio heard while no radio was sending."""

    offset_hz: float  # from the destination's carrier, as `NodeCalibration.offset_hz` is
    power: float  # over the listener's noise floor, which leaves it out
    sender: str | None  # the transmitter whose carrier lies there, if any does


class NodeEvidence(Struct, frozen=True, kw_only=True):
    """From one radio's part in a round's calibration."""

    links: dict[str, LinkEvidence] = {}  # of the pilot that it sent, by listener
    carriers: tuple[IdleCarrier, ...] = ()  # that it heard
    hit_share: float = 0.0  # of its noise floor's samples, which an outside burst hit
    level_dbfs: float | None = None  # of all its pilots together, as it received them
    # The rest is of the whole calibration, and only the destination has it. A survey sends pilots
    # across one hop, from each sender in turn.
    surveys: int = 0  # how often the pilots were sent on the hop that needed most
    contradicted: bool = False  # whether two surveys disagreed about a link's delay
    latency_samples: float | None = None  # what its clock and the relays add to the forward delay
    headroom_db: float = 0.0  # how far under radio.rx_level_dbfs the next gains aim, for fading
