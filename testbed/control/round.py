"""Plays one round: for each algorithm in turn, it estimates, solves, transmits and measures.

All algorithms of a round meet the same draw of the channels, and each gets a sounding of its own
just before its data. Their order rotates from round to round. A sounding estimates the channels
from pilots that the relays forward: F from the sources to the relays, and g from the relays to the
destination. A step is one choice of gains with its measurement, and an algorithm has `loop.steps`.
"""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from nodes.dsp.waveform import reference_of
from nodes.radio import RadioInfo
from testbed.beamforming.algorithms import AlgorithmError, Solution
from testbed.beamforming.model import Complex, Network, Outcome, arrivals, sinr_db, total_power
from testbed.control.agreement import (
    MAX_REPEATS,
    RelayAgreement,
    expected_agreement_s,
    is_agreed_by_relays,
)
from testbed.control.bench import Bench, BurstFailed
from testbed.control.channel_state import FINAL, ChannelState
from testbed.control.chooser import GainChooser
from testbed.control.confidence import bursts_needed
from testbed.control.data_burst import Burst
from testbed.control.edges import Edges
from testbed.control.markers import marks_every_radio
from testbed.control.observer import Capture, Observer
from testbed.control.schedule import Schedule
from testbed.control.sinr import fallen_silent, judge
from testbed.runs.records import (
    Estimate,
    Failure,
    Measurement,
    NodeCalibration,
    Reception,
    Round,
    Step,
    Tracking,
)

# Further bursts with the same gains end before a moving path has turned by this many cycles.
_COHERENT_CYCLES = 0.03


def running_order(algorithms: Sequence[str], index: int) -> list[str]:
    """Return the order of round `index`. It rotates, and does not depend on the order given."""
    names = sorted(algorithms)
    return names[index % len(names) :] + names[: index % len(names)]


def _once(announce: Callable[[int], None]) -> Callable[[int], None]:
    """Return a function that passes only its first call on to `announce`."""
    calls = itertools.count()

    def first_only(tick: int) -> None:
        if not next(calls):
            announce(tick)

    return first_only


@dataclass
class _Attempt:
    """One try at one step, as far as it got."""

    gains: Complex
    estimate: Estimate | None = None
    network: Network | None = None
    solution: Solution | None = None
    agreement: RelayAgreement | None = None
    sounded_s: float = 0.0
    first_burst: Burst | None = None
    middle: float | None = None  # of all its bursts, in the round's time
    sent_tick: int | None = None  # the same moment on the wanted source's clock
    reception: Reception | None = None
    failure: Failure | None = None
    clipped: dict[str, float] = field(default_factory=dict)


