"""Sounds every source-relay-destination path, through the relays and with the data's delay.

Sources send in turn. During each one's block, the relays forward one at a time, and then again in
reverse order. Every relay's two slots thus have the same mean time, and an error in the frequency
offset turns all paths alike. Relays that do not fit one block are sounded in groups, which share
the strongest relay as their phase reference.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nodes import messages as m
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL
from testbed.beamforming.model import Complex, Real, from_db
from testbed.control.bench import Bench, check_clipping, result_of, wrong_answer
from testbed.control.calibration import Calibration, expected, forward_order
from testbed.runs.records import Estimate
from testbed.scenario.plan import MARGIN, SLOT_GUARD, frame_samples, slot_pitch, slot_symbols

# A relay's filter passes more noise than the matched filter does: at most twice as much.
_FORWARDED_NOISE = 2.0
_GAP = 4 * MARGIN


class _Block(NamedTuple):
    source: str
    relays: tuple[str, ...]  # the first is the phase reference


class _Path(NamedTuple):
    gain: complex  # h·√P, in the model's units
    variance: float


def sound(bench: Bench, calibration: Calibration, powers: Real) -> Estimate:
    """Gains wait for this, so what follows a frame is scalar work: numpy is slower on so little."""
    rows = {name: row for row, name in enumerate(bench.relay_names)}
    shape = len(rows), len(bench.source_names)
    paths, variance = np.zeros(shape, np.complex128), np.zeros(shape)
    heard = np.array([calibration.heard_at(r) if r in calibration.relays else 0.0 for r in rows])
    references: dict[str, _Path] = {}
    for frame in list(_frames(bench, calibration)):
        for (source, relays), found in _send_frame(bench, calibration, frame):
            k = bench.source_names.index(source)
            if source in references:
                relays, found = relays[1:], _joined(references[source], found)
            else:
                references[source] = found[0]
            for relay, path in zip(relays, found, strict=True):
                paths[rows[relay], k], variance[rows[relay], k] = path
    return split_hops(paths / np.sqrt(powers), variance / powers, heard, powers)


def _joined(reference: _Path, group: Sequence[_Path]) -> list[_Path]:
    """A later group's other paths, turned so that its first has the reference's phase."""
    first, *others = group
    turn = cmath.rect(1, cmath.phase(reference.gain * first.gain.conjugate()))
    doubt = min((reference.variance + first.variance) / (2 * abs(reference.gain) ** 2 + 1e-300), 2)
    return [_Path(gain * turn, variance + abs(gain) ** 2 * doubt) for gain, variance in others]


def split_hops(paths: Complex, variance: Real, heard: Real, powers: Real) -> Estimate:
    """F and g from the paths h = g·f, and from Σ_k P_k |f_mk|² as each relay measured it.

        |g_m|² = Σ_k P_k |h_mk|² / Σ_k P_k |f_mk|²      ∠g_m = ∠h_m1      f_mk = h_mk / g_m

    All sources enter |g_m|, so that a relay's power under the estimate is the power that it
    measured, however weak the wanted source is there.
    """
    size = np.sqrt(np.abs(paths) ** 2 @ powers / np.where(heard > 0, heard, np.inf))
    g = size * np.exp(1j * np.angle(paths[:, 0]))
    F = np.divide(paths, g[:, None], out=np.zeros_like(paths), where=size[:, None] > 0)
    return Estimate(F=F, g=g, path_variance=variance)


def _frames(bench: Bench, calibration: Calibration) -> Iterator[list[_Block]]:
    """Blocks, packed into frames that are short enough to be forwarded."""
    room, pitch = frame_samples(bench.setup), slot_pitch(bench.loop)
    others = min((room - _GAP) // (2 * pitch), 256) - 1
    groups = max(1, math.ceil((len(calibration.relays) - 1) / others))
    frame: list[_Block] = []
    used = 0
    for group in range(groups):
        for source in calibration.sources:
            best = max(calibration.relays, key=lambda r: _path_snr(bench, calibration, source, r))
            rest = [name for name in calibration.relays if name != best]
            block = _Block(source, (best, *rest[group::groups]))
            length = 2 * pitch * len(block.relays) + _GAP
            if used + length > room or any(earlier.source == source for earlier in frame):
                yield frame
                frame, used = [], 0
            frame.append(block)
            used += length
    yield frame


def _path_snr(bench: Bench, calibration: Calibration, source: str, relay: str) -> float:
    first = calibration.snr.get((source, relay), 0.0)
    second = calibration.snr[relay, bench.destination]
    return first * second / (first + second + 1)


def _factor(bench: Bench, calibration: Calibration, source: str, relay: str) -> float:
    """What brings this source's pilot to the relay's whole allowance of power."""
    received = calibration.snr.get((source, relay), 0.0) + _FORWARDED_NOISE
    amplitude = bench.relay_amplitude(relay, from_db(bench.loop.sounding_power_db))
    return amplitude / math.sqrt(received * calibration.floors[relay].noise)


def _send_frame(
    bench: Bench, calibration: Calibration, frame: Sequence[_Block]
) -> Iterator[tuple[_Block, list[_Path]]]:
    """Each block, with the path through each of its relays."""
    pitch, symbols, clocks = slot_pitch(bench.loop), slot_symbols(bench.loop), calibration.clocks
    delay = bench.loop.forward_delay_s * bench.rate_hz
    start = time = bench.soon()
    listen = clocks[bench.destination].tick(start + delay + calibration.latency)
    window = clocks[bench.destination].time(listen) - delay - calibration.latency
    sends: dict[str, m.Send] = {}
    gates: dict[str, list[tuple[int, float]]] = {}
    blocks = []
    for source, relays in frame:
        order = (*relays, *reversed(relays))
        sends[source] = m.Send(
            start=clocks[source].tick(time),
            count=len(order) * pitch + 2 * MARGIN,
            pattern=source,
            symbols=symbols,
            lead_in=MARGIN,
            amplitude=bench.amplitude(source),
            leakage=calibration.nodes[source].leakage,
        )
        opens = [time + MARGIN + i * pitch for i in range(len(order))]
        for relay, at in zip(order, opens, strict=True):
            factor = _factor(bench, calibration, source, relay)
            gates.setdefault(relay, []).append((clocks[relay].tick(at), factor))
        slots = tuple(at - start + SLOT_GUARD for at in opens)
        middle = (slots[0] + slots[-1] + SAMPLES_PER_SYMBOL * symbols - 1) / 2
        where = expected(bench, calibration, source, sends[source], window, middle)
        blocks.append(m.Block(where, slots))
        time += len(order) * pitch + _GAP

    forwards = {}
    for relay, own in gates.items():
        first = own[0][0] - SLOT_GUARD
        count = own[-1][0] + pitch + SLOT_GUARD - first
        placed = [m.Gate(tick - first, pitch, factor) for tick, factor in own]
        forwards[relay] = forward_order(bench, calibration, relay, first, count, delay, placed)
    floor = calibration.floors[bench.destination]
    # What a path of 1 adds up to at the destination, over its two slots.
    scales = {
        (source, relay): _factor(bench, calibration, source, relay)
        * (2 * math.sqrt(floor.noise) / digital_scale(bench, calibration, relay))
        for source, relays in frame
        for relay in relays
    }
    sounding = m.Sound(listen, time - start, floor.dc, tuple(blocks))
    results = bench.run(sends, forwards, {bench.destination: sounding}, until=time + delay)
    check_clipping(results)

    found = result_of(results, bench.destination, m.Sounded).blocks
    if [(len(f.gains), len(f.variances)) for f in found] != [(len(b.slots),) * 2 for b in blocks]:
        raise wrong_answer(bench.destination)
    for block, heard in zip(frame, found, strict=True):
        yield block, [_path(heard, n, scales[block.source, r]) for n, r in enumerate(block.relays)]


def _path(slots: m.Slots, n: int, scale: float) -> _Path:
    """From the nth slot, and the nth from the end."""
    gain = complex(*slots.gains[n]) + complex(*slots.gains[-1 - n])
    return _Path(gain / scale, (slots.variances[n] + slots.variances[-1 - n]) / scale**2)


def digital_scale(bench: Bench, calibration: Calibration, relay: str) -> float:
    """The factor on a relay's samples that is a gain of 1 in the model.

    The model gives the relay noise of power 1, and the whole budget is `radio.relay_level_dbfs`.
    """
    level = from_db(bench.setup.radio.relay_level_dbfs)
    return math.sqrt(level / (bench.plan.budget * calibration.floors[relay].noise))
