"""Finds the faults that drivers do not report, in pilots that the relays forwarded one at a time.

A slot is one source's pilot through one relay (`path_memory.PilotSlot`), and its match is the delay
at which it correlates best with that pilot. A marker is such a slot at the end of a data burst.

A burst that never left leaves its slots empty. Lost samples move the pilot far from its place, and
a burst that left a sample late moves it by one sample against the other relays'. None of these
tests looks at an SINR, so repeating the bursts that they reject cannot bias the measured SINR.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from nodes import messages as m
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL
from testbed.control.alignment import delay_variance
from testbed.control.bench import Bench, BurstFailed, check_clipping
from testbed.control.calibration import Calibration
from testbed.control.path_memory import PathMemory, PilotSlot
from testbed.control.survey import filled_gap

# From this SNR on (linear, over the whole slot), a slot's best match is its pilot.
# Noise reaches it in one slot of 10^10.
_CLEAR_SNR = 30.0
# A pilot that has moved fills only part of its slot, so it is believed from a lower SNR.
# Noise reaches this one in about one marker of 10^5.
_MOVED_SNR = 22.0
# A pilot that is more samples than this from its place has been moved by lost samples.
_FAR = 4.5
# A relay is out of step when it moved by this many samples, and this many standard deviations.
_OUT_OF_STEP = 0.65
_DEVIATIONS = 4.0
# A silent pilot's expected power is lowered, in case it had faded after all. Each of a relay's n
# slots that is under suspicion lowers its path's by the nth root of this factor.
_DOUBTED = 0.25


class Lateness(NamedTuple):
    """How much later than before a path's pilot came, against its source's other paths."""

    samples: float
    variance: float


class ClockSlipped(BurstFailed):
    """A destination without timestamps has lost `samples` samples, modulo the pilot's period."""

    def __init__(self, node: str, reason: str, samples: int) -> None:
        super().__init__("samples-lost", node, reason)
        self.samples = samples


def checks_apply(bench: Bench) -> bool:
    """Whether to check the pilots. With a correction off, they are out of place on purpose."""
    return bench.loop.calibrate_delay and bench.loop.correct_frequency


def outside_burst(what: str) -> BurstFailed:
    """The failure for a burst of interference from a transmitter outside the testbed."""
    reason = f"An outside burst hit {what}. Try another carrier, or find what else uses this one."
    return BurstFailed("interference", None, reason)


def check_samples(
    calibration: Calibration,
    results: Mapping[str, m.Result],
    was_hit: Callable[[], bool],
    what: str,
) -> dict[str, float]:
    """Raise BurstFailed for samples that clipped or were filled in. Returns as `check_clipping`.

    Clipping counts as `interference`, and not as too high a gain, if `was_hit` finds an outside
    burst in the samples.
    """
    try:
        shares = check_clipping(results)
    except BurstFailed:
        if was_hit():
            raise outside_burst(what) from None
        raise
    for name, floor in calibration.floors.items():
        stuck: float = getattr(results.get(name), "stuck", 0.0)
        if floor.shows_noise and stuck:
            raise filled_gap(name)
    return shares


def check_slots(
    bench: Bench, calibration: Calibration, slots: Sequence[PilotSlot], part: str
) -> dict[tuple[str, str], Lateness]:
    """Raise BurstFailed if the slots show a fault. `part` names the burst in the reason.

    Returns the lateness of each (source, relay) that was clear enough to be timed.
    """
    _check_places(bench, calibration, slots, part)
    # Agents of the first release (protocol 1) send no markers. Their silence must show in a
    # sounding's paths instead.
    if not bench.released_agents:
        _check_presence(bench, calibration, slots, part)
    lateness = _lateness(calibration.memory, slots)
    for relay in dict.fromkeys(relay for _, relay in lateness):
        own = [each for (_, name), each in lateness.items() if name == relay]
        shift, variance = _weighted(own)
        variance += calibration.memory.delay_change
        # Multipath moves a relay's paths apart, and a late burst moves them all alike.
        alike = all(each.samples * shift > 0.4 * shift**2 for each in own)
        if alike and abs(shift) > max(_OUT_OF_STEP, _DEVIATIONS * math.sqrt(variance)):
            reason = (
                f"The {part} from {relay} came {abs(shift):.1f} samples "
                f"{'after' if shift > 0 else 'before'} the other relays'. Its driver sent a burst "
                "off its time, or lost a sample."
            )
            raise BurstFailed("samples-lost", relay, reason)
    return lateness


