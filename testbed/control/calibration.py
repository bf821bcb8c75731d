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
from nodes.dsp.waveform import HALF_BAND
from nodes.radio import RadioInfo
from testbed.control.alignment import align_clocks, clock_rates, linked, solve_offsets
from testbed.control.bench import Bench, BurstFailed, Clock
from testbed.control.levels import choose_gains
from testbed.control.survey import PIPELINE_S, Hop
from testbed.runs.records import NodeCalibration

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
    radios: Mapping[str, RadioInfo],
) -> Calibration:
    """Raises BurstFailed if a radio fails, or if no path joins the wanted source to the end."""
    coarse, errors_s = bench.read_clocks([*bench.sources, *bench.relays])
    bench.allow_for(max(errors_s.values()))
    gains_db = choose_gains(bench, coarse, known, radios)
    priors_hz = {name: known[name].offset_hz or 0.0 for name in coarse}

    sent = {name: bench.amplitude(name) for name in bench.sources}
    hop = Hop(bench, coarse, known, gains_db, bench.tolerance)
    first, floors = hop.survey(sent, bench.relays)
    if bench.source_names[0] not in linked(first):
        raise _unheard(bench.source_names[0], "any relay")
    offsets_hz = solve_offsets(first, priors_hz, bench.rate_hz)

    sent |= (relayed := {r: bench.relay_amplitude(r) for r in bench.relays if r in linked(first)})
    clocks = align_clocks(coarse, first, clock_rates(offsets_hz, radios, bench.destination))
    hop = Hop(bench, clocks, known, gains_db, bench.samples(PIPELINE_S))
    second, floor = hop.survey(relayed, [bench.destination])
    if not second:
        raise _unheard("the relays", bench.destination)
    floors |= floor

    offsets_hz = solve_offsets([*first, *second], priors_hz, bench.rate_hz)
    offsets_hz = {name: hz - offsets_hz[bench.destination] for name, hz in offsets_hz.items()}
    rates = clock_rates(offsets_hz, radios, bench.destination)
    if not bench.loop.correct_frequency:
        rates = dict.fromkeys(rates, 0.0)
    clocks = align_clocks(coarse, first, rates)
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
        f"No pilot from {sender} was found at {listener}: it is too weak or missing, or beyond "
        "loop.clock_error_s or loop.max_offset_ppm. Run `relaybeam doctor --transmit`.",
    )
