"""Places soundings and data bursts in time, so that the gains are as fresh as the fleet allows.

A relay needs its gain when it forwards a burst, and not when it receives it. So the pipelined
schedule orders a sounding and its data burst together, and the gain arrives while the relay holds
the data. With the default settings, in ms:

    relays hear   |0 pilots 9|                 |30 data 35|
    relays send                  |20 pilots 29|                  |50 data 55|
    controller                                 estimate, solve, send ->|

The gains-first schedule orders the data only once the gains are acknowledged. It serves agents of
protocol 1, and algorithms that take too long for a relay to wait. In both schedules, the relays'
own agreement can take the place of the controller's gains.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nodes import messages as m
from testbed.beamforming.model import Complex
from testbed.control.agreement import RelayAgreement
from testbed.control.bench import Bench, BurstFailed, result_of
from testbed.control.calibration import Calibration
from testbed.control.data_burst import Burst, DataBurst, data_extent, digital_gains, plan_data
from testbed.control.margins import Margin
from testbed.control.sounding import Frame, plan_frames, read_frames
from testbed.control.transmission import Answer, OrderedSeries
from testbed.runs.records import Sounding

# A half-duplex relay's window keeps this far from its own bursts.
_SWITCH_S = 0.001
# A bladeRF pads each burst to the end of a buffer, so two bursts need this many samples between.
_BURST_GAP = 2400
# Allowed for the controller's messages, on top of the time that an algorithm was seen to take.
_MESSAGES_S = 0.01


@dataclass
class _Cycle:
    """A sounding and, if it has one, its data burst, which have been ordered as one series."""

    series: OrderedSeries
    frames: Sequence[Frame]
    data: DataBurst | None
    start_margin: Margin
    start_allowed_s: float
    gains_allowed_s: float
    gains_sent: bool = False
    agreement: RelayAgreement | None = None


class Schedule:
    """Sounds the paths and sends data bursts, under one calibration.

    `before_data` is told the wanted source's tick at a data burst's start, before it is ordered.
    Every method that waits can raise BurstFailed, and the radios are free when it does.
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
        self._cycle: _Cycle | None = None
        self._free_from: float | None = None  # the end of the last cycle, if it went to plan
        self._sounded_until = 0.0
        self._sounded_s = 0.0  # when the last sounding came in, on the controller's clock
        self._slow_s = 0.0  # how long the controller took over the last gains, if they were late
        self._gains_first_delay = float(bench.samples(2 * bench.loop.lead_s))
        # The expected middle of the data burst that the last sounding is for. None if it has none.
        self.data_time: float | None = None

    def sound(self, for_data: bool) -> Sounding:
        """Measure every path once. A sounding that `send` has ordered ahead keeps its purpose."""
        self.data_time = None
        if self._cycle is None and self._is_pipelined():
            self._cycle = self._order(for_data, self._free_from, self._margins.lead)
        sounding = self._collect(self._cycle) if self._cycle else self._sound_alone(for_data)
        self._sounded_s = time.monotonic()
        return sounding

    def send(
        self, gains: Complex, next_for_data: bool | None, agreement: RelayAgreement | None = None
    ) -> Burst:
        """Send the last sounding's data burst with these gains, or another one if that has gone.

        Unless `next_for_data` is None, the next sounding is ordered while the burst is under way.
        With an `agreement` the relays find their own gains, and `gains` is not used.
        """
        cycle, self.data_time = self._cycle, None
        took_s = time.monotonic() - self._sounded_s
        if cycle is None or cycle.data is None:
            self.drain()
            return self._send_gains_first(gains, agreement, took_s)
        last = len(cycle.frames)
        try:
            if agreement:
                windows = {
                    name: job.start for name, job in cycle.data.transmission.forwards.items()
                }
                cycle.agreement = agreement
                agreement.reach(windows)
                cycle.gains_sent, took_s = True, time.monotonic() - self._sounded_s
                agreement.check_fits(cycle.gains_allowed_s)
            else:
                self._give_gains(cycle, gains)
            cycle.series.results(last, self._calibration.relays)
            if next_for_data is not None:
                self._cycle = self._order(next_for_data, cycle.series.end, self._margins.turnover)
            cycle.series.finish()
            results = cycle.series.results(last)
        except BurstFailed:
            withheld = not cycle.gains_sent
            self.silence()
            self._close(cycle, 0.0 if withheld else took_s)
            self.drain()
            raise
        self._close(cycle, took_s)
        return cycle.data.received(self._bench, results)

    def drain(self) -> None:
        """Let what has been ordered run out with no data sent on, and wait until it has."""
        if self._cycle:
            self.silence()
            self._close(self._cycle)
        self._free_from = self.data_time = None

    def silence(self) -> None:
        """Give a gain of zero to the relays that wait for one. It does not wait."""
        if self._cycle and not self._cycle.gains_sent:
            self._give_gains(self._cycle, None)

    def _is_pipelined(self) -> bool:
        return not self._bench.released_agents and self._margins.relays_can_wait

    def _order(self, for_data: bool, after: float | None, margin: Margin) -> _Cycle:
        """Order a cycle to start a margin after the last one's end, or else as soon as it can."""
        bench, allowed_s = self._bench, margin.seconds
        start = (
            bench.soon() if after is None else after + bench.samples(allowed_s + bench.delivery_s)
        )
        frames = plan_frames(bench, self._calibration, start, None)
        transmissions = [frame.transmission for frame in frames]
        data, gains_allowed_s = None, 0.0
        if for_data:
            pilots_end = transmissions[-1].end
            data = self._plan_data(self._data_start(frames), self._calibration.relays, waits=True)
            transmissions.append(data.transmission)
            gains_allowed_s = (data.transmission.start - pilots_end) / bench.rate_hz
        series = OrderedSeries(bench, transmissions)
        return _Cycle(series, frames, data, margin, allowed_s, gains_allowed_s - bench.delivery_s)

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

    def _collect(self, cycle: _Cycle) -> Sounding:
        try:
            results = [cycle.series.results(number) for number in range(len(cycle.frames))]
            if cycle.data is None:
                cycle.series.finish()
                self._close(cycle)
            sounding = read_frames(self._bench, self._calibration, cycle.frames, results)
        except BurstFailed:
            self.drain()
            raise
        self._sounded_until = cycle.frames[-1].transmission.end + self._bench.forward_delay
        self.data_time = cycle.data.middle if cycle.data else None
        return sounding

    def _give_gains(self, cycle: _Cycle, gains: Complex | None) -> None:
        if cycle.data:
            forwards = cycle.data.transmission.forwards
            factors = digital_gains(self._bench, self._calibration, gains)
            orders = {name: m.SetGain(factors[name], forwards[name].start) for name in forwards}
            self._bench.fleet.notify(orders, self._bench.plan.index)
        cycle.gains_sent = True

    def _close(self, cycle: _Cycle, took_s: float = 0.0) -> None:
        """Wait for a cycle's end, and let the margins learn from it."""
        cycle.series.abandon()
        if self._cycle is cycle:
            self._cycle, self._free_from = None, cycle.series.end
        answers = list(cycle.series.answers())
        for answer in answers:
            self._bench.note_slack(answer.node, answer.reply)
        self._learn_start(cycle, [answer for answer in answers if answer.transmission == 0])
        last = len(cycle.frames)
        self._margins.forwarded_pilots(
            any(self._forwarded_late(answer) for answer in answers if answer.transmission < last)
        )
        if cycle.data:
            self._learn_gains(cycle, [a for a in answers if a.transmission == last], took_s)

    def _forwarded_late(self, answer: Answer) -> bool:
        """Whether a relay heard its window on time, and was then late to send it on."""
        relay = answer.node in self._calibration.relays
        return relay and _is_late(answer.reply) and answer.reply.send_slack_s is not None

    def _learn_start(self, cycle: _Cycle, answers: Sequence[Answer]) -> None:
        """Set the margin before a cycle by how early each node was for its first job."""
        slacks_s = []
        for answer in answers:
            reply = answer.reply
            if _is_late(reply) and not self._forwarded_late(answer):
                cycle.start_margin.missed(cycle.start_allowed_s)
                return
            slack_s = reply.send_slack_s if reply.listen_slack_s is None else reply.listen_slack_s
            slacks_s += [] if slack_s is None else [slack_s]
        cycle.start_margin.met(cycle.start_allowed_s - min(slacks_s, default=cycle.start_allowed_s))

    def _learn_gains(self, cycle: _Cycle, answers: Sequence[Answer], took_s: float) -> None:
        """Set the margin for the gains by how early they reached the relays that waited."""
        allowed_s = cycle.gains_allowed_s - self._bench.loop.extra_age_s
        margin = self._margins.agreement if cycle.agreement else self._margins.gains
        # The radios' clocks may have stood still while the relays talked, as in virtual time.
        least_s = cycle.agreement.least_s if cycle.agreement else 0.0
        if took_s and least_s > cycle.gains_allowed_s:
            margin.missed(allowed_s, least_s)
        elif any(_is_late(answer.reply) for answer in answers):
            # Gains that were withheld, as after an algorithm's error, say nothing of the hosts.
            if took_s:
                # A slow algorithm is slow twice in a row, and a stall is not.
                margin.missed(allowed_s, min(took_s, self._slow_s) + _MESSAGES_S)
                self._slow_s = took_s
        elif took_s:
            slacks_s = [
                reply.send_slack_s or 0.0
                for _, _, reply in answers
                if isinstance(reply.result, m.Sent) and reply.result.waited
            ]
            margin.met(max(least_s, cycle.gains_allowed_s - min(slacks_s) if slacks_s else 0.0))
            self._slow_s = 0.0

    def _sound_alone(self, for_data: bool) -> Sounding:
        bench, calibration = self._bench, self._calibration
        frames, results = [], []
        for number in range(len(plan_frames(bench, calibration, 0, None))):
            frames += plan_frames(bench, calibration, bench.soon(), None, only=number)
            results.append(frames[-1].transmission.run(bench))
        sounding = read_frames(bench, calibration, frames, results)
        self._sounded_until = frames[-1].transmission.end + bench.forward_delay
        if for_data:
            wait = max(self._gains_first_delay, bench.samples(self._margins.agreement.seconds))
            wait += bench.samples(bench.loop.extra_age_s)
            self.data_time = self._sounded_until + wait + data_extent(bench, calibration) / 2
        return sounding

    def _send_gains_first(
        self, gains: Complex, agreement: RelayAgreement | None, took_s: float
    ) -> Burst:
        bench, margins = self._bench, self._margins
        factors = digital_gains(bench, self._calibration, gains)
        if agreement is None:
            acknowledged = bench.run({name: m.SetGain(factor) for name, factor in factors.items()})
            for name in factors:
                result_of(acknowledged, name, m.Done)
            if margins.gains.is_exhausted:
                margins.gains.met(took_s + _MESSAGES_S)
        elif agreement.record:
            agreement.reuse()
        else:
            agreement.reach({})
        start: float = bench.soon()
        if sounded := self._sounded_until:
            ready_s = (start - sounded) / bench.rate_hz
            least_s = agreement.least_s if agreement else 0.0
            # Every algorithm waits as long as the agreements take.
            start = max(start, sounded + bench.samples(max(least_s, margins.agreement.seconds)))
            if agreement:
                margins.agreement.met(max(least_s, ready_s - margins.lead.seconds))
            self._gains_first_delay, self._sounded_until = ready_s * bench.rate_hz, 0.0
            # The agents refuse a burst that is ordered too far ahead, and this is at most 1 s.
            start += bench.samples(bench.loop.extra_age_s)
        relays = [name for name in factors if any(factors[name]) or not bench.released_agents]
        data = self._plan_data(start, relays, waits=False)
        return data.received(bench, data.transmission.run(bench))


def _is_late(reply: m.Reply) -> bool:
    return isinstance(reply.result, m.Fault) and reply.result.kind == "late"
