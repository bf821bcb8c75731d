"""Applies one algorithm's gains, sends data through the relays, and judges what arrived."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nodes import messages as m
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL
from testbed.beamforming.model import Complex, Network, arrivals
from testbed.control.bench import Bench, BurstFailed, check_clipping, result_of, wrong_answer
from testbed.control.calibration import Calibration, expected, forward_order
from testbed.control.confidence import DETECTED, interval_db, is_detected
from testbed.control.sounding import digital_scale
from testbed.runs.records import Reception
from testbed.scenario.plan import MARGIN

# What `loop.fixed_delay = false` adds to the forward delay of the data.
_LOOSE_DELAY_S = 0.001


@dataclass(frozen=True)
class Burst:
    """What came back from one data burst."""

    order: m.Measure
    measured: m.Measured
    results: Mapping[str, m.Result]


def apply_gains(bench: Bench, calibration: Calibration, gains: Complex) -> None:
    """Each relay gets its own gain, zero included, and acknowledges it."""
    orders = {
        relay: m.SetGain(
            m.pair(gains[bench.relay_names.index(relay)] * digital_scale(bench, calibration, relay))
        )
        for relay in calibration.relays
    }
    results = bench.run(orders)
    for relay in orders:
        result_of(results, relay, m.Done)


def send_data(
    bench: Bench, calibration: Calibration, gains: Complex, label: str, keep_samples: bool
) -> Burst:
    """All sources at once. `label` makes the payloads new, so a stale capture matches nothing."""
    loop, clocks = bench.loop, calibration.clocks
    length = SAMPLES_PER_SYMBOL * loop.data_symbols
    delay = (loop.forward_delay_s + (0 if loop.fixed_delay else _LOOSE_DELAY_S)) * bench.rate_hz
    # A source that nobody heard has only a coarse clock, so it starts early and ends late.
    leads = {
        name: 3 * MARGIN + (0 if name in calibration.sources else bench.tolerance)
        for name in bench.sources
    }
    start = bench.soon() + max(leads.values())
    sends = {
        name: m.Send(
            start=clocks[name].tick(start - lead),
            count=length + 2 * lead,
            pattern=f"{name}/{label}",
            symbols=loop.data_symbols,
            lead_in=lead,
            amplitude=bench.amplitude(name),
            leakage=calibration.nodes[name].leakage,
        )
        for name, lead in leads.items()
    }
    forwards = {
        relay: forward_order(
            bench,
            calibration,
            relay,
            clocks[relay].tick(start - 2 * MARGIN),
            length + 4 * MARGIN,
            delay,
        )
        for relay in calibration.relays
        if gains[bench.relay_names.index(relay)]
    }
    count = length + 2 * MARGIN
    listen = clocks[bench.destination].tick(start - MARGIN + delay + calibration.latency)
    window = clocks[bench.destination].time(listen) - delay - calibration.latency
    sources = tuple(
        expected(bench, calibration, name, sends[name], window, (count - 1) / 2)
        for name in calibration.sources
    )
    order = m.Measure(listen, count, sources, loop.correct_frequency, keep_samples)
    results = bench.run(sends, forwards, {bench.destination: order}, until=start + delay + count)
    measured = result_of(results, bench.destination, m.Measured)
    if len(measured.powers) != len(sources) or len(measured.samples) != 8 * count * keep_samples:
        raise wrong_answer(bench.destination)
    return Burst(order, measured, results)


def judge(
    bench: Bench, calibration: Calibration, burst: Burst, network: Network, gains: Complex
) -> tuple[Reception, dict[str, float]]:
    """The reception and who clipped a little, or BurstFailed if no number can be trusted."""
    clipped = check_clipping(burst.results)
    measured, symbols = burst.measured, bench.loop.data_symbols
    floor = calibration.floors[bench.destination].noise
    signal, *others = (power / floor for power in measured.powers)
    noise = measured.noise / floor
    foreseen = np.abs(arrivals(network, gains)[0]) ** 2
    for name, power in zip(calibration.sources, (signal, *others), strict=True):
        due = foreseen[bench.source_names.index(name)]
        vanished = not is_detected(power, noise, symbols) and is_detected(due / 10, noise, symbols)
        if name == bench.source_names[0] and vanished:
            reason = f"The burst from {name} is missing at {bench.destination}."
            raise BurstFailed("missing", None, reason)
        # An interferer may be nulled at the destination, so the relays have the last word.
        if not is_detected(power / 2, noise, symbols) and _missed_by_relays(
            calibration, burst, name
        ):
            raise BurstFailed("missing", name, f"The burst from {name} did not reach the relays.")
    if noise < 0.1:
        reason = f"{bench.destination} received far less than its noise floor: its samples are bad."
        raise BurstFailed("samples-lost", bench.destination, reason)
    if not is_detected(signal, noise, symbols):
        raise BurstFailed(
            "weak",
            None,
            f"The wanted signal is too weak to measure: under {10 * math.log10(DETECTED / symbols):.0f}"
            " dB against the noise. Raise loop.data_symbols to see further down.",
        )
    if not measured.steady:
        reason = "The wanted signal did not hold through the burst: it was cut short, or it faded."
        raise BurstFailed("missing", None, reason)
    interference = sum(others)
    reception = Reception(
        sinr_db=10 * math.log10(signal / (interference + noise)),
        ci95_db=interval_db(signal, interference, noise, symbols),
        signal=signal,
        interference=float(interference),
        noise=noise,
        evm=measured.evm,
        bit_errors=measured.bit_errors,
        bits=2 * symbols,
        constellation=np.array([complex(*symbol) for symbol in measured.constellation]),
    )
    return reception, clipped


def _missed_by_relays(calibration: Calibration, burst: Burst, source: str) -> bool:
    """Whether the relays received what they would have without this source."""
    errors = np.zeros(2)
    shares = []
    for relay, result in burst.results.items():
        if isinstance(result, m.Sent) and relay in calibration.relays:
            # White noise has twice its power per symbol.
            due = calibration.heard_at(relay) + 2
            share = calibration.snr.get((source, relay), 0.0) / due
            got = result.rx_power / calibration.floors[relay].noise / due
            errors += (got - 1) ** 2, (got - 1 + share) ** 2
            shares.append(share)
    return max(shares, default=0.0) > 0.2 and errors[1] < errors[0] / 9
