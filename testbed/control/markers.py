"""Ends each data burst with markers: short pilots that show whether every radio did its part.

The relays' data add up at the destination, so a relay that stayed silent, sent a sample late or
lost samples only changes the SINR, and that is no evidence of a fault. After the data, in the same
burst, the sources therefore send a pilot in turn, and the relays forward it one at a time:

    source1   |------ data ------| pilot pilot pilot
    source2   |------ data ------|                   pilot
    relay1    |------ data ------| pilot
    relay2    |------ data ------|       pilot       pilot
    relay3    |------ data ------|             pilot

Whatever kept a burst from leaving, cut it short or moved it has done the same to its marker.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from nodes import messages as m
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL
from nodes.messages.signals import Marker
from testbed.control.bench import Bench, result_of, wrong_answer
from testbed.control.calibration import Calibration, expected
from testbed.control.forwarded_pilots import ForwardedPilots, pilot_gate
from testbed.control.hidden_faults import check_slots, checks_apply
from testbed.control.path_memory import KnownPath
from testbed.scenario.timing import MARGIN, SLOT_GUARD

_SYMBOLS = 64
_PITCH = SAMPLES_PER_SYMBOL * _SYMBOLS + 2 * SLOT_GUARD  # samples from one pilot to the next
# If a relay's marker from the wanted source is under this linear SNR per symbol, the relay also
# forwards one from its strongest source, provided that this has over twice the SNR.
_CLEAR_SNR = 4.0
# The markers take at most this share of the forward delay, and leave a relay this long to send.
_LONGEST_SHARE = 0.2
_TURNAROUND_S = 0.005


class MarkedOrders(NamedTuple):
    """The orders of one data burst, and the relays that forward each source's marker in turn."""

    sends: Mapping[str, m.Send]
    forwards: Mapping[str, m.Forward]
    measure: m.Measure
    layout: Mapping[str, list[str]]


def marks_every_radio(bench: Bench) -> bool:
    """Whether this round's data bursts have room for a marker from each source and each relay."""
    sources, relays = len(bench.sources), len(bench.relays)
    return _room(bench) >= (sources + relays - 1) * _PITCH + sources * 2 * SLOT_GUARD


def marker_samples(bench: Bench, calibration: Calibration) -> int:
    """By how many samples `add_markers` lengthens the next data burst, at most."""
    blocks = _layout(bench, calibration)
    return sum(map(_block_samples, blocks.values())) + 2 * MARGIN if blocks else 0


def add_markers(
    bench: Bench,
    calibration: Calibration,
    sends: Mapping[str, m.Send],
    forwards: Mapping[str, m.Forward],
    measure: m.Measure,
    window: float,
) -> MarkedOrders:
    """The orders of one data burst, with its markers. `window` is as for `expected`."""
    clocks, wanted = calibration.clocks, calibration.sources[0]
    sends, forwards = dict(sends), dict(forwards)
    time = round(clocks[wanted].time(sends[wanted].start, sends[wanted].count)) + SLOT_GUARD
    blocks, layout = [], _layout(bench, calibration)
    for source, relays in layout.items():
        data, size = sends[source], _block_samples(relays)
        offset = clocks[source].tick(time) - data.start
        marker = Marker(source, _SYMBOLS, data.count, offset)
        sends[source] = replace(data, count=offset + size, marker=marker)
        opens = [time + SLOT_GUARD + n * _PITCH for n in range(len(relays))]
        for relay, at in zip(relays, opens, strict=True):
            order = forwards[relay]
            opening = clocks[relay].tick(at) - order.start
            gate = pilot_gate(bench, calibration, source, relay, opening, _PITCH)
            forwards[relay] = replace(
                order,
                count=gate.offset + _PITCH + SLOT_GUARD,
                data_count=order.data_count or order.count,
                gates=(*order.gates, gate),
            )
        slots = tuple(round(at - window) + SLOT_GUARD for at in opens)
        middle = (slots[0] + slots[-1] + SAMPLES_PER_SYMBOL * _SYMBOLS - 1) / 2
        pilot = m.Send(data.start, size, source, _SYMBOLS, offset, data.amplitude, data.leakage)
        blocks.append(m.Block(expected(bench, calibration, source, pilot, window, middle), slots))
        time += size
    if blocks:
        measure = replace(
            measure,
            count=blocks[-1].slots[-1] + SAMPLES_PER_SYMBOL * _SYMBOLS,
            data_count=measure.count,
            markers=tuple(blocks),
            dc=calibration.floors[bench.destination].dc,
        )
    return MarkedOrders(sends, forwards, measure, layout)


def check_markers(
    bench: Bench,
    calibration: Calibration,
    orders: MarkedOrders,
    results: Mapping[str, m.Result],
    sending: Collection[str],
) -> None:
    """Raise BurstFailed if the markers show a fault of a source, or of a relay in `sending`."""
    order = orders.measure
    if not order.markers:
        return
    measured = result_of(results, bench.destination, m.Measured)
    if len(measured.markers) != len(order.markers):
        raise wrong_answer(bench.destination)
    pilots = ForwardedPilots(bench, calibration, orders.forwards, results)
    blocks = zip(orders.layout.items(), order.markers, measured.markers, strict=True)
    slots = [
        slot
        for (source, relays), block, found in blocks
        for slot in pilots.read(source, relays, block, found)
        # A relay without a gain adds nothing to the data, but may carry an interferer's marker.
        if slot.relay in sending or source != calibration.sources[0]
    ]
    check_slots(bench, calibration, slots, "data burst")


def _layout(bench: Bench, calibration: Calibration) -> dict[str, list[str]]:
    """The relays that forward each source's marker, in order. The weakest go if time is short."""
    room = _room(bench)
    wanted, *others = sources = calibration.sources
    snr = {key: _snr(bench, path) for key, path in calibration.memory.paths.items()}
    relays = sorted(calibration.relays, key=lambda relay: -snr[wanted, relay])
    slots = [(wanted, relays[0])]
    slots += [(source, max(relays, key=lambda relay: snr[source, relay])) for source in others]
    slots += [(wanted, relay) for relay in relays[1:]]
    for relay in relays:
        best = max(sources, key=lambda source: snr[source, relay])
        if snr[wanted, relay] < min(_CLEAR_SNR, snr[best, relay] / 2):
            slots.append((best, relay))
    blocks: dict[str, list[str]] = {}
    for source, relay in dict.fromkeys(slots):
        room -= _PITCH + (0 if source in blocks else 2 * SLOT_GUARD)
        if room >= 0:
            blocks.setdefault(source, []).append(relay)
    return blocks


def _snr(bench: Bench, path: KnownPath) -> float:
    """The SNR per symbol of a path's pilot at the whole power budget, by its last sounding."""
    heard = max(path.heard, 0.0)
    # The divisor is the relay's forwarded noise, plus the destination's over the relay's gain².
    return path.power / (path.power / max(heard, 1.0) + (heard + 1) / bench.plan.budget)


def _room(bench: Bench) -> int:
    """The samples that the markers may take."""
    if bench.released_agents or not checks_apply(bench):
        return 0
    delay_s, data = bench.loop.forward_delay_s, SAMPLES_PER_SYMBOL * bench.loop.data_symbols
    left = bench.samples(delay_s - _TURNAROUND_S) - data - 8 * MARGIN
    return min(bench.samples(_LONGEST_SHARE * delay_s), left)


def _block_samples(relays: Collection[str]) -> int:
    return len(relays) * _PITCH + 2 * SLOT_GUARD
