"""Turns the slots of one sounding frame into paths, or into the reason why they cannot be trusted.

Each relay forwards each source's pilot in two slots, which lie equally far before and after the
middle of that source's block. The mean of the two estimates the path g·f·√P, where P is the
source's power, f its channel to the relay, and g the relay's channel to the destination. A slot
that was hit by an outside burst (interference from outside the testbed) is left out, and
`hidden_faults` looks for what the drivers did not report. All SNRs here are linear.
"""

import cmath
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nodes import messages as m
from testbed.control.bench import Bench, BurstFailed
from testbed.control.calibration import Calibration
from testbed.control.hidden_faults import (
    Lateness,
    check_slots,
    checks_apply,
    grouped,
    outside_burst,
)
from testbed.control.path_memory import PathMemory, PilotSlot
from testbed.runs.evidence import SoundingEvidence

# A slot may hold this share of its pilot's power as distortion, besides what its links showed.
_DISTORTION = 0.03
# Under this SNR, the power that a relay received says little of a source.
_LEAST_HEARD = 0.5
# A relay's loudness is the noise in its quietest slot, over the predicted noise. It may grow by at
# most this factor per frame. A slot counts as hit only above this many times its last noise.
_LOUDER = 3.0
# The variance, in radians², that the error in frequency adds to a path with only one slot.
_LONE_SLOT = 0.005
# A frequency error is corrected when that raises the log-likelihood of the slots by this much.
_DRIFT_EVIDENCE = 8.0
# The frequency errors that are tried, as turns of phase between a block's outermost slots.
_TURNS = np.linspace(-0.75, 0.75, 97)
# A path's two slots disagree when one has this SNR, and the other under this share of its power.
_STRONG_SNR = 100.0
_COLLAPSED = 0.05
# Two slots hold different paths when one has under this share of the other's amplitude, and they
# differ by this many standard deviations and by this share of the path's peak amplitude.
_UNLIKE = 0.5
_UNLIKE_DEVIATIONS = 3.0
_UNLIKE_PEAK = 0.3
# The paths stand still when they change by under this share of their power between soundings.
_STILL = 0.02
# The weight of a new sounding in the delays and frequencies that are remembered.
_FOLLOW = 0.5


class HeardBlock(NamedTuple):
    """One source's pilot through these relays, in their order and then in reverse."""

    source: str
    relays: Sequence[str]
    order: m.Block
    slots: Sequence[PilotSlot]


class PathEstimate(NamedTuple):
    """One path from a source through a relay, in the model's units."""

    gain: complex  # g·f·√P
    variance: float


def read_paths(
    bench: Bench, calibration: Calibration, blocks: Sequence[HeardBlock]
) -> tuple[list[list[PathEstimate]], SoundingEvidence]:
    """Return the path through each relay of each block. Raises BurstFailed for a faulty frame.

    Frames must come in time order, because each is checked against `calibration.memory`, and
    then added to it.
    """
    memory, slots = calibration.memory, [slot for block in blocks for slot in block.slots]
    if checks_apply(bench):
        lateness = check_slots(bench, calibration, slots, "pilot")
        _check_order(memory, blocks)
        hit = _hit_slots(memory, slots)
        _remember_noise(memory, blocks)
        if hit:
            blocks = [
                block._replace(slots=[slot._replace(hit=slot in hit) for slot in block.slots])
                for block in blocks
            ]
            slots = [slot for block in blocks for slot in block.slots]
        for block in blocks:
            _check_pairs(block.slots)
        _remember_delays(memory, lateness)
    paths = [_paths(bench, memory, block) for block in blocks]
    memory.remember_powers(
        {
            (block.source, relay): path
            for block, found in zip(blocks, paths, strict=True)
            for relay, path in zip(block.relays, found, strict=True)
        }
    )
    for block in blocks:
        _remember_heard(memory, block.slots)
    return paths, SoundingEvidence(hit_slots=sum(slot.hit for slot in slots), echoes=_echoes(slots))


