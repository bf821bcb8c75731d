"""Calibrates the radios over the air, at the start of every round.

The sources send pilots to the relays, and then the relays to the destination. That gives levels,
noise floors, frequencies, clocks and each relay's delay. Only first guesses and the transmit
leakage carry over between rounds, so drift cannot build up. The last round's delays serve as a
check: where the new ones differ from them, the pilots are sent again until they are confirmed.

One pass of pilots across a hop is a survey (see `survey`). The forward delay is the fixed time from
a relay's receiving a sample to its sending it on. Times and delays are in samples, and SNRs are
linear.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from nodes import messages as m
from nodes.dsp.waveform import HALF_BAND
from nodes.radio import RadioInfo
from testbed.beamforming.model import from_db
from testbed.control.alignment import (
    Link,
    align_clocks,
    clock_rates,
    delay_variance,
    linked,
    same_delay,
    solve_offsets,
)
from testbed.control.bench import Bench, BurstFailed, Clock
from testbed.control.levels import ReceiveGains
from testbed.control.node_evidence import SAME_TONE, node_evidence
from testbed.control.path_memory import KnownPath, PathMemory
from testbed.control.survey import PIPELINE_S, Hop
from testbed.runs.records import NodeCalibration

_MOST_SURVEYS = 6
# Idle carriers are tones that are heard while no radio sends, such as LO leakage. They are taken
# out of the pilots once their power at any radio is over this share of its noise.
_LEAST_CARRIERS = 0.1
_MOST_CARRIERS = 256
# How much of the earlier rounds' evidence on leakage is kept.
_LEAKAGE_MEMORY = 0.8
_NO_LEAKAGE = (0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """All that the rest of the round needs. `relays` and `sources` are those that were heard."""

    sources: list[str]
    relays: list[str]
    destination: str
    nodes: dict[str, NodeCalibration]
    clocks: dict[str, Clock]
    floors: dict[str, m.Surveyed]  # each listener's noise floor, DC offset and tones
    snr: dict[tuple[str, str], float]  # per symbol, by (sender, listener); absent if unheard
    calibrated_latency: float  # what the relays add to the forward delay, once they are aligned
    timed: bool  # whether the destination has timestamps
    # Where the destination may hear a tone, in cycles per sample: at each source's and relay's
    # carrier, in that order, and then wherever else a radio heard one in silence.
    carriers: tuple[float, ...]
    idle_carriers: tuple[float, ...]  # the same, or none if no radio heard much of any
    memory: PathMemory

    @property
    def latency(self) -> float:
        """How long after the forward delay a burst arrives, on the destination's clock as it is."""
        return self.calibrated_latency - self.memory.slipped

    def heard_at(self, relay: str) -> float:
        """The power of all sources at a relay, over its noise."""
        return sum(self.snr.get((source, relay), 0.0) for source in self.sources)

    def path_snr(self, source: str, relay: str) -> float:
        """The SNR per symbol of a source's pilot through one relay, as the two hops predict it."""
        first, second = self.snr.get((source, relay), 0.0), self.snr[relay, self.destination]
        return first * second / (first + second + 1)


@dataclass(frozen=True)
class _Alignment:
    """Every radio's frequency, clock and delay, from one hearing of each link."""

    first: list[Link]
    second: list[Link]
    offsets_hz: dict[str, float]  # from the destination's carrier
    clocks: dict[str, Clock]
    latency: float
    delays: dict[str, float]  # the samples that each relay must add to the forward delay


