"""Calibrates the radios over the air, at the start of every round.

The sources send pilots to the relays, and then the relays to the destination. That gives levels,
noise floors, frequencies, clocks and each relay's delay. Only first guesses and the transmit
leakage carry over between rounds, so drift cannot build up.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nodes import messages as m
from nodes.dsp.waveform import HALF_BAND, SAMPLES_PER_SYMBOL
from testbed.control.alignment import Link, align_clocks, linked, solve_offsets
from testbed.control.bench import Bench, BurstFailed, Clock, check_clipping, result_of, wrong_answer
from testbed.control.levels import choose_gains
from testbed.runs.records import NodeCalibration
from testbed.scenario.plan import MARGIN

_SYMBOLS = 512
_LENGTH = SAMPLES_PER_SYMBOL * _SYMBOLS
# Samples for a noise floor, which then has a standard deviation of 0.08 dB.
_QUIET = 6144
# How much the relays' pipeline delays may differ before their pilots overlap.
_PIPELINE_S = 200e-6
# The frequencies searched round a known offset, in cycles per sample.
_NEAR = 0.5 / _LENGTH
# How much of the earlier rounds' evidence on leakage is kept.
_LEAKAGE_MEMORY = 0.8
_NO_LEAKAGE = (0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """All that the rest of the round needs. `relays` and `sources` are those that were heard."""

    sources: list[str]
    relays: list[str]
    nodes: dict[str, NodeCalibration]
    clocks: dict[str, Clock]
    floors: dict[str, m.Surveyed]
    snr: dict[tuple[str, str], float]  # per symbol, by (sender, listener); absent if unheard
    latency: float  # what the relays add to the forward delay, once they are aligned

    def heard_at(self, relay: str) -> float:
        """The power of all sources at a relay, over its noise."""
        return sum(self.snr.get((source, relay), 0.0) for source in self.sources)


def calibrate(
    bench: Bench,
    known: Mapping[str, NodeCalibration],
    ranges_db: Mapping[str, tuple[float, float]],
) -> Calibration:
    """Raises BurstFailed if a radio fails, or if no path joins the wanted source to the end."""
    carrier_hz = bench.scenario.radio.carrier_hz or 1.0
    coarse, _ = bench.read_clocks([*bench.sources, *bench.relays])
    gains_db = choose_gains(bench, coarse, known, ranges_db)
    priors_hz = {name: known[name].offset_hz or 0.0 for name in coarse}

    sent = {name: bench.amplitude(name) for name in bench.sources}
    hop = _Hop(bench, coarse, known, gains_db, bench.tolerance)
    first, floors = hop.survey(sent, bench.relays)
    if bench.source_names[0] not in linked(first):
        raise _unheard(bench.source_names[0], "any relay")
    offsets_hz = solve_offsets(first, priors_hz, bench.rate_hz)

    sent |= (relayed := {r: bench.relay_amplitude(r) for r in bench.relays if r in linked(first)})
    clocks = align_clocks(coarse, first, offsets_hz, carrier_hz)
    hop = _Hop(bench, clocks, known, gains_db, bench.samples(_PIPELINE_S))
    second, floor = hop.survey(relayed, [bench.destination])
    if not second:
        raise _unheard("the relays", bench.destination)
    floors |= floor

    offsets_hz = solve_offsets([*first, *second], priors_hz, bench.rate_hz)
    offsets_hz = {name: hz - offsets_hz[bench.destination] for name, hz in offsets_hz.items()}
    rates_hz = offsets_hz if bench.loop.correct_frequency else dict.fromkeys(offsets_hz, 0.0)
    clocks = align_clocks(coarse, first, rates_hz, carrier_hz)
    lags = {link.sender: link.lag(clocks) for link in second}
    latency = statistics.median(lags.values())
    delay = bench.loop.forward_delay_s * bench.rate_hz

    nodes, heard = dict(known), linked([*first, *second])
    for name in coarse:
        leakage, weight = _NO_LEAKAGE, 0.0
        if bench.loop.cancel_leakage and name in sent:
            own = [link.heard for link in (*first, *second) if link.sender == name]
            leakage, weight = _update_leakage(known[name], own, sent[name])
        extra = None
        if name in lags:
            # The relay counts the forward delay on its own clock, so its rate enters too.
            extra = (delay + latency - lags[name]) * (1 + clocks[name].rate) - delay
            extra = extra if bench.loop.calibrate_delay else 0.0
        nodes[name] = NodeCalibration(
            offset_hz=offsets_hz[name] if name in heard else known[name].offset_hz,
            rx_gain_db=floors[name].rx_gain_db if name in floors else None,
            noise_dbfs=10 * math.log10(floors[name].noise) if name in floors else None,
            delay_samples=extra,
            leakage=leakage,
            leakage_weight=weight,
        )
    return Calibration(
        sources=[name for name in bench.sources if name in heard],
        relays=list(lags),
        nodes=nodes,
        clocks=clocks,
        floors=floors,
        snr={
            (link.sender, link.listener): link.heard.power / floors[link.listener].noise
            for link in (*first, *second)
        },
        latency=latency,
    )


def forward_order(
    bench: Bench,
    calibration: Calibration,
    relay: str,
    start: int,
    count: int,
    delay: float,
    gates: Sequence[m.Gate] = (),
) -> m.Forward:
    nodes = calibration.nodes
    own_hz = nodes[relay].offset_hz or 0.0
    widest_hz = max(abs((nodes[name].offset_hz or 0.0) - own_hz) for name in calibration.sources)
    return m.Forward(
        start=start,
        count=count,
        delay=delay + (nodes[relay].delay_samples or 0.0),
        passband=min(0.5, HALF_BAND + widest_hz / bench.rate_hz),
        dc=calibration.floors[relay].dc,
        leakage=nodes[relay].leakage,
        gates=tuple(gates),
    )


def expected(
    bench: Bench, calibration: Calibration, source: str, send: m.Send, window: float, middle: float
) -> m.Expected:
    """Where a burst lies in a window that holds the air from time `window` on.

    The two sample clocks differ, so the delay is exact at index `middle`.
    """
    clock = calibration.clocks[source]
    elapsed = (window + middle - clock.time(send.start, send.lead_in)) * (1 + clock.rate)
    offset_hz = calibration.nodes[source].offset_hz or 0.0
    frequency = offset_hz / bench.rate_hz if bench.loop.correct_frequency else 0.0
    return m.Expected(send.pattern, send.symbols, middle - elapsed, frequency, clock.rate)


@dataclass(frozen=True)
class _Hop:
    bench: Bench
    clocks: Mapping[str, Clock]
    known: Mapping[str, NodeCalibration]
    gains_db: Mapping[str, float]
    guard: int  # between one sender's pilot and the next

    def survey(
        self, amplitudes: Mapping[str, float], listeners: Sequence[str]
    ) -> tuple[list[Link], dict[str, m.Surveyed]]:
        names = {*amplitudes, *listeners}
        unknown = {name for name in names if self.known[name].offset_hz is None}
        links, floors = self._listen(amplitudes, listeners, unknown)
        # One that was not heard near its last frequency may have moved.
        if moved := names - linked(links) - unknown:
            return self._listen(amplitudes, listeners, unknown | moved)
        return links, floors

    def _listen(
        self, amplitudes: Mapping[str, float], listeners: Sequence[str], unknown: set[str]
    ) -> tuple[list[Link], dict[str, m.Surveyed]]:
        bench, clocks = self.bench, self.clocks
        reach = bench.tolerance + bench.samples(_PIPELINE_S)
        pitch = _LENGTH + 2 * MARGIN + self.guard
        offsets = {name: _QUIET + MARGIN + i * pitch for i, name in enumerate(amplitudes)}
        count = max(offsets.values()) + _LENGTH + 2 * reach
        start = bench.soon()
        sends = {
            name: m.Send(
                start=clocks[name].tick(start + offset + reach - MARGIN),
                count=_LENGTH + 2 * MARGIN,
                pattern=name,
                symbols=_SYMBOLS,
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
                        _SYMBOLS,
                        offset,
                        _LENGTH + 2 * reach,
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
                reason = f"{listener} sees no noise, so it has no noise floor. Raise its gain."
                raise BurstFailed("weak", listener, reason)
            links += [
                Link(name, listener, send.start + MARGIN, surveys[listener].start, _LENGTH, heard)
                for (name, send), heard in zip(sends.items(), found.pilots, strict=True)
                if heard
            ]
        return links, floors

    def _frequencies(self, sender: str, listener: str, unknown: set[str]) -> tuple[float, float]:
        """The centre and the span of the search."""
        bench = self.bench
        if unknown & {sender, listener}:
            widest_hz = bench.loop.max_offset_ppm * 1e-6 * (bench.scenario.radio.carrier_hz or 0)
            return 0.0, min(widest_hz / bench.rate_hz, 0.5 - HALF_BAND)
        offset_hz = (self.known[sender].offset_hz or 0) - (self.known[listener].offset_hz or 0)
        return max(-0.5, min(offset_hz / bench.rate_hz, 0.5)), _NEAR


def _update_leakage(
    known: NodeCalibration, pilots: Sequence[m.Heard], amplitude: float
) -> tuple[m.Pair, float]:
    """Each pilot shows what is left after the cancelling so far."""
    weights = [heard.snr / amplitude**2 for heard in pilots]
    total = _LEAKAGE_MEMORY * known.leakage_weight + sum(weights)
    left = sum(w * complex(*h.leakage) * amplitude for w, h in zip(weights, pilots, strict=True))
    return m.pair(complex(*known.leakage) + left / (total or 1)), total


def _unheard(sender: str, listener: str) -> BurstFailed:
    return BurstFailed(
        "weak",
        None,
        f"No pilot from {sender} was found at {listener}: too weak, or missing. "
        "In a lab, run `relaybeam doctor --transmit`.",
    )