def was_hit(calibration: Calibration, blocks: Sequence[HeardBlock]) -> bool:
    """Whether an outside burst hit any slot of this frame."""
    return bool(_hit_slots(calibration.memory, [slot for each in blocks for slot in each.slots]))


def _hit_slots(memory: PathMemory, slots: Sequence[PilotSlot]) -> list[PilotSlot]:
    """Return the slots that an outside burst hit.

    Their noise is far above the prediction, the last frame's, and that of the relay's other slots.
    """
    hit = []
    for relay, own in grouped(slots, lambda slot: slot.relay).items():
        matches = [slot.match for slot in own if slot.match]
        if not matches:
            continue
        # The link to the destination may have come out of a fade, and the relay's noise with it.
        heard = sum(max(slot.heard or memory.known(slot).heard, _LEAST_HEARD) for slot in own)
        forwarded = sum(match.power for match in matches) / heard
        forwarded = max(forwarded, memory.known(own[0]).forwarded_noise)
        share = _DISTORTION + 2 * max(memory.known(slot).distortion for slot in own)
        loudness = [
            match.noise / (slot.floor + forwarded + share * match.power)
            for slot, match in zip(own, matches, strict=True)
        ]
        level = max(1.0, min(*loudness, _LOUDER * memory.loudness.get(relay, 1.0)))
        memory.loudness[relay], limit = level, level * (3 + 12 / math.sqrt(own[0].symbols))
        hit += [
            slot
            for slot, match, times in zip(own, matches, loudness, strict=True)
            if times > limit and match.noise > _LOUDER * memory.known(slot).noise
        ]
    return hit


def _remember_noise(memory: PathMemory, blocks: Sequence[HeardBlock]) -> None:
    """Note the noise in the quieter of each path's slots.

    What is there in every frame, such as the other relays' carrier leakage, is no outside burst.
    """
    for first, second in (pair for block in blocks for pair in _pairs(block.slots)):
        if first.match and second.match:
            memory.known(first).noise = min(first.match.noise, second.match.noise)


def _check_order(memory: PathMemory, blocks: Sequence[HeardBlock]) -> None:
    """Raise BurstFailed if slots hold their neighbours' pilots.

    A loss of whole periods leaves every pilot in its place, but a path's two slots then disagree.
    That is no fault if each only rises to its usual size, as with an amplifier that warms up.
    """
    warming = []
    for first, second in (pair for block in blocks for pair in _pairs(block.slots)):
        low, high = sorted((abs(first.gain), abs(second.gain)))
        peak, variance = memory.known(first).peak, first.variance + second.variance
        least = max(_UNLIKE_DEVIATIONS**2 * variance, _UNLIKE_PEAK**2 * peak)
        if low < _UNLIKE * high and (high - low) ** 2 > least:
            warming.append(abs(second.gain) == high and (_UNLIKE * high) ** 2 < peak)
    if len(warming) > 1 and not all(warming):
        reason = (
            "Several pilots ended early or lay in each other's slots, so a radio has probably lost "
            "samples without reporting it. Lower the sample rate, or the hosts' load."
        )
        raise BurstFailed("samples-lost", None, reason)


def _check_pairs(block: Sequence[PilotSlot]) -> None:
    """Raise BurstFailed for a path that has no good slot, or that ended between its two."""
    for first, second in _pairs(block):
        if first.hit and second.hit:
            raise outside_burst(f"the pilots through {first.relay}")
        power, left = abs(first.gain) ** 2, abs(second.gain) ** 2
        strong = power > _STRONG_SNR * max(first.variance, second.variance)
        if strong and left < _COLLAPSED * power and not second.hit:
            reason = f"The pilot of {first.source} through {first.relay} ended before its time."
            raise BurstFailed("samples-lost", None, reason)


