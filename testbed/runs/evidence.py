"""What the receivers saw besides the SINR. Diagnoses and the health report are made from it."""

from msgspec import Struct


class BurstEvidence(Struct, frozen=True, kw_only=True):
    """From the destination's samples of one data burst."""


class SoundingEvidence(Struct, frozen=True, kw_only=True):
    """From the forwarded pilots of one sounding."""


class NodeEvidence(Struct, frozen=True, kw_only=True):
    """From one radio's part in a round's calibration."""