class RoundInProgress:
    """One try at one round. `captures` and `remarks` are filled while it is played.

    `known` and `tracking` are the last round's calibration, and its summary of the paths' motion.
    """

    def __init__(
        self,
        bench: Bench,
        known: Mapping[str, NodeCalibration],
        tracking: Tracking | None,
        radios: Mapping[str, RadioInfo],
        edges: Edges,
        chooser: GainChooser,
        observer: Observer,
        keep_samples: bool,
    ) -> None:
        self._bench, self._chooser = bench, chooser
        self._edges, self._keep_samples = edges, keep_samples
        # Nothing below refers back to this round, so its memory is freed as soon as it ends.
        before_data = _once(partial(observer.before_data, bench.plan))
        new_schedule = partial(Schedule, bench, before_data=before_data, keep_samples=keep_samples)
        self._channels = ChannelState(bench, known, radios, new_schedule, tracking)
        self._estimates: list[Estimate] = []
        self._recheck: Estimate | None = None
        self.captures: list[Capture] = []
        # What went wrong without failing a measurement: (kind, node, text).
        self.remarks: list[tuple[str, str | None, str]] = []

    def play(self) -> Round:
        """Return the round's record. Raises NodesLost if a node goes; other failures are in it."""
        bench, channels = self._bench, self._channels
        order = running_order(bench.setup.algorithms, bench.plan.index)
        rows: dict[str, Measurement] = {}
        try:
            unsounded = None
            for position, name in enumerate(order):
                # After a lasting fault before the first sounding, later algorithms do not try.
                steps, last, repeats = (
                    ([], unsounded, 0) if unsounded else self._run(name, name == order[-1])
                )
                passing = last.failure is None or last.failure.kind == "late"
                unsounded = None if channels.has_started or passing else last
                rows[name] = self._measurement(name, position, steps, last, repeats)
            if channels.has_started:
                channels.schedule.drain()
        finally:
            channels.silence()
        self._remark()
        return Round(
            index=bench.plan.index,
            point=bench.plan.point,
            time_unix_s=time.time(),
            air_time_s=max(0.0, bench.last_time - (bench.first_time or 0)) / bench.rate_hz,
            powers=channels.powers,
            budget=bench.plan.budget,
            limits=bench.plan.limits,
            available=self._available() if channels.has_started else (),
            soundings=tuple(self._estimates),
            recheck=self._recheck,
            measurements=tuple(rows[name] for name in bench.setup.algorithms),
            calibration=channels.known,
            history=tuple(channels.history),
            tracking=channels.tracker.summary() if channels.has_started else None,
            repeats=tuple(channels.repeats),
            slack_s=bench.slack_s,
        )

    def _available(self) -> tuple[int, ...]:
        return tuple(map(self._bench.relay_names.index, self._bench.relays))

    def _run(self, algorithm: str, is_last: bool) -> tuple[list[Step], _Attempt, int]:
        """Play an algorithm's steps. Return them, the last attempt, and how many were repeated."""
        loop, steps, repeats, tries = self._bench.loop, list[Step](), 0, 0
        disagreements = itertools.count()
        while True:
            last_step = len(steps) + 1 == loop.steps
            attempt = self._attempt(algorithm, last_step, more=not (last_step and is_last))
            failure = attempt.failure
            # If the relays agreed on their gains, but too late, the next try is allowed more time.
            # So that does not count towards MAX_REPEATS.
            overran = attempt.agreement is not None and attempt.agreement.overran
            if (
                failure
                and attempt.solution
                and failure.kind not in FINAL
                and tries < loop.max_repeats
                and (failure.kind != "agreement" or overran or next(disagreements) < MAX_REPEATS)
            ):
                self._channels.repeat("data", algorithm, failure)
                repeats, tries = repeats + 1, tries + 1
                continue
            if attempt.solution or steps:
                steps.append(self._step(attempt))
            if last_step or not attempt.solution or (failure and failure.kind == "algorithm"):
                return steps, attempt, repeats
            tries, disagreements = 0, itertools.count()

    def _attempt(self, algorithm: str, last_step: bool, more: bool) -> _Attempt:
        """Estimate, solve, transmit and measure once. `more` says that other data follows."""
        bench, channels, plan = self._bench, self._channels, self._bench.plan
        attempt = _Attempt(gains=np.zeros(len(bench.relay_names), np.complex128))
        try:
            self._join_relays()
            attempt.estimate = estimate = channels.fresh(algorithm)
            attempt.sounded_s = float(channels.history[-1].time_s.mean())
            attempt.network = network = Network(
                estimate.F,
                estimate.g,
                channels.powers,
                plan.budget,
                plan.limits,
                estimate.path_variance,
            )
            attempt.solution = self._chooser.choose(
                plan, algorithm, network, self._available(), last_step
            )
            # A relay that was not heard has no calibration, so it stays silent whatever is asked.
            heard = [name in channels.calibration.relays for name in bench.relay_names]
            attempt.gains = np.where(heard, attempt.solution.gains, 0)
            if is_agreed_by_relays(bench.setup, algorithm):
                self._join_relays()  # the soundings may have left a relay out
                attempt.agreement = RelayAgreement(
                    bench, channels.calibration, self._edges, algorithm, network, attempt.solution
                )
            self._measure(attempt, network, more)
        except BurstFailed as error:
            attempt.failure = error.failure
        except AlgorithmError as error:
            channels.schedule.drain()
            attempt.failure = Failure(kind="algorithm", node=None, reason=str(error))
        if attempt.solution:
            measured_db = attempt.reception.sinr_db if attempt.reception else None
            try:
                self._chooser.feedback(plan, algorithm, Outcome(measured_db))
            except AlgorithmError as error:
                channels.schedule.drain()
                attempt.reception = None
                attempt.failure = Failure(kind="algorithm", node=None, reason=str(error))
        return attempt

    def _join_relays(self) -> None:
        """Connect the relays if they are to agree on any gains. It is quick once that is done."""
        bench = self._bench
        if any(is_agreed_by_relays(bench.setup, name) for name in bench.setup.algorithms):
            self._edges.connect(bench.plan, bench.relays)
            bench.margins.expect_agreement(expected_agreement_s(bench.setup.consensus, self._edges))
        else:
            self._edges.close()

    def _measure(self, attempt: _Attempt, network: Network, more: bool) -> None:
        """Send the attempt's data and sound again. Raises BurstFailed if no SINR can be trusted."""
        bench, channels, gains = self._bench, self._channels, attempt.gains
        schedule, calibration = channels.schedule, channels.calibration
        more = more and not channels.is_due_for_calibration
        count = self._bursts(network, gains)
        try:
            bursts = [schedule.send(gains, more if count == 1 else None, attempt.agreement)]
        except BurstFailed as error:
            # Some drivers report a bad burst only at the job's end, so the pilots may be at fault.
            if error.failure.kind not in ("late", "agreement"):
                channels.tracker.forget_newest()
            raise
        finally:
            if attempt.agreement:
                attempt.gains = gains = attempt.agreement.gains
        attempt.first_burst, before = bursts[0], channels.tracker.latest(channels.powers)
        try:
            for _ in range(count - 1):
                bursts.append(schedule.send(gains, None, attempt.agreement))
        finally:
            attempt.middle = (bursts[0].middle + bursts[-1].middle) / 2
            attempt.sent_tick = calibration.clocks[bench.source_names[0]].tick(attempt.middle)
        arriving = (network.g * gains)[:, None] * network.F * np.sqrt(network.powers)
        try:
            reception, attempt.clipped = judge(bench, calibration, bursts, arriving)
        finally:
            self._recheck = channels.recheck(for_data=more)
        if self._recheck is None and not marks_every_radio(bench):
            self._recheck = channels.recheck(for_data=more)
            if self._recheck is None:
                reason = "The soundings after the data failed, so a radio may have been silent."
                raise BurstFailed("inconsistent", None, reason)
        if self._recheck and (failure := fallen_silent(bench, before, self._recheck, gains)):
            attempt.failure = failure
        else:
            attempt.reception = reception
            channels.succeeded()

    def _bursts(self, network: Network, gains: Complex) -> int:
        """How many bursts measure a weak signal well, while the same gains still fit the paths."""
        loop, (amplitudes, noise) = self._bench.loop, arrivals(network, gains)
        count = bursts_needed(abs(amplitudes[0]) ** 2, noise / loop.data_symbols, loop.max_bursts)
        if (
            count > 1
            and (tracking := self._channels.tracker.summary())
            and tracking.doppler_hz > 0.3
        ):
            burst_s = loop.forward_delay_s + 2 * loop.lead_s
            return min(count, 1 + int(_COHERENT_CYCLES / (tracking.doppler_hz * burst_s)))
        return count

    def _step(self, attempt: _Attempt) -> Step:
        time_s = None if attempt.middle is None else attempt.middle / self._bench.rate_hz
        solved = attempt.network if attempt.solution else None
        return Step(
            gains=attempt.gains,
            predicted_sinr_db=sinr_db(solved, attempt.gains) if solved else None,
            measured_sinr_db=attempt.reception.sinr_db if attempt.reception else None,
            failure=attempt.failure.kind if attempt.failure else None,
            age_s=None if time_s is None else time_s - attempt.sounded_s,
            time_s=time_s,
            sent_tick=attempt.sent_tick,
        )

    def _measurement(
        self, algorithm: str, position: int, steps: Sequence[Step], last: _Attempt, repeats: int
    ) -> Measurement:
        """The algorithm's entry in the round's record, which describes its last step."""
        solution = last.solution
        agreed = last.agreement.record if last.agreement else None
        if last.estimate:
            self._estimates.append(last.estimate)
        if self._keep_samples and last.first_burst:
            wanted = last.first_burst.order.sources[0]
            samples = np.frombuffer(last.first_burst.measured.samples, np.complex64)
            reference = reference_of(wanted).samples
            self.captures.append(Capture(algorithm, samples, reference))
        return Measurement(
            algorithm=algorithm,
            selected=solution.selected if solution else (),
            gains=last.gains,
            power=total_power(last.network, last.gains) if last.network else 0.0,
            exchanges=agreed.messages if agreed else solution.exchanges if solution else None,
            sounding=len(self._estimates) - 1 if solution else None,
            predicted_sinr_db=steps[-1].predicted_sinr_db if steps else None,
            reception=last.reception,
            failure=last.failure,
            clipped=last.clipped,
            position=position,
            steps=tuple(steps),
            repeats=repeats,
            agreement=agreed,
        )

    def _remark(self) -> None:
        bench, channels = self._bench, self._channels
        self.remarks += [("left-out", each.node, each.reason) for each in channels.left_out]
        retried = {each.failure.node: each.failure.reason for each in channels.repeats}
        self.remarks += [("retried", node, reason) for node, reason in retried.items()]
        broken = [check for check in self._edges.checks if not check.works]
        self.remarks += [("edge", each.relays[0], f"{each.text} {each.fix}") for each in broken]
        if not channels.has_started:
            return
        heard = channels.calibration.sources + channels.calibration.relays
        for name in (*bench.sources, *bench.relays):
            if name not in heard:
                self.remarks.append(("unheard", name, f"{name} has no link that could be heard."))
        if self._recheck is None and any(self._estimates):
            self.remarks.append(("unchecked", None, "The sounding after the last data failed."))
