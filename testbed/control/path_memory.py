"""What a round's pilots have shown of each path so far, against which the next ones are checked.

A path is the complex gain g·f·√P, where P is a source's power, f its channel to one relay, and g
that relay's channel to the destination. A sounding measures every path once. Powers are linear, in
the units of `testbed.beamforming.model`, where every receiver's noise has power 1.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from nodes.messages.signals import SlotMatch

# Until two soundings have been compared, a path is taken to change by this share of its power.
FIRST_CHANGE = 0.3
# A pilot is silent only if fading would make it as faint with less than this probability.
_UNLIKELY = 3e-3


class PilotSlot(NamedTuple):
    """One slot in which one relay forwarded one source's pilot, as the destination received it.

    Amplitudes and powers are in the model's units, in which the slot's gain is the path g·f·√P.
    """

    source: str
    relay: str
    symbols: int
    gain: complex
    variance: float
    floor: float  # the destination's own noise per symbol
    match: SlotMatch | None  # the best fit at any delay. None from a first-release agent
    heard: float | None  # |f|²·P, from the power that the relay received. None likewise
    hit: bool = False  # by a burst of interference from outside the testbed

    @property
    def match_snr(self) -> float:
        """The SNR of the whole slot, at the delay at which it matches its pilot best."""
        return self.match.power * self.symbols / (self.match.noise + 1e-30) if self.match else 0.0


@dataclass
class KnownPath:
    """What a slot of one path should hold, in the units of `PilotSlot`."""

    heard: float  # |f|²·P: the source's SNR at the relay
    forwarded_noise: float  # |g|²: the relay's own noise, as the calibration predicts it
    power: float  # of the pilot: the least that its last estimate allows
    peak: float  # the most that it has had in this round
    late: float  # samples after the other paths of its source, which multipath can cause
    distortion: float  # the IQ images and compression of its two links, over their power
    rose: bool = False  # whether the last sounding put `heard` higher than was believed
    noise: float = 0.0  # in the quieter of its two slots, in the last frame


@dataclass
class PathMemory:
    """Starts from the calibration's links, and follows every sounding that shows no fault."""

    paths: dict[tuple[str, str], KnownPath]  # by (source, relay)
    # The variance of a path's change from one sounding to the next, over its power.
    change: float = FIRST_CHANGE
    # The variance of the change in its delay, in samples².
    delay_change: float = 0.0
    # Each source's frequency at the destination, in cycles per sample, if it has drifted.
    frequencies: dict[str, float] = field(default_factory=dict)
    # How many times the predicted noise each relay's quietest slot held in the last sounding.
    loudness: dict[str, float] = field(default_factory=dict)
    # The samples that a destination without timestamps has lost since the calibration.
    slipped: int = 0

    def known(self, slot: PilotSlot) -> KnownPath:
        return self.paths[slot.source, slot.relay]

    def vanished(self, slots: Sequence[PilotSlot]) -> bool:
        """Whether these slots hold only noise, where fading cannot explain that."""
        seen = sum(abs(slot.gain) ** 2 / slot.variance for slot in slots)
        due = sum(self.known(slot).power / slot.variance for slot in slots)
        peak = sum(self.known(slot).peak / slot.variance for slot in slots)
        return is_silent(seen, len(slots), due, self.change * peak)

    def remember_powers(self, gains: Mapping[tuple[str, str], tuple[complex, float]]) -> None:
        """Take in a sounding's gain and variance for each path."""
        moved = total = 0.0
        for key, (gain, variance) in gains.items():
            path = self.paths[key]
            least = max(0.0, abs(gain) - 2 * math.sqrt(variance))
            # The magnitude shows half of a complex change, and is free of the oscillators' phase.
            moved += 2 * (least - math.sqrt(path.power)) ** 2 - 2 * variance
            total += max(least**2, path.power)
            path.power, path.peak = least**2, max(path.peak, least**2)
        if total:
            self.change = (self.change + len(gains) * max(moved, 0) / total) / (1 + len(gains))


def is_silent(seen: float, count: int, due: float, change: float) -> bool:
    """Whether `count` estimates show a transmitter that did not send, and not a link that faded.

    All three powers are sums over the estimates, each in units of its own variance: what was
    `seen`, what was `due`, and the variance of the `change` since. A fade leaves a Gaussian gain
    about the old one, which only rarely falls into the small disc that noise fills. A path that
    is already within one such change of zero is not judged.
    """
    disc = count + 3 * math.sqrt(count) + 3
    if seen > disc or due < max(disc, change):
        return False
    distance = (math.sqrt(due) - math.sqrt(disc)) ** 2
    return min(1.0, disc / (1 + change)) * math.exp(-distance / (1 + change)) < _UNLIKELY
