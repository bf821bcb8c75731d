"""Estimates every source-relay-destination path, from pilots that the relays forward.

Sources send in turn. During each one's block, the relays forward one at a time, and then again in
reverse order. Every relay's two slots thus have the same mean time, and an error in the frequency
offset turns all paths alike. Blocks are packed into frames that a relay can hold for the forward
delay. Relays that do not fit one block are sounded in groups, which share the strongest relay as
their phase reference.

The path of source k through relay m is g_m f_mk √P_k, where P_k is the source's power, f_mk its
channel to the relay, and g_m the relay's channel to the destination. Arrays are (M, K), for M
relays and K sources. Plans count time in samples (see `bench`).
"""

import cmath
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from nodes import messages as m
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL
from testbed.beamforming.model import Real
from testbed.control.bench import Bench, result_of, wrong_answer
from testbed.control.calibration import Calibration, expected, forward_order
from testbed.control.forwarded_pilots import ForwardedPilots, pilot_gate
from testbed.control.hidden_faults import check_samples
from testbed.control.pilot_check import HeardBlock, PathEstimate, read_paths, was_hit
from testbed.control.transmission import Transmission
from testbed.runs.evidence import SoundingEvidence
from testbed.runs.records import Sounding
from testbed.scenario.timing import MARGIN, SLOT_GUARD, frame_samples, slot_pitch, slot_symbols

_GAP = 4 * MARGIN  # the samples that a block takes besides its slots


class _Group(NamedTuple):
    """Who takes part in one block."""

    source: str
    relays: tuple[str, ...]  # the first is the phase reference


@dataclass(frozen=True)
class Frame:
    """A sounding frame as it is planned: for each block, who is in it and its middle's time."""

    transmission: Transmission
    groups: Sequence[_Group]
    blocks: Sequence[m.Block]
    middles: Sequence[float]


def plan_frames(
    bench: Bench, calibration: Calibration, start: float, only: int | None = None
) -> list[Frame]:
    """Plan a sounding from time `start`, or `only` the frame at this position in it."""
    layout, frames = list(_layout(bench, calibration)), []
    for groups in layout if only is None else [layout[only]]:
        frames.append(_plan_frame(bench, calibration, groups, start))
        pause = bench.samples(bench.margins.turnover.seconds + bench.delivery_s)
        start = frames[-1].transmission.end + bench.forward_delay + pause
    return frames


def read_frames(
    bench: Bench,
    calibration: Calibration,
    frames: Sequence[Frame],
    results: Sequence[Mapping[str, m.Result]],
) -> Sounding:
    """Return the paths that these frames' results show. Raises BurstFailed for a faulty one."""
    rows = {name: row for row, name in enumerate(bench.relay_names)}
    shape = len(rows), len(bench.source_names)
    paths, variance = np.zeros(shape, np.complex128), np.full(shape, np.inf)
    heard, times = calibrated_powers(bench, calibration), np.zeros(shape)
    references: dict[str, PathEstimate] = {}
    hit_slots, echoes = 0, dict[str, float]()
    # The gains wait for this, so it works on scalars: numpy is slower on so few.
    for frame, answers in zip(frames, results, strict=True):
        blocks = _heard_blocks(bench, calibration, frame, answers)
        estimates, evidence = read_paths(bench, calibration, blocks)
        hit_slots, echoes = hit_slots + evidence.hit_slots, echoes | evidence.echoes
        for block, found, middle in zip(blocks, estimates, frame.middles, strict=True):
            k, skipped = bench.source_names.index(block.source), int(block.source in references)
            found = _joined(references.setdefault(block.source, found[0]), found, skipped)
            for relay, path in zip(block.relays[skipped:], found, strict=True):
                place = rows[relay], k
                (paths[place], variance[place]), times[place] = path, middle
                heard[place] = calibration.memory.paths[block.source, relay].heard
    times[np.isinf(variance)] = times[np.isfinite(variance)].mean()
    return Sounding(
        time_s=times / bench.rate_hz,
        paths=paths,
        variance=variance,
        heard=heard,
        evidence=SoundingEvidence(hit_slots=hit_slots, echoes=echoes),
    )


def calibrated_powers(bench: Bench, calibration: Calibration) -> Real:
    """Return |f_mk|² P_k (M, K) as the calibration measured it, with zeros for unheard links."""
    links = calibration.snr
    return np.array(
        [[links.get((s, r), 0.0) for s in bench.source_names] for r in bench.relay_names]
    )


