"""Sends pilots across one hop, from each sender in turn, and gathers what was heard."""

import statistics
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from nodes import messages as m
from nodes.dsp.waveform import HALF_BAND, SAMPLES_PER_SYMBOL
from testbed.control.alignment import Link, linked
from testbed.control.bench import Bench, BurstFailed, Clock, check_clipping, result_of, wrong_answer
from testbed.runs.records import NodeCalibration
from testbed.scenario.plan import MARGIN, SURVEY_SYMBOLS

# How much the relays' pipeline delays may differ before their pilots overlap.
PIPELINE_S = 200e-6

_SYMBOLS = 512
# Samples for a noise floor, which then has a standard deviation of 0.08 dB.
_QUIET = 6144
# The frequencies searched round a known offset, in cycles per sample.
_NEAR = 0.5 / (SAMPLES_PER_SYMBOL * _SYMBOLS)
# The SNR, over all its pilots, that the wanted source and the destination need for a frequency
# that holds through a burst. And that which the median relay needs for its delay.
_FREQUENCY_SNR = 1000.0
_DELAY_SNR = 150.0
_LONGEST_S = 0.5
_MOST_LINKS = 64


@dataclass(frozen=True)
class Hop:
    bench: Bench
    clocks: Mapping[str, Clock]
    known: Mapping[str, NodeCalibration]
    gains_db: Mapping[str, float]
    guard: int  # between one sender's pilot and the next

    def survey(
        self, amplitudes: Mapping[str, float], listeners: Sequence[str]
    ) -> tuple[list[Link], dict[str, m.Surveyed]]:
        """The pilots that were heard, and what each listener reported."""
        names = {*amplitudes, *listeners}
        unknown = {name for name in names if self.known[name].offset_hz is None}
        links, floors = self._listen(amplitudes, listeners, unknown, _SYMBOLS)
        # One that was not heard near its last frequency may have moved.
        moved = names - linked(links) - unknown
        if _is_faint(links, self.bench, names) and self._has_room(amplitudes, listeners):
            return self._listen(amplitudes, listeners, unknown | moved, SURVEY_SYMBOLS)
        if moved:
            return self._listen(amplitudes, listeners, unknown | moved, _SYMBOLS)
        return links, floors

    def _has_room(self, senders: Collection[str], listeners: Collection[str]) -> bool:
        """Whether long pilots can be sent, and searched for, within the time that a job has."""
        samples = len(senders) * (SAMPLES_PER_SYMBOL * SURVEY_SYMBOLS + self.guard)
        return (
            samples < self.bench.samples(_LONGEST_S)
            and len(senders) * len(listeners) <= _MOST_LINKS
        )

    def _listen(
        self,
        amplitudes: Mapping[str, float],
        listeners: Sequence[str],
        unknown: set[str],
        symbols: int,
    ) -> tuple[list[Link], dict[str, m.Surveyed]]:
        bench, clocks, length = self.bench, self.clocks, SAMPLES_PER_SYMBOL * symbols
        reach = bench.tolerance + bench.samples(PIPELINE_S)
        pitch = length + 2 * MARGIN + self.guard
        offsets = {name: _QUIET + MARGIN + i * pitch for i, name in enumerate(amplitudes)}
        count = max(offsets.values()) + length + 2 * reach
        start = bench.soon()
        sends = {
            name: m.Send(
                start=clocks[name].tick(start + offset + reach - MARGIN),
                count=length + 2 * MARGIN,
                pattern=name,
                symbols=symbols,
                lead_in=MARGIN,
                amplitude=amplitudes[name],
                leakage=self.known[name].leakage,
            )
            for name, offset in offsets.items()
        }
        surveys = {
            listener: m.Survey(
                start=clocks[listener].tick(start),
                count=count,
                rx_gain_db=self.gains_db.get(listener),
                quiet=_QUIET,
                pilots=tuple(
                    m.Sought(
                        name,
                        symbols,
                        offset,
                        length + 2 * reach,
                        *self._frequencies(name, listener, unknown),
                    )
                    for name, offset in offsets.items()
                ),
            )
            for listener in listeners
        }
        results = bench.run(sends, surveys, until=start + count)
        check_clipping(results)
        links, floors = [], {name: result_of(results, name, m.Surveyed) for name in listeners}
        for listener, found in floors.items():
            if len(found.pilots) != len(sends):
                raise wrong_answer(listener)
            if found.noise < 1e-16:
                reason = f"{listener} received a constant, and no noise. Check its receive gain."
                raise BurstFailed("samples-lost", listener, reason)
            links += [
                Link(name, listener, send.start + MARGIN, surveys[listener].start, length, heard)
                for (name, send), heard in zip(sends.items(), found.pilots, strict=True)
                if heard
            ]
        return links, floors

    def _frequencies(self, sender: str, listener: str, unknown: set[str]) -> tuple[float, float]:
        """The centre and the span of the search."""
        bench = self.bench
        if unknown & {sender, listener}:
            widest_hz = bench.loop.max_offset_ppm * 1e-6 * (bench.setup.radio.carrier_hz or 0)
            return 0.0, min(widest_hz / bench.rate_hz, 0.5 - HALF_BAND)
        offset_hz = (self.known[sender].offset_hz or 0) - (self.known[listener].offset_hz or 0)
        return max(-0.5, min(offset_hz / bench.rate_hz, 0.5)), _NEAR


def _is_faint(links: Sequence[Link], bench: Bench, names: Collection[str]) -> bool:
    """Whether the hop as a whole needs longer pilots. One faint relay among many does not count."""
    total = dict.fromkeys(names, 0.0)
    for link in links:
        total[link.sender] += link.heard.snr
        total[link.listener] += link.heard.snr
    end = bench.destination if bench.destination in total else bench.source_names[0]
    relays = statistics.median(total[name] for name in names if name in bench.relay_names)
    return total[end] < _FREQUENCY_SNR or relays < _DELAY_SNR