def calibrate(
    bench: Bench,
    known: Mapping[str, NodeCalibration],
    radios: Mapping[str, RadioInfo],
    keep_gains: bool = False,
) -> Calibration:
    """Set the receive gains, and find every radio's noise floor, frequency, clock and delay.

    `known` is what the last calibration found. `keep_gains` keeps its receive gains unless a radio
    clips, since a new gain moves a relay's phase. Raises BurstFailed if a radio fails, or if no
    path joins the wanted source to the destination.
    """
    coarse, errors_s = bench.read_clocks([*bench.sources, *bench.relays])
    bench.allow_for(max(errors_s.values()))
    gains = ReceiveGains(bench, known)
    gains.choose(coarse, radios, keep_gains)
    priors_hz = {name: known[name].offset_hz or 0.0 for name in coarse}

    amplitudes = {name: bench.amplitude(name) for name in bench.sources}
    first = Hop(bench, known, radios, gains, amplitudes, bench.relays)
    first.survey(coarse, bench.tolerance)
    if bench.source_names[0] not in (heard := linked(first.latest())):
        raise _unheard(bench.source_names[0], "any relay")
    offsets_hz = solve_offsets(first.latest(), priors_hz, bench.rate_hz)
    rough = align_clocks(coarse, first.latest(), clock_rates(offsets_hz, radios, bench.destination))

    amplitudes = {name: bench.relay_amplitude(name) for name in bench.relays if name in heard}
    second = Hop(bench, known, radios, gains, amplitudes, [bench.destination])
    second.survey(rough, bench.samples(PIPELINE_S))
    if not second.latest():
        raise _unheard("the relays", bench.destination)

    found = _align(bench, radios, coarse, priors_hz, first.latest(), second.latest())
    if not _is_as_before(bench, known, found):
        for hop, clocks, guard in (
            (first, coarse, bench.tolerance),
            (second, rough, bench.samples(PIPELINE_S)),
        ):
            while hop.surveys < _MOST_SURVEYS:
                hop.survey(clocks, guard)
                if hop.links(found.clocks)[1]:
                    break
        links = [hop.links(found.clocks)[0] for hop in (first, second)]
        found = _align(bench, radios, coarse, priors_hz, *links)
    return _calibration(bench, known, radios, found, (first, second), gains)


def _align(
    bench: Bench,
    radios: Mapping[str, RadioInfo],
    coarse: Mapping[str, Clock],
    priors_hz: Mapping[str, float],
    first: list[Link],
    second: list[Link],
) -> _Alignment:
    offsets_hz = solve_offsets([*first, *second], priors_hz, bench.rate_hz)
    offsets_hz = {name: hz - offsets_hz[bench.destination] for name, hz in offsets_hz.items()}
    rates = clock_rates(offsets_hz, radios, bench.destination)
    if not bench.loop.correct_frequency:
        rates = dict.fromkeys(rates, 0.0)
    clocks = align_clocks(coarse, first, rates)
    lags = {link.sender: link.lag(clocks) for link in second}
    latency = statistics.median(lags.values())
    delay = bench.loop.forward_delay_s * bench.rate_hz
    # A relay counts the forward delay on its own clock, so its rate enters too.
    delays = {
        name: (delay + latency - lags[name]) * (1 + clocks[name].rate) - delay
        for name in bench.relays
        if name in lags
    }
    return _Alignment(first, second, offsets_hz, clocks, latency, delays)


def _is_as_before(bench: Bench, known: Mapping[str, NodeCalibration], found: _Alignment) -> bool:
    """Whether one survey of each hop is enough: it fits together, and repeats the last delays.

    A relay's delay is that of its hardware, so a change in it is more likely a hidden fault.
    """
    links = [*found.first, *found.second]
    if not (bench.loop.calibrate_delay and bench.loop.correct_frequency):
        return True
    if known[bench.destination].evidence.contradicted or any(x.heard.disturbed for x in links):
        return False
    if not all(same_delay(link.lag(found.clocks), link) for link in found.first):
        return False
    moved = {}
    for link in found.second:
        if (before := known[link.sender].delay_samples) is None:
            return False
        moved[link] = found.delays[link.sender] - before
    usual = statistics.median_low(moved.values())
    return all(same_delay(change - usual, link, link) for link, change in moved.items())


def _calibration(
    bench: Bench,
    known: Mapping[str, NodeCalibration],
    radios: Mapping[str, RadioInfo],
    found: _Alignment,
    hops: Sequence[Hop],
    gains: ReceiveGains,
) -> Calibration:
    """Put together what the surveys found."""
    links = [*found.first, *found.second]
    heard, floors = linked(links), {name: f for hop in hops for name, f in hop.floors.items()}
    sent = {name: amplitude for hop in hops for name, amplitude in hop.amplitudes.items()}
    nodes = dict(known)
    for name in found.clocks:
        leakage, weight = _NO_LEAKAGE, 0.0
        if bench.loop.cancel_leakage and name in sent:
            own = [link.heard for link in links if link.sender == name]
            leakage, weight = _update_leakage(known[name], own, sent[name])
        evidence = node_evidence(bench, name, links, floors, found.offsets_hz)
        if name == bench.destination:
            surveys = max(hop.surveys for hop in hops)
            evidence = replace(
                evidence,
                surveys=surveys,
                contradicted=surveys > 2,
                latency_samples=found.latency,
                headroom_db=gains.next_headroom_db(),
            )
        delay = found.delays.get(name)
        nodes[name] = NodeCalibration(
            offset_hz=found.offsets_hz[name] if name in heard else known[name].offset_hz,
            rx_gain_db=floors[name].rx_gain_db if name in floors else None,
            noise_dbfs=10 * math.log10(floors[name].noise) if name in floors else None,
            delay_samples=delay if delay is None or bench.loop.calibrate_delay else 0.0,
            leakage=leakage,
            leakage_weight=weight,
            evidence=evidence,
        )
    sources, relays = [name for name in bench.sources if name in heard], list(found.delays)
    snr = {(x.sender, x.listener): x.heard.power / floors[x.listener].noise for x in links}
    carriers = _carriers(bench, [*sources, *relays], nodes, floors)
    leaking = any(
        sum(tone.power for tone in floor.tones) > _LEAST_CARRIERS * floor.noise
        for floor in floors.values()
    )
    return Calibration(
        sources=sources,
        relays=relays,
        destination=bench.destination,
        nodes=nodes,
        clocks=found.clocks,
        floors=floors,
        snr=snr,
        calibrated_latency=found.latency,
        timed=radios[bench.destination].timed,
        carriers=carriers,
        idle_carriers=carriers if leaking else (),
        memory=_predict_paths(bench, sources, found, snr),
    )