def _joined(reference: PathEstimate, group: list[PathEstimate], later: int) -> list[PathEstimate]:
    """Return a group's paths, on the phase of the source's first group.

    A `later` group is turned so that its first path has the phase of `reference`. That path is
    dropped, and the variance of the turn is added to the others'.
    """
    if not later:
        return group
    first, *others = group
    turn = cmath.rect(1, cmath.phase(reference.gain * first.gain.conjugate()))
    doubt = min((reference.variance + first.variance) / (2 * abs(reference.gain) ** 2 + 1e-300), 2)
    return [PathEstimate(gain * turn, noise + abs(gain) ** 2 * doubt) for gain, noise in others]


def _layout(bench: Bench, calibration: Calibration) -> Iterator[list[_Group]]:
    """The blocks of each frame. A frame is short enough for the relays to forward it in time."""
    room, pitch = frame_samples(bench.setup), slot_pitch(bench.loop)
    others = min((room - _GAP) // (2 * pitch), 256) - 1
    groups = max(1, math.ceil((len(calibration.relays) - 1) / others))
    frame: list[_Group] = []
    used = 0
    for number in range(groups):
        for source in calibration.sources:
            best = max(calibration.relays, key=lambda r: calibration.path_snr(source, r))
            rest = [name for name in calibration.relays if name != best]
            group = _Group(source, (best, *rest[number::groups]))
            length = 2 * pitch * len(group.relays) + _GAP
            # A host that is too busy to turn a whole frame round gets one for each block.
            full = bench.margins.short_frames or used + length > room
            if frame and (full or any(earlier.source == source for earlier in frame)):
                yield frame
                frame, used = [], 0
            frame.append(group)
            used += length
    yield frame


def _plan_frame(
    bench: Bench, calibration: Calibration, groups: Sequence[_Group], start: float
) -> Frame:
    pitch, symbols, clocks = slot_pitch(bench.loop), slot_symbols(bench.loop), calibration.clocks
    delay, offset = bench.forward_delay, 0
    listen = clocks[bench.destination].tick(start + delay + calibration.latency)
    window = clocks[bench.destination].time(listen) - delay - calibration.latency
    sends: dict[str, m.Send] = {}
    gates: dict[str, list[m.Gate]] = {}  # their offsets are ticks, until the window is known
    blocks, middles = [], []
    for source, relays in groups:
        order = (*relays, *reversed(relays))
        sends[source] = m.Send(
            start=clocks[source].tick(start + offset),
            count=len(order) * pitch + 2 * MARGIN,
            pattern=source,
            symbols=symbols,
            lead_in=MARGIN,
            amplitude=bench.amplitude(source),
            leakage=calibration.nodes[source].leakage,
        )
        opens = [offset + MARGIN + i * pitch for i in range(len(order))]
        for relay, at in zip(order, opens, strict=True):
            gate = pilot_gate(
                bench, calibration, source, relay, clocks[relay].tick(start + at), pitch
            )
            gates.setdefault(relay, []).append(gate)
        slots = tuple(at + SLOT_GUARD for at in opens)
        middle = (slots[0] + slots[-1] + SAMPLES_PER_SYMBOL * symbols - 1) / 2
        where = expected(bench, calibration, source, sends[source], window, middle)
        blocks.append(m.Block(where, slots))
        middles.append(start + middle)
        offset += len(order) * pitch + _GAP

    forwards = {}
    for relay, own in gates.items():
        first = own[0].offset - SLOT_GUARD
        count = own[-1].offset + pitch + SLOT_GUARD - first
        placed = [replace(gate, offset=gate.offset - first) for gate in own]
        forwards[relay] = forward_order(bench, calibration, relay, first, count, delay, placed)
    dc = calibration.floors[bench.destination].dc
    sound = m.Sound(listen, offset, dc, tuple(blocks), calibration.idle_carriers)
    return Frame(
        Transmission(sends, forwards, sound, start, start + offset), groups, blocks, middles
    )


def _heard_blocks(
    bench: Bench, calibration: Calibration, frame: Frame, results: Mapping[str, m.Result]
) -> list[HeardBlock]:
    """Each block's slots, beside what the relays say that they received and did."""
    found = result_of(results, bench.destination, m.Sounded).blocks
    if len(found) != len(frame.blocks):
        raise wrong_answer(bench.destination)
    pilots = ForwardedPilots(bench, calibration, frame.transmission.forwards, results)
    blocks = [
        HeardBlock(source, relays, order, pilots.read(source, relays + relays[::-1], order, slots))
        for (source, relays), order, slots in zip(frame.groups, frame.blocks, found, strict=True)
    ]
    check_samples(calibration, results, lambda: was_hit(calibration, blocks), "the pilots")
    return blocks
