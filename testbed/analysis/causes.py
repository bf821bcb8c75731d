"""The physical causes that a diagnosis can name, and what to change for each."""

from typing import Literal

from msgspec import Struct

from testbed.runs.records import Point

FaultCause = Literal[
    "motion",
    "oscillator",
    "multipath",
    "compression",
    "iq-image",
    "settling",
    "idle-carrier",
    "outside-interference",
    "slow-host",
    "estimation",
]


class Diagnosis(Struct, frozen=True, kw_only=True):
    """One fault that a run's samples show."""

    cause: FaultCause
    node: str | None  # None when it is at several nodes, or the samples cannot tell
    evidence: str  # what was seen, in whole sentences
    advice: str  # which setting or hardware to change
    # What it typically costs the algorithm that it hurts most. For motion, that is the cost without
    # prediction. None when it was left out or repeated, or when it cannot be priced.
    cost_db: float | None = None
    point: Point = {}  # the sweep point at which it is worst


ADVICE: dict[FaultCause, str] = {
    "motion": (
        "Keep people and antennas still, or make the gains fresher: keep loop.predict on and "
        "loop.extra_age_s at 0, and shorten loop.forward_delay_s and loop.pilot_symbols."
    ),
    "oscillator": (
        "Shorten loop.forward_delay_s, lower radio.carrier_hz, or give {node} a better reference "
        "(clock_source)."
    ),
    "multipath": (
        "Lower radio.sample_rate_hz until the channel is flat across the signal, or move the "
        "antennas closer together and away from large reflectors."
    ),
    "compression": (
        "Back off {node}: lower its tx_gain_db, radio.source_level_dbfs or radio.relay_level_dbfs. "
        "If a receiver clips, lower its rx_gain_db or radio.rx_level_dbfs."
    ),
    "iq-image": (
        "Run the maker's IQ calibration on {node} at this radio.carrier_hz. Until then, lower "
        "network.total_power_dbw or the interferers' level, so that noise outweighs the image."
    ),
    "settling": (
        "Keep the transmitter of {node} switched on between bursts if its driver can (args), lower "
        "its tx_gain_db, or raise loop.pilot_symbols and loop.data_symbols so that the start "
        "counts for less."
    ),
    "idle-carrier": (
        "Run the maker's DC calibration on {node}, or lower its tx_gain_db and raise "
        "radio.source_level_dbfs or radio.relay_level_dbfs by as much."
    ),
    "outside-interference": (
        "Move radio.carrier_hz to a quieter channel, or use cables or a shielded room. Raising "
        "loop.max_repeats keeps more measurements."
    ),
    "slow-host": (
        "Close other programs on the host of {node}, and give each radio a USB port or a wired "
        "link of its own. Otherwise raise loop.lead_s and loop.forward_delay_s, or lower "
        "radio.sample_rate_hz."
    ),
    "estimation": (
        "Raise loop.pilot_symbols, or loop.sounding_power_db if it is under 0. A higher SNR or "
        "network.total_power_dbw helps too."
    ),
}


def advice_for(cause: FaultCause, node: str | None) -> str:
    return ADVICE[cause].format(node=node or "each radio")
