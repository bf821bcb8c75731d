"""The radios of one round, and the jobs that they do together.

Time is counted in samples of the destination's clock, from its reading at the round's start. The
controller never uses its own clock for a schedule, so it runs the same on a simulation's virtual
time. A tick is a sample count on one radio's own clock.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from nodes import messages as m
from nodes.radio import FaultKind
from testbed.control.fleet import Fleet
from testbed.control.margins import Margins
from testbed.runs.records import Failure, FailureKind
from testbed.scenario.plan import RoundPlan

# A burst with a larger share of its samples at full scale is not measured.
CLIPPED = 0.002

# How many radios' clocks are read together, and how often at most.
_CLOCK_BATCH = 4
_CLOCK_TRIES = 8
_KINDS: dict[FaultKind, FailureKind] = {"late": "late", "refused": "refused"}
_FIXES: dict[FaultKind, str] = {"late": " Raise loop.lead_s, or for a relay loop.forward_delay_s."}

_Result = TypeVar("_Result")


class BurstFailed(Exception):
    """A job gave no result that can be trusted. `failure` says why, for the record."""

    def __init__(self, kind: FailureKind, node: str | None, reason: str) -> None:
        super().__init__(reason)
        self.failure = Failure(kind=kind, node=node, reason=reason)


@dataclass(frozen=True)
class Clock:
    """Converts between one radio's ticks and the round's time.

    Ticks are too large for a float to hold exactly, so they are counted from `tick0`.
    """

    tick0: int
    time0: float
    rate: float = 0.0  # how much faster it runs than the destination's, as a fraction

    def tick(self, time: float) -> int:
        return self.tick0 + round((time - self.time0) * (1 + self.rate))

    def time(self, tick: int, later: float = 0.0) -> float:
        return self.time0 + (tick - self.tick0 + later) / (1 + self.rate)


class Bench:
    """The nodes that are `present` for one round, and the round's time.

    `margins` carries what earlier rounds showed of the hosts' delays. `delivery_s` is how long
    after a window's end the destination's driver may deliver its samples.
    """

    def __init__(
        self,
        fleet: Fleet,
        plan: RoundPlan,
        present: Sequence[str],
        margins: Margins | None = None,
        delivery_s: float = 0.0,
    ) -> None:
        self.fleet, self.plan = fleet, plan
        self.setup = setup = plan.setup
        self.loop = setup.loop
        self.rate_hz = setup.radio.sample_rate_hz
        self.source_names, self.relay_names = setup.names("source"), setup.names("relay")
        self.sources = [name for name in self.source_names if name in present]
        self.relays = [self.relay_names[i] for i in plan.relays if self.relay_names[i] in present]
        (self.destination,) = setup.names("destination")
        self.timekeeper = self.destination  # the node whose clock gives the round's time
        # How far two radios' coarse clocks may be apart, in samples.
        self.tolerance = self.samples(2 * self.loop.clock_error_s)
        # The samples from a relay's receiving a sample to its sending it on.
        self.forward_delay = self.loop.forward_delay_s * self.rate_hz
        self.margins, self.delivery_s = margins or Margins(self.loop), delivery_s
        # The agents of relaybeam's first release, which speak only protocol 1.
        self.released_agents = [name for name in present if fleet.speaks_protocol_1(name)]
        self.slack_s: dict[str, float] = {}  # the least by which each node was early for a job
        self.burst_numbers = itertools.count()
        self.first_time: float | None = None
        self.last_time = 0.0
        self._origin: int | None = None

    def samples(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)

    def allow_for(self, error_s: float) -> None:
        """Widen `tolerance` when a slow network left the clocks less sure than was planned for."""
        planned_s = self.loop.clock_error_s
        extra_s = min(error_s, 2 * planned_s) if error_s > planned_s / 2 else 0.0
        self.tolerance = self.samples(2 * (planned_s + extra_s))

    def amplitude(self, source: str) -> float:
        return float(10 ** (self.plan.levels_dbfs[self.source_names.index(source)] / 20))

    def relay_amplitude(self, relay: str, share: float = 1.0) -> float:
        """A relay's rms amplitude (full scale 1) at this share of the budget, within its limit."""
        if self.plan.limits is not None:
            share = min(share, self.plan.limits[self.relay_names.index(relay)] / self.plan.budget)
        return float(10 ** (self.setup.radio.relay_level_dbfs / 20) * share**0.5)

    def now(self) -> int:
        tick = self._read([self.timekeeper])[self.timekeeper]
        if self._origin is None:
            self._origin = tick
        return tick - self._origin

    def soon(self) -> int:
        """The earliest time at which every radio can be ready."""
        time = self.now() + self.samples(self.margins.lead.seconds)
        if self.first_time is None:
            self.first_time = time
        return time

    def read_clocks(self, names: Sequence[str]) -> tuple[dict[str, Clock], dict[str, float]]:
        """Read coarse clocks over the network. Return them, and each one's error bound in seconds.

        A reading lies between two of the destination's, and is repeated while those are far apart.
        """
        before = self.now()
        clocks = {self.timekeeper: Clock(self._origin or 0, 0.0)}
        errors_s: dict[str, float] = {}
        for first in range(0, len(names), _CLOCK_BATCH):
            batch = names[first : first + _CLOCK_BATCH]
            best_s = float("inf")
            for _ in range(_CLOCK_TRIES):
                ticks, after = self._read(batch), self.now()
                if (error_s := abs(after - before) / 2 / self.rate_hz) < best_s:
                    best_s = error_s
                    clocks |= {name: Clock(ticks[name], (before + after) / 2) for name in batch}
                before = after
                if best_s <= self.loop.clock_error_s / 2:
                    break
            errors_s |= dict.fromkeys(batch, best_s)
        return clocks, errors_s

    def run(
        self, *stages: Mapping[str, m.Order], until: float | None = None
    ) -> dict[str, m.Result]:
        """Do one job that ends at time `until`. Raises BurstFailed for the first fault."""
        takes_s = 0.0 if until is None else self.extend_to(until)
        stages, lead = tuple(stage for stage in stages if stage), self.margins.lead
        replies = self.fleet.ask(*stages, number=self.plan.index, takes_s=takes_s)
        results = {n: r.result for n, r in replies.items() if not isinstance(r.result, m.Started)}
        slacks_s = [self.note_slack(name, reply) for name, reply in replies.items()]
        if until is not None:
            if any(isinstance(r, m.Fault) and r.kind == "late" for r in results.values()):
                lead.missed(lead.seconds)
            else:
                lead.met(lead.seconds - min(lead.seconds, *slacks_s))
        raise_fault(results)
        return results

    def extend_to(self, until: float) -> float:
        """Note that a job will end at time `until`, and return about how many seconds it takes."""
        span_s = max(0.0, until - self.last_time) / self.rate_hz
        self.last_time = until
        return min(self.margins.lead.seconds + span_s + self.delivery_s, 60.0)

    def note_slack(self, name: str, reply: m.Reply) -> float:
        """Record how early a node was, and return that for the first thing that it had to do."""
        slacks_s = [s for s in (reply.listen_slack_s, reply.send_slack_s) if s is not None]
        if slacks_s:
            self.slack_s[name] = min(self.slack_s.get(name, math.inf), *slacks_s)
        return slacks_s[0] if slacks_s else math.inf

    def _read(self, names: Sequence[str]) -> dict[str, int]:
        results = self.run(dict.fromkeys(names, m.ReadClock()))
        return {name: result_of(results, name, m.ClockReading).tick for name in names}