def _carriers(
    bench: Bench,
    senders: Sequence[str],
    nodes: Mapping[str, NodeCalibration],
    floors: Mapping[str, m.Surveyed],
) -> tuple[float, ...]:
    carriers = [(nodes[name].offset_hz or 0.0) / bench.rate_hz for name in senders]
    for tone in (tone for name in floors for tone in nodes[name].evidence.carriers):
        frequency = tone.offset_hz / bench.rate_hz
        if all(abs(frequency - other) > SAME_TONE for other in carriers):
            carriers.append(frequency)
    return tuple((frequency + 0.5) % 1 - 0.5 for frequency in carriers[:_MOST_CARRIERS])


def _predict_paths(
    bench: Bench,
    sources: Sequence[str],
    found: _Alignment,
    snr: Mapping[tuple[str, str], float],
) -> PathMemory:
    """What each path's first pilots should hold, from the links of the two hops."""
    lags = {(link.sender, link.listener): link.lag(found.clocks) for link in found.first}
    distortions = {
        (link.sender, link.listener): terms.image.power + terms.compression.power
        for link in (*found.first, *found.second)
        if (terms := link.heard.distortions)
    }
    whole_budget, paths = from_db(bench.setup.radio.relay_level_dbfs), {}
    for relay in found.delays:
        sent = bench.plan.budget * bench.relay_amplitude(relay) ** 2 / whole_budget
        second = snr[relay, bench.destination] / sent
        for source in sources:
            first, late = snr.get((source, relay), 0.0), lags.get((source, relay), 0.0)
            power = first * second
            distortion = sum(
                distortions.get(x, 0.0) for x in ((source, relay), (relay, bench.destination))
            )
            paths[source, relay] = KnownPath(first, second, power, power, late, distortion)
    # Delays that one clock for each radio does not explain show multipath, which may move them.
    unexplained = [x.lag(found.clocks) ** 2 - delay_variance(x.heard.snr) for x in found.first]
    return PathMemory(paths, delay_change=max(0.0, statistics.median(unexplained)))


def forward_order(
    bench: Bench,
    calibration: Calibration,
    relay: str,
    start: int,
    count: int,
    delay: float,
    gates: Sequence[m.Gate] = (),
) -> m.Forward:
    """A relay's order to forward a window `delay` samples later, with its calibration applied."""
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
    """Return the delay, frequency and clock rate at which the destination should find a burst.

    `window` is the time at which the first sample of the destination's window left the sources.
    The two sample clocks differ, so the delay is exact only at the window's index `middle`.
    """
    clock = calibration.clocks[source]
    elapsed = (window + middle - clock.time(send.start, send.lead_in)) * (1 + clock.rate)
    frequency = 0.0
    if bench.loop.correct_frequency:
        calibrated = (calibration.nodes[source].offset_hz or 0.0) / bench.rate_hz
        frequency = calibration.memory.frequencies.get(source, calibrated)
    where = middle - elapsed, frequency, clock.rate
    return m.Expected(send.pattern, send.symbols, *where, send.modulation, send.waveform)


def _update_leakage(
    known: NodeCalibration, pilots: Sequence[m.Heard], amplitude: float
) -> tuple[m.Pair, float]:
    """The transmit DC offset (LO leakage) to cancel, and that estimate's inverse variance.

    Each pilot was sent at this amplitude, and shows what is left after the cancelling so far.
    """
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
