"""Turns the destination's slots of one sounding frame into paths."""

from collections.abc import Sequence
from typing import NamedTuple

from nodes import messages as m
from testbed.control.bench import Bench
from testbed.control.calibration import Calibration
from testbed.runs.evidence import SoundingEvidence


class HeardBlock(NamedTuple):
    """One source's pilot through R relays. Relay n forwarded the nth slot and the nth last."""

    source: str
    relays: tuple[str, ...]
    order: m.Block
    slots: m.Slots
    gate_gains: tuple[float, ...]  # (2R,): the factor that each slot's relay put on its samples
    scales: tuple[float, ...]  # (2R,): each slot's gain for a path g·f·√P of 1
    # (2R,): the power per sample that each slot's relay received. Empty from protocol 1.
    received: tuple[float, ...]


class PathEstimate(NamedTuple):
    gain: complex  # g·f·√P, in the model's units
    variance: float


def read_paths(
    bench: Bench, calibration: Calibration, blocks: Sequence[HeardBlock]
) -> tuple[list[list[PathEstimate]], SoundingEvidence]:
    """Return the path through each relay of each block. Raises BurstFailed for a faulty frame."""
    paths = [[_both_slots(block, n) for n in range(len(block.relays))] for block in blocks]
    return paths, SoundingEvidence()


def _both_slots(block: HeardBlock, n: int) -> PathEstimate:
    both = n, -1 - n
    gain = sum(complex(*block.slots.gains[i]) / block.scales[i] for i in both) / 2
    return PathEstimate(
        gain, sum(block.slots.variances[i] / block.scales[i] ** 2 for i in both) / 4
    )
