"""Applies one algorithm's gains, and sends a data burst through the relays."""

from collections.abc import Mapping
from dataclasses import dataclass

from nodes import messages as m
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL
from testbed.beamforming.model import Complex
from testbed.control.bench import Bench, result_of, wrong_answer
from testbed.control.calibration import Calibration, expected, forward_order
from testbed.control.sounding import digital_scale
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
    sizes = {len(measured.powers), len(measured.steady)}
    if sizes != {len(sources)} or len(measured.samples) != 8 * count * keep_samples:
        raise wrong_answer(bench.destination)
    return Burst(order, measured, results)
