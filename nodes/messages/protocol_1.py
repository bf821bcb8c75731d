"""Writes a message as protocol 1 has it, for a peer of the first release.

Such a peer refuses a message with any field that it does not know, so those are left out.
"""

from msgspec import Struct

# Every type of protocol 1, with its fields. This table never changes.
_FIELDS = {
    "RadioSettings": (
        "role carrier_hz sample_rate_hz args rx_gain_db tx_gain_db rx_antenna tx_antenna "
        "rx_channel tx_channel clock_source time_source"
    ),
    "RadioInfo": "driver hardware settings rx_gain_range_db versions",
    "Configure": "settings",
    "Configured": "info software",
    "ReadClock": "",
    "Clock": "tick",
    "SetGain": "gain",
    "Release": "",
    "Done": "",
    "Send": "start count pattern symbols lead_in amplitude leakage",
    "Gate": "offset count gain",
    "Forward": "start count delay passband dc leakage gates",
    "Sent": "tx_clipped rx_clipped rx_power",
    "Probe": "start count rx_gain_db rehearse",
    "Level": "rx_gain_db power clipped turnaround_s",
    "Sought": "pattern symbols offset count frequency span",
    "Survey": "start count rx_gain_db quiet pilots",
    "Heard": "delay frequency power snr leakage",
    "Surveyed": "rx_gain_db noise dc clipped pilots",
    "Expected": "pattern symbols delay frequency stretch",
    "Block": "source slots",
    "Sound": "start count dc blocks",
    "Slots": "gains variances",
    "Sounded": "clipped blocks",
    "Measure": "start count sources track_frequency keep_samples",
    "Measured": "clipped powers noise steady evm bit_errors constellation samples",
    "Started": "",
    "Fault": "kind detail",
    "Beat": "name boot clock_s session",
    "Reply": "session serial result",
    "Lease": "session boot beat_s",
    "Command": "session serial expires_s round order",
    "Refusal": "reason final",
}


def released_form(value: object) -> object:
    """Return the message as plain dictionaries and lists, without the fields that came later."""
    if isinstance(value, tuple):
        return [released_form(item) for item in value]
    if not isinstance(value, Struct):
        return value
    tag = value.__struct_config__.tag
    fields = _FIELDS[str(tag or type(value).__name__)].split()
    form = {field: released_form(getattr(value, field)) for field in fields}
    return {"type": tag, **form} if tag else form
