"""Places soundings and data bursts in time, so that the gains are as fresh as the fleet allows.

A sounding measures the channels with pilots that the relays forward. A relay needs its gain when it
forwards a burst, and not when it receives it. So the pipelined schedule orders a sounding and its
data burst together, as one cycle, and the gain arrives while the relay holds the data. With the
default settings, in ms:

    relays hear   |0 pilots 9|                 |30 data 36|
    relays send                  |20 pilots 29|                  |50 data 56|
    controller                                 estimate, solve, send ->|

The gains-first schedule orders the data only once the gains are acknowledged. It serves agents of
the first release (protocol 1), and algorithms that take too long for a relay to wait. In both
schedules, gains that the relays agree among themselves can take the place of the controller's.
"""

import time
from collections.abc import Callable, Sequence

from nodes import messages as m
from testbed.beamforming.model import Complex
from testbed.control.agreement import RelayAgreement
from testbed.control.bench import Bench, BurstFailed, result_of
from testbed.control.calibration import Calibration
from testbed.control.cycle import Cycle, adapt_margins
from testbed.control.data_burst import Burst, DataBurst, data_extent, digital_gains, plan_data
from testbed.control.margins import MESSAGES_S, Margin
from testbed.control.sounding import Frame, plan_frames, read_frames
from testbed.control.transmission import OrderedSeries
from testbed.runs.records import Sounding

# A half-duplex relay's window keeps this far from its own bursts.
_SWITCH_S = 0.001
# A bladeRF pads each burst to the end of a buffer, so two bursts need this many samples between.
_BURST_GAP = 2400
# A longer sounding is ordered frame by frame, since agents refuse a burst that is 4 s ahead.
_LONGEST_SOUNDING_S = 1.5