def _check_places(
    bench: Bench, calibration: Calibration, slots: Sequence[PilotSlot], part: str
) -> None:
    known = calibration.memory.known
    far = [
        (slot, slot.match.late)
        for slot in slots
        if slot.match
        and slot.match_snr > _MOVED_SNR
        and abs(slot.match.late) > _FAR
        # In a slot too faint to show its pilot, the best match is noise, and far too strong.
        and known(slot).power / 10 < slot.match.power < 10 * known(slot).peak
    ]
    if not far:
        return
    # A relay that loses samples moves only its own slots, and the destination moves everyone's.
    moved, others = far[0][0].relay, [slot for slot in slots if slot.relay != far[0][0].relay]
    node = bench.destination if others else None
    if all(slot.relay == moved for slot, _ in far) and any(map(_is_in_place, others)):
        node = moved
    who = node or f"{moved} or {bench.destination}"
    reason = (
        f"The {part} arrived {abs(far[0][1]):.0f} samples or more off its place, so {who} has "
        "probably lost samples without reporting it. Lower the sample rate, or the host's load."
    )
    # A slip lasts, so no slot after the first that it moved is in its place.
    if not calibration.timed and not any(map(_is_in_place, slots[slots.index(far[0][0]) :])):
        last, late = far[-1]
        lost = round(-late) % (SAMPLES_PER_SYMBOL * last.symbols)
        if node != moved:
            raise ClockSlipped(bench.destination, reason, lost)
    raise BurstFailed("samples-lost", node, reason)


def _is_in_place(slot: PilotSlot) -> bool:
    return slot.match is not None and slot.match_snr > _CLEAR_SNR and abs(slot.match.late) <= _FAR


def _check_presence(
    bench: Bench, calibration: Calibration, slots: Sequence[PilotSlot], part: str
) -> None:
    memory = calibration.memory
    by_source = grouped(slots, lambda slot: slot.source)
    by_relay = grouped(slots, lambda slot: slot.relay)
    sources = [name for name, own in by_source.items() if memory.vanished(own)]
    relays = [name for name, own in by_relay.items() if memory.vanished(own)]
    if not sources and not relays:
        return
    nothing = memory.vanished(slots)
    if nothing and not calibration.timed:
        reason = f"The {part} is not in the window of {bench.destination}, whose clock has slipped."
        raise BurstFailed("samples-lost", bench.destination, reason)
    for slot in slots:
        if slot.source in sources or slot.relay in relays:
            memory.known(slot).power *= _DOUBTED ** (1 / len(by_relay[slot.relay]))
    # A silent source empties a slot of several relays, and a silent relay one of several sources.
    sources = [name for name in sources if not {s.relay for s in by_source[name]} <= set(relays)]
    suspects = sources or relays
    if nothing and not sources:
        suspects = [*by_source] if len(by_source) == 1 else []
        suspects += [*by_relay] if len(by_relay) == 1 else []
    node = suspects[0] if len(suspects) == 1 or not nothing else None
    who = f"from {node or ' or '.join(suspects)}" if suspects else "of every relay"
    reason = f"The {part} {who} never left, or was cut short, though no driver reported that."
    raise BurstFailed("missing", node, reason)


def _lateness(memory: PathMemory, slots: Sequence[PilotSlot]) -> dict[tuple[str, str], Lateness]:
    """Each path's lateness against the median path of its source, which itself gets none.

    A source's own lateness moves all its paths alike, and does no harm.
    """
    timed: dict[str, dict[str, list[Lateness]]] = defaultdict(lambda: defaultdict(list))
    for slot in slots:
        if slot.match and _is_in_place(slot):
            variance = delay_variance(slot.match_snr, slot.match.echo / slot.match.power)
            late = slot.match.late - memory.known(slot).late
            timed[slot.source][slot.relay].append(Lateness(late, variance))
    found = {}
    for source, by_relay in timed.items():
        paths = {relay: _weighted(own) for relay, own in by_relay.items()}
        usual = statistics.median_low(paths.values())
        for relay, path in paths.items():
            if path is not usual:
                variance = path.variance + usual.variance
                found[source, relay] = Lateness(path.samples - usual.samples, variance)
    return found


def _weighted(estimates: Sequence[Lateness]) -> Lateness:
    weight = sum(1 / each.variance for each in estimates)
    return Lateness(sum(each.samples / each.variance for each in estimates) / weight, 1 / weight)


def grouped(
    slots: Iterable[PilotSlot], key: Callable[[PilotSlot], str]
) -> dict[str, list[PilotSlot]]:
    groups: dict[str, list[PilotSlot]] = {}
    for slot in slots:
        groups.setdefault(key(slot), []).append(slot)
    return groups