def raise_fault(results: Mapping[str, m.Result]) -> None:
    """Raise BurstFailed for the first fault. If others share it, it is not put down to one node."""
    faults = {name: result for name, result in results.items() if isinstance(result, m.Fault)}
    for name, fault in faults.items():
        others = [other for other in faults if other != name and faults[other].kind == fault.kind]
        also = f" The same went for {', '.join(others)}." if others else ""
        reason = f"{name}: {fault.detail.rstrip('.')}.{also}{_FIXES.get(fault.kind, '')}"
        node = None if others and fault.kind == "late" else name
        raise BurstFailed(_KINDS.get(fault.kind, "samples-lost"), node, reason)


def result_of(results: Mapping[str, m.Result], name: str, kind: type[_Result]) -> _Result:
    result = results.get(name)
    if not isinstance(result, kind):
        raise wrong_answer(name)
    return result


def wrong_answer(name: str) -> BurstFailed:
    return BurstFailed("refused", name, f"{name} sent an answer that does not fit its order.")


def check_clipping(results: Mapping[str, m.Result]) -> dict[str, float]:
    """The share of clipped samples at each node that had any. Raises BurstFailed if too large."""
    shares: dict[str, float] = {}
    for name in sorted(results, key=lambda name: (not isinstance(results[name], m.Sent), name)):
        result = results[name]
        received = sent = 0.0
        if isinstance(result, m.Sent):
            received, sent = result.rx_clipped, result.tx_clipped
        elif isinstance(result, m.Surveyed | m.Sounded | m.Measured):
            received = result.clipped
        if received > CLIPPED:
            fix = "Lower its receive gain or radio.rx_level_dbfs, or add attenuation"
            raise BurstFailed("clipped", name, f"{name} clipped {received:.1%} on receive. {fix}.")
        if sent > CLIPPED:
            fix = "Lower the levels in [radio], or raise the agent's --max-amplitude"
            raise BurstFailed("clipped", name, f"{name} clipped {sent:.1%} on transmit. {fix}.")
        if received or sent:
            shares[name] = max(received, sent)
    return shares
