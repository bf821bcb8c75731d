"""One sounding with its data burst, and how their timing adjusts the schedule's margins.

A sounding measures the channels with pilots that the relays forward. With the data burst after it,
it forms a cycle, which every radio is given as one order. A margin is the time allowed for a delay
of the hosts or the network. Each agent reports its slack, which is how early it was for a job. So a
margin is told either that it was met, with the delay that it had to cover, or that it was missed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from nodes import messages as m
from testbed.control.agreement import RelayAgreement
from testbed.control.bench import Bench
from testbed.control.data_burst import DataBurst
from testbed.control.margins import MESSAGES_S, Margin
from testbed.control.sounding import Frame
from testbed.control.transmission import Answer, OrderedSeries


@dataclass
class Cycle:
    """A sounding and, if it has one, its data burst, which have been ordered as one series."""

    series: OrderedSeries
    frames: Sequence[Frame]
    data: DataBurst | None
    start_margin: Margin  # the margin that was left before its first job
    start_allowed_s: float  # how long that margin was
    gains_allowed_s: float  # from the end of the forwarded pilots until the data must leave
    gains_sent: bool = False
    # From the sounding's arrival until the gains were ready. None if no real gains went out.
    solve_s: float | None = None
    agreement: RelayAgreement | None = None

    @property
    def data_number(self) -> int:
        """The position of the data burst in the series, after the sounding's frames."""
        return len(self.frames)


def adapt_margins(bench: Bench, cycle: Cycle) -> None:
    """Tell the margins how early or late the nodes were in a cycle that has ended."""
    answers = list(cycle.series.answers())
    for answer in answers:
        bench.note_slack(answer.node, answer.reply)
    _adapt_start(bench, cycle, [answer for answer in answers if answer.transmission == 0])
    pilots = [answer for answer in answers if answer.transmission < cycle.data_number]
    bench.margins.forwarded_pilots(any(_forwarded_late(bench, answer) for answer in pilots))
    # Gains that were withheld, as after an algorithm's error, say nothing of the hosts.
    if cycle.solve_s is not None:
        data = [answer.reply for answer in answers if answer.transmission == cycle.data_number]
        _adapt_gains(bench, cycle, data, cycle.solve_s)


def _adapt_start(bench: Bench, cycle: Cycle, answers: Sequence[Answer]) -> None:
    """Set the margin before a cycle by how early each node was for its first job."""
    slacks_s = []
    for answer in answers:
        reply = answer.reply
        if _is_late(reply) and not _forwarded_late(bench, answer):
            cycle.start_margin.missed(cycle.start_allowed_s)
            return
        slack_s = reply.send_slack_s if reply.listen_slack_s is None else reply.listen_slack_s
        slacks_s += [] if slack_s is None else [slack_s]
    cycle.start_margin.met(cycle.start_allowed_s - min(slacks_s, default=cycle.start_allowed_s))


def _adapt_gains(bench: Bench, cycle: Cycle, replies: Sequence[m.Reply], solve_s: float) -> None:
    """Set the margin for the gains by how early they reached the relays that waited for them."""
    margins = bench.margins
    margin = margins.agreement if cycle.agreement else margins.gains
    margin_s = cycle.gains_allowed_s - bench.loop.extra_age_s
    # In virtual time the radios' clocks stand still while the relays talk, so no relay is late.
    # The agreement's modelled duration shows whether one would have been.
    modelled_s = cycle.agreement.least_s if cycle.agreement else 0.0
    if modelled_s > cycle.gains_allowed_s:
        margin.missed(margin_s, modelled_s)
    elif any(map(_is_late, replies)):
        # The shorter of the last two late solve times counts, so that one stall adds nothing.
        margin.missed(margin_s, min(solve_s, margins.last_late_solve_s) + MESSAGES_S)
        margins.last_late_solve_s = solve_s
    else:
        waited = [r for r in replies if isinstance(r.result, m.Sent) and r.result.waited]
        slack_s = min((r.send_slack_s or 0.0 for r in waited), default=cycle.gains_allowed_s)
        margin.met(max(modelled_s, cycle.gains_allowed_s - slack_s))
        margins.last_late_solve_s = 0.0


def _forwarded_late(bench: Bench, answer: Answer) -> bool:
    """Whether a relay heard its window on time, and was then late to send it on."""
    relay = answer.node in bench.relay_names
    return relay and _is_late(answer.reply) and answer.reply.send_slack_s is not None


def _is_late(reply: m.Reply) -> bool:
    return isinstance(reply.result, m.Fault) and reply.result.kind == "late"