class Schedule:
    """Sounds the paths and sends data bursts, under one calibration.

    Call `sound`, solve for the channels at `data_time`, and call `send` with the gains. Times are
    in samples, on the round's time (see `bench`). `before_data` is called with the wanted source's
    tick at a data burst's start, before that burst is ordered. Every method that waits can raise
    BurstFailed, and the radios are free when it does.
    """

    def __init__(
        self,
        bench: Bench,
        calibration: Calibration,
        before_data: Callable[[int], None] = lambda tick: None,
        keep_samples: bool = False,
    ) -> None:
        self._bench, self._calibration = bench, calibration
        self._before_data, self._keep_samples = before_data, keep_samples
        self._margins = bench.margins
        # The expected middle of the data burst that the last sounding is for. None if it has none.
        self.data_time: float | None = None
        self._ordered: Cycle | None = None  # the cycle that the radios have and have not finished
        self._last_cycle_end: float | None = None  # None unless that cycle went to plan
        self._not_before = 0.0  # the earliest start of the next sounding
        self._sounding_came_s = 0.0  # when the last sounding came in, on the controller's clock
        # For the gains-first schedule: when the last sounding ended, if no data has followed it,
        # and how long after a sounding the data could be sent the last time.
        self._sounding_end: float | None = None
        self._gains_first_delay = float(bench.samples(2 * bench.loop.lead_s))

    def sound(self, for_data: bool, meanwhile: Callable[[], None] = lambda: None) -> Sounding:
        """Measure every path once, and return the sounding. `meanwhile` runs during the wait.

        With `for_data`, a data burst is planned to follow, and `data_time` is set. If `send` has
        ordered this sounding already, its `next_for_data` applies in place of `for_data`.
        """
        self.data_time = None
        if self._ordered is None and self._is_pipelined():
            after = self._last_cycle_end
            margin = self._margins.lead if after is None else self._margins.resounding
            self._ordered = self._order(for_data, after, margin)
        meanwhile()
        sounding = self._collect(self._ordered) if self._ordered else self._sound_alone(for_data)
        self._sounding_came_s = time.monotonic()
        return sounding

    def send(
        self, gains: Complex, next_for_data: bool | None, agreement: RelayAgreement | None = None
    ) -> Burst:
        """Send one data burst with a gain for each relay, and return what the destination measured.

        It is the burst that the relays are holding, if the last sounding was ordered with one.
        Otherwise a burst is ordered now. `next_for_data` says what is ordered while the burst is
        under way: None for nothing, False for a sounding alone, and True for one with its data.
        With an `agreement` the relays find their own gains, and `gains` is not used.
        """
        cycle, self.data_time = self._ordered, None
        if cycle is None or cycle.data is None:
            self.drain()
            return self._send_gains_first(gains, agreement)
        self._sounding_end = None
        try:
            if agreement:
                self._let_relays_agree(cycle, cycle.data, agreement)
            else:
                cycle.solve_s = time.monotonic() - self._sounding_came_s
                # After Ctrl-C the relays must stay silent, even if the gains were ready.
                self._give_gains(cycle, None if self._bench.fleet.interrupted else gains)
            # A relay answers when its burst is queued, which is before the burst has left.
            cycle.series.results(cycle.data_number, self._calibration.relays)
            if next_for_data is not None:
                self._ordered = self._order(next_for_data, cycle.series.end, self._margins.turnover)
            cycle.series.finish()
            results = cycle.series.results(cycle.data_number)
        except BurstFailed:
            self.silence()
            self._close(cycle)
            self.drain()
            raise
        self._close(cycle)
        return cycle.data.received(self._bench, results)

    @property
    def wait_s(self) -> float:
        """About how long the gains wait between a sounding and its data."""
        return self._margins.for_gains_s + self._bench.loop.extra_age_s

    def pause(self, seconds: float) -> None:
        """Start the next sounding at least so long after the last one."""
        self._not_before = self._bench.last_time + self._bench.samples(seconds)

    def drain(self) -> None:
        """Wait until the radios have finished what was ordered. Its data is not forwarded."""
        if self._ordered:
            self.silence()
            self._close(self._ordered)
        self._last_cycle_end = self.data_time = None

    def silence(self) -> None:
        """Give a gain of zero to the relays that wait for one. It does not wait."""
        if self._ordered and not self._ordered.gains_sent:
            self._give_gains(self._ordered, None)

    def _is_pipelined(self) -> bool:
        bench = self._bench
        if bench.released_agents or not self._margins.relays_can_wait:
            return False
        length = plan_frames(bench, self._calibration, 0)[-1].transmission.end
        return length < bench.samples(_LONGEST_SOUNDING_S)

    def _order(self, for_data: bool, after: float | None, margin: Margin) -> Cycle:
        """Order a cycle to start one `margin` later than time `after`, or as soon as it can."""
        bench, margin_s = self._bench, margin.seconds
        wait = bench.samples(margin_s + bench.delivery_s)
        start = bench.soon() if after is None else after + wait
        frames = plan_frames(bench, self._calibration, max(start, self._not_before))
        transmissions = [frame.transmission for frame in frames]
        data, gap_s = None, 0.0
        if for_data:
            data = self._plan_data(self._data_start(frames), self._calibration.relays, waits=True)
            gap_s = (data.transmission.start - transmissions[-1].end) / bench.rate_hz
            transmissions.append(data.transmission)
        series = OrderedSeries(bench, transmissions)
        return Cycle(series, frames, data, margin, margin_s, gap_s - bench.delivery_s)

    def _data_start(self, frames: Sequence[Frame]) -> float:
        """The earliest start that leaves time for the gains, and at which no relay is sending."""
        bench, pilots = self._bench, frames[-1].transmission
        length, switch = data_extent(bench, self._calibration), bench.samples(_SWITCH_S)
        wait = bench.samples(self._margins.for_gains_s + bench.delivery_s)
        start = pilots.end + max(wait, _BURST_GAP)
        after_pilots = pilots.end + bench.forward_delay + switch
        extra = bench.samples(bench.loop.extra_age_s)
        # With a long forward delay, the data fits in before the relays send the pilots on.
        if start + extra + length + switch <= pilots.start + bench.forward_delay:
            return start + extra
        return max(start, after_pilots) + extra

    def _plan_data(self, start: float, relays: Sequence[str], waits: bool) -> DataBurst:
        data = plan_data(self._bench, self._calibration, start, relays, waits, self._keep_samples)
        self._before_data(data.transmission.sends[self._bench.source_names[0]].start)
        return data

    def _collect(self, cycle: Cycle) -> Sounding:
        """Wait for the pilots of an ordered cycle, and return the paths that they show."""
        try:
            results = [cycle.series.results(number) for number in range(len(cycle.frames))]
            if cycle.data is None:
                cycle.series.finish()
                self._close(cycle)
            sounding = read_frames(self._bench, self._calibration, cycle.frames, results)
        except BurstFailed:
            self.drain()
            raise
        self._sounding_end = cycle.frames[-1].transmission.end + self._bench.forward_delay
        self.data_time = cycle.data.middle if cycle.data else None
        return sounding

    def _give_gains(self, cycle: Cycle, gains: Complex | None) -> None:
        """Send each relay its gain for the data that it holds. None silences them all."""
        if cycle.data:
            forwards = cycle.data.transmission.forwards
            factors = digital_gains(self._bench, self._calibration, gains)
            orders = {name: m.SetGain(factors[name], forwards[name].start) for name in forwards}
            self._bench.fleet.notify(orders, self._bench.plan.index)
        cycle.gains_sent = True

    def _let_relays_agree(self, cycle: Cycle, data: DataBurst, agreement: RelayAgreement) -> None:
        cycle.agreement = agreement
        agreement.reach({name: job.start for name, job in data.transmission.forwards.items()})
        cycle.gains_sent, cycle.solve_s = True, time.monotonic() - self._sounding_came_s
        agreement.check_fits(cycle.gains_allowed_s)

    def _close(self, cycle: Cycle) -> None:
        """Wait for a cycle's end, whatever became of it, and let the margins learn from it."""
        cycle.series.abandon()
        if self._ordered is cycle:
            self._ordered, self._last_cycle_end = None, cycle.series.end
        adapt_margins(self._bench, cycle)

    def _sound_alone(self, for_data: bool) -> Sounding:
        """Sound for the gains-first schedule, with an order of its own for each frame."""
        bench, calibration = self._bench, self._calibration
        frames, results = [], []
        for number in range(len(plan_frames(bench, calibration, 0))):
            start = max(bench.soon(), self._not_before)
            frames += plan_frames(bench, calibration, start, only=number)
            results.append(frames[-1].transmission.run(bench))
        sounding = read_frames(bench, calibration, frames, results)
        self._sounding_end = end = frames[-1].transmission.end + bench.forward_delay
        if for_data:
            wait = max(self._gains_first_delay, bench.samples(self._margins.agreement.seconds))
            wait += bench.samples(bench.loop.extra_age_s)
            self.data_time = end + wait + data_extent(bench, calibration) / 2
        return sounding

    def _send_gains_first(self, gains: Complex, agreement: RelayAgreement | None) -> Burst:
        """Make sure that every relay has its gain, and only then order a data burst."""
        bench, margins = self._bench, self._margins
        factors = digital_gains(bench, self._calibration, gains)
        if agreement is None:
            solve_s = time.monotonic() - self._sounding_came_s
            acknowledged = bench.run({name: m.SetGain(factor) for name, factor in factors.items()})
            for name in factors:
                result_of(acknowledged, name, m.Done)
            # This lets the pipelined schedule return once the algorithm is quick again.
            if margins.gains.is_exhausted:
                margins.gains.met(solve_s + MESSAGES_S)
        elif agreement.record:
            agreement.reuse()
        else:
            agreement.reach({})
        start: float = bench.soon()
        if self._sounding_end is not None:
            start = self._first_burst_start(start, self._sounding_end, agreement)
            self._sounding_end = None
        # A relay of protocol 1 transmits even with a gain of zero, so it is left out of the order.
        relays = [name for name in factors if any(factors[name]) or not bench.released_agents]
        data = self._plan_data(start, relays, waits=False)
        return data.received(bench, data.transmission.run(bench))

    def _first_burst_start(
        self, earliest: float, sounding_end: float, agreement: RelayAgreement | None
    ) -> float:
        """Return when the first burst after a sounding starts, in the gains-first schedule.

        Every algorithm waits as long as the relays' agreements take, so that all have gains of one
        age. `loop.extra_age_s` comes on top.
        """
        bench, margins = self._bench, self._margins
        self._gains_first_delay = earliest - sounding_end
        modelled_s = agreement.least_s if agreement else 0.0
        wait = bench.samples(max(modelled_s, margins.agreement.seconds))
        if agreement:
            ready_s = self._gains_first_delay / bench.rate_hz
            margins.agreement.met(max(modelled_s, ready_s - margins.lead.seconds))
        return max(earliest, sounding_end + wait) + bench.samples(bench.loop.extra_age_s)
