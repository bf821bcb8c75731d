"""The orders for one data burst, which all sources send at once and the relays weight.

Times are in samples on the round's common time line, and each node's clock turns them into its own
ticks. The windows nest, so that a small error in timing cuts nothing off: the sources send 3 MARGIN
beyond each end of the payload, the relays forward 2 MARGIN, and the destination takes in 1 MARGIN.

Markers follow the data. They are short pilots that show whether each radio did its part.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from nodes import messages as m
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL
from testbed.beamforming.model import Complex
from testbed.control.bench import Bench, result_of, wrong_answer
from testbed.control.calibration import Calibration, expected, forward_order
from testbed.control.forwarded_pilots import digital_scale
from testbed.control.markers import MarkedOrders, add_markers, marker_samples
from testbed.control.transmission import Transmission
from testbed.scenario.timing import MARGIN

# What `loop.fixed_delay = false` adds to the forward delay of the data. That setting serves only to
# show what it costs when the data is not forwarded with the pilots' delay.
_LOOSE_DELAY_S = 0.001


@dataclass(frozen=True)
class Burst:
    """What came back from one data burst."""

    orders: MarkedOrders
    measured: m.Measured
    results: Mapping[str, m.Result]
    middle: float  # when the middle of its payload left the sources, in the round's time

    @property
    def order(self) -> m.Measure:
        return self.orders.measure


@dataclass(frozen=True)
class DataBurst:
    """A data burst as it is planned."""

    transmission: Transmission
    orders: MarkedOrders
    middle: float

    def received(self, bench: Bench, results: Mapping[str, m.Result]) -> Burst:
        """Check that the destination's answer fits its order. Raises BurstFailed if not."""
        order, measured = self.orders.measure, result_of(results, bench.destination, m.Measured)
        # The answer has one entry for each source. Samples come only on request, at 8 bytes each,
        # and without the markers: `data_count` is the part of the window before those.
        kept = 8 * (order.data_count or order.count) * order.keep_samples
        sizes = {len(measured.powers), len(measured.steady)}
        sizes |= {len(measured.dropouts or measured.steady)}
        if sizes != {len(order.sources)} or len(measured.samples) != kept:
            raise wrong_answer(bench.destination)
        return Burst(self.orders, measured, results, self.middle)


def digital_gains(
    bench: Bench, calibration: Calibration, gains: Complex | None
) -> dict[str, m.Pair]:
    """Return the factor on each calibrated relay's samples, from the model's gains or for none."""
    return {
        relay: m.pair(
            gains[bench.relay_names.index(relay)] * digital_scale(bench, calibration, relay)
        )
        if gains is not None
        else (0.0, 0.0)
        for relay in calibration.relays
    }


def data_extent(bench: Bench, calibration: Calibration) -> int:
    """Return how many samples a data burst takes on each hop, with its markers."""
    lead = max(_lead_in(bench, calibration, name) for name in bench.sources)
    return (
        SAMPLES_PER_SYMBOL * bench.loop.data_symbols + 2 * lead + marker_samples(bench, calibration)
    )


def plan_data(
    bench: Bench,
    calibration: Calibration,
    start: float,
    relays: Sequence[str],
    waits: bool,
    keep_samples: bool,
) -> DataBurst:
    """Plan a burst from time `start`, through `relays`. With `waits`, their gains come later."""
    loop, clocks = bench.loop, calibration.clocks
    length = SAMPLES_PER_SYMBOL * loop.data_symbols
    delay = bench.forward_delay + (0 if loop.fixed_delay else _LOOSE_DELAY_S * bench.rate_hz)
    leads = {name: _lead_in(bench, calibration, name) for name in bench.sources}
    first = start + max(leads.values())  # the payload's first sample
    # Each burst has payloads of its own, so a stale capture matches nothing.
    label = f"{bench.plan.index}/{next(bench.burst_numbers)}"
    sends = {
        name: m.Send(
            start=clocks[name].tick(first - lead),
            count=length + 2 * lead,
            pattern=f"{name}/{label}",
            symbols=loop.data_symbols,
            lead_in=lead,
            amplitude=bench.amplitude(name),
            leakage=calibration.nodes[name].leakage,
            modulation=loop.modulation,
            waveform=bench.setup.waveform if name == bench.source_names[0] else b"",
        )
        for name, lead in leads.items()
    }
    forwards = {}
    for relay in relays:
        tick = clocks[relay].tick(first - 2 * MARGIN)
        forward = forward_order(bench, calibration, relay, tick, length + 4 * MARGIN, delay)
        forwards[relay] = replace(forward, awaits_gain=waits)
    count = length + 2 * MARGIN
    listen = clocks[bench.destination].tick(first - MARGIN + delay + calibration.latency)
    window = clocks[bench.destination].time(listen) - delay - calibration.latency
    sources = tuple(
        expected(bench, calibration, name, sends[name], window, (count - 1) / 2)
        for name in calibration.sources
    )
    # `carriers` tells the destination at which frequencies our own transmitters may leak a tone.
    order = m.Measure(
        listen, count, sources, loop.correct_frequency, keep_samples, calibration.carriers
    )
    marked = add_markers(bench, calibration, sends, forwards, order, window)
    end = start + data_extent(bench, calibration) + delay - bench.forward_delay
    transmission = Transmission(marked.sends, marked.forwards, marked.measure, start, end)
    return DataBurst(transmission, marked, first + length / 2)


def _lead_in(bench: Bench, calibration: Calibration, source: str) -> int:
    """A source that nobody heard has only a coarse clock, so it starts early and ends late."""
    return 3 * MARGIN + (0 if source in calibration.sources else bench.tolerance)