def _paths(bench: Bench, memory: PathMemory, block: HeardBlock) -> list[PathEstimate]:
    """Each relay's two slots, turned back by the error in frequency and averaged."""
    starts, pairs = block.order.slots, _pairs(block.slots)
    gaps = tuple(starts[-1 - n] - starts[n] for n in range(len(pairs)))
    error = _frequency_error(pairs, gaps) if bench.loop.correct_frequency else 0.0
    if error:
        measured = block.order.source.frequency + error
        before = memory.frequencies.get(block.source, block.order.source.frequency)
        memory.frequencies[block.source] = before + _FOLLOW * (measured - before)
    paths = []
    for (first, second), gap in zip(pairs, gaps, strict=True):
        turn = cmath.rect(1, math.pi * error * gap)
        early, late = first.gain * turn, second.gain / turn
        if first.hit or second.hit:
            gain, variance = (late, second.variance) if first.hit else (early, first.variance)
            paths.append(PathEstimate(gain, variance + _LONE_SLOT * abs(gain) ** 2))
        else:
            paths.append(PathEstimate((early + late) / 2, (first.variance + second.variance) / 4))
    return paths


def _frequency_error(pairs: Sequence[tuple[PilotSlot, PilotSlot]], gaps: tuple[int, ...]) -> float:
    """How far the source has drifted from its expected frequency, in cycles per sample.

    Zero unless the phases between the pairs' slots, `gaps` samples apart, show that clearly.
    """
    products = [
        0 if a.hit or b.hit else 2 * b.gain * a.gain.conjugate() / (a.variance + b.variance)
        for a, b in pairs
    ]
    likelihood = (_turns_back(gaps) @ products).real
    # One pair alone fits errors a whole turn apart equally well, so the smaller is preferred.
    best = int(np.argmax(likelihood - 0.01 * np.abs(_TURNS) * likelihood.max()))
    clear = likelihood[best] - likelihood[_TURNS.size // 2] > _DRIFT_EVIDENCE
    return float(_TURNS[best] / gaps[0]) if clear else 0.0


@lru_cache(maxsize=8)
def _turns_back(gaps: tuple[int, ...]) -> NDArray[np.complex128]:
    """For each frequency error that is tried, the factors that undo it over each gap."""
    factors: NDArray[np.complex128] = np.exp(-2j * np.pi * np.outer(_TURNS / gaps[0], gaps))
    return factors


def _remember_delays(memory: PathMemory, lateness: dict[tuple[str, str], Lateness]) -> None:
    if not lateness:
        return
    for key, each in lateness.items():
        memory.paths[key].late += _FOLLOW * each.samples
    moved = sum(each.samples**2 - each.variance for each in lateness.values()) / len(lateness)
    memory.delay_change += _FOLLOW * (max(moved, 0.0) - memory.delay_change)


def _remember_heard(memory: PathMemory, block: Sequence[PilotSlot]) -> None:
    """Update the source's SNR at each relay, from the power that the relay heard in its two slots.

    That is their mean or, if they differ widely, the one that is nearer to the last value.
    An outside burst that hit both slots may not show behind a weak second hop. So while the paths
    stand still, a rise is believed only when the next sounding repeats it.
    """
    for first, second in _pairs(block):
        if first.heard is not None and second.heard is not None:
            low, high = sorted((first.heard, second.heard))
            path, scatter = memory.known(first), 0.2 + 4 / math.sqrt(first.symbols)
            heard = (low + high) / 2
            if high - low > (low + 2) * scatter:
                heard = low if path.heard < heard else high
            risen = heard - path.heard > (path.heard + 2) * scatter
            path.rose = risen and memory.change < _STILL and not path.rose
            if not path.rose:
                path.heard = heard


def _echoes(slots: Sequence[PilotSlot]) -> dict[str, float]:
    """For each relay with a clear pilot, its echoes' power over its paths'."""
    totals: dict[str, tuple[float, float]] = {}
    for slot in slots:
        if slot.match and slot.match_snr > _STRONG_SNR and not slot.hit:
            echo, power = totals.get(slot.relay, (0.0, 0.0))
            totals[slot.relay] = echo + slot.match.echo, power + slot.match.power
    return {relay: echo / power for relay, (echo, power) in totals.items()}


def _pairs(block: Sequence[PilotSlot]) -> list[tuple[PilotSlot, PilotSlot]]:
    return [(block[n], block[-1 - n]) for n in range(len(block) // 2)]
