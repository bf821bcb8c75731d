"""How a relay forwards a pilot, and how the destination's estimate of it becomes a path.

Soundings and the data's markers both consist of slots, in each of which one relay forwards one
source's pilot with its whole allowance of power. A gate is that slot as the relay is told it: a
stretch of its receive window, and the gain for that stretch. A path is the complex gain from a
source through one relay to the destination, in the units of `testbed.beamforming.model`, where
every receiver's noise has power 1. A radio's floor is its measured noise power per symbol.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

from nodes import messages as m
from nodes.dsp.forward import held_gates
from nodes.messages.signals import SlotMatch
from testbed.beamforming.model import from_db
from testbed.control.bench import Bench, result_of, wrong_answer
from testbed.control.calibration import Calibration
from testbed.control.path_memory import PilotSlot

# White noise has twice as much power per sample as per symbol, and a relay may forward it all.
NOISE_PER_SAMPLE = 2.0
# A relay holds a pilot's amplitude to this factor over what was planned, should its link rise.
_CEILING = 1.25


def digital_scale(bench: Bench, calibration: Calibration, relay: str) -> float:
    """Return the factor on a relay's samples that is a gain of 1 in the model.

    The model gives the relay noise of power 1, and the whole budget is `radio.relay_level_dbfs`.
    """
    level = from_db(bench.setup.radio.relay_level_dbfs)
    return math.sqrt(level / (bench.plan.budget * calibration.floors[relay].noise))


def pilot_gate(
    bench: Bench, calibration: Calibration, source: str, relay: str, offset: int, count: int
) -> m.Gate:
    """Return the gate that brings this source's pilot, as last heard, to the relay's allowance."""
    snr = max(0.0, calibration.memory.paths[source, relay].heard)
    amplitude = bench.relay_amplitude(relay, from_db(bench.loop.sounding_power_db))
    received = (snr + _background(calibration, relay)) * calibration.floors[relay].noise
    return m.Gate(offset, count, amplitude / math.sqrt(received), _CEILING * amplitude)


class ForwardedPilots:
    """Reads one transmission's blocks of slots, which must be taken in the order of time."""

    def __init__(
        self,
        bench: Bench,
        calibration: Calibration,
        forwards: Mapping[str, m.Forward],
        results: Mapping[str, m.Result],
    ) -> None:
        self._bench, self._floor = bench, calibration.floors[bench.destination].noise
        # For each of a relay's gates: the amplitude that a path of 1 would give the destination,
        # and the source's SNR at the relay.
        self._gates: dict[str, Iterator[tuple[float, float | None]]] = {}
        for relay, forward in forwards.items():
            powers = result_of(results, relay, m.Sent).gate_powers
            if len(powers) not in (0, len(forward.gates)):
                raise wrong_answer(relay)
            unit = math.sqrt(self._floor) / digital_scale(bench, calibration, relay)
            noise, background = calibration.floors[relay].noise, _background(calibration, relay)
            applied = held_gates(forward.gates, powers) if powers else forward.gates
            heard: list[float | None] = [power / noise - background for power in powers]
            heard = heard or [None for _ in applied]
            self._gates[relay] = zip([gate.gain * unit for gate in applied], heard, strict=True)

    def read(
        self, source: str, relays: Sequence[str], order: m.Block, found: m.Slots
    ) -> list[PilotSlot]:
        """Return the slots of one block, which these relays filled in turn."""
        matches = found.matches or (None,) * len(relays)
        if {len(found.gains), len(found.variances), len(matches)} != {len(relays)}:
            raise wrong_answer(self._bench.destination)
        slots = []
        for n, (relay, match) in enumerate(zip(relays, matches, strict=True)):
            scale, heard = next(self._gates[relay])
            square = scale**2
            if match:
                powers = match.power / square, match.echo / square, match.noise / square
                match = SlotMatch(match.late, *powers)
            gain, variance = complex(*found.gains[n]) / scale, (found.variances[n] + 1e-30) / square
            symbols, floor = order.source.symbols, self._floor / square
            slots.append(PilotSlot(source, relay, symbols, gain, variance, floor, match, heard))
        return slots


def _background(calibration: Calibration, relay: str) -> float:
    """What a relay receives per sample without any source, over its noise per symbol."""
    floor = calibration.floors[relay]
    return NOISE_PER_SAMPLE + sum(tone.power for tone in floor.tones) / floor.noise
