"""Orders a series of two-hop transmissions ahead of time, and collects their results."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from nodes import messages as m
from testbed.control.bench import Bench, BurstFailed, raise_fault, wrong_answer
from testbed.control.fleet import Ticket


@dataclass(frozen=True)
class Transmission:
    """One pass through both hops: the sources send, the relays forward, the destination listens.

    `start` and `end` bound it on the first hop, in samples of the round's time (see `bench`). The
    second hop follows after the forward delay, the fixed time for which a relay holds its samples.
    """

    sends: Mapping[str, m.Send]
    forwards: Mapping[str, m.Forward]
    listen: m.Sound | m.Measure
    start: float
    end: float

    def stages(self, destination: str) -> tuple[Mapping[str, m.SeriesJob], ...]:
        return self.sends, self.forwards, {destination: self.listen}

    def run(self, bench: Bench) -> dict[str, m.Result]:
        """Order it outside a series, which even first-release agents accept, and wait for it."""
        return bench.run(*self.stages(bench.destination), until=self.end + bench.forward_delay)


class Answer(NamedTuple):
    """A node's reply about its job in one transmission."""

    node: str
    transmission: int  # its position in the series
    reply: m.Reply


class OrderedSeries:
    """Transmissions that every radio has been given as one order."""

    def __init__(self, bench: Bench, transmissions: Sequence[Transmission]) -> None:
        self._bench = bench
        stages: list[dict[str, list[m.SeriesJob]]] = [{}, {}, {}]
        # For each node, the transmissions in which it has a job.
        self._takes_part: dict[str, list[int]] = {}
        for number, transmission in enumerate(transmissions):
            for stage, jobs in zip(stages, transmission.stages(bench.destination), strict=True):
                for name, job in jobs.items():
                    stage.setdefault(name, []).append(job)
                    self._takes_part.setdefault(name, []).append(number)
        self.end = transmissions[-1].end + bench.forward_delay
        self._takes_s = bench.extend_to(self.end)
        orders = [{name: m.Series(tuple(jobs)) for name, jobs in s.items()} for s in stages]
        self._tickets = bench.fleet.post(*orders, number=bench.plan.index, takes_s=self._takes_s)

    def results(self, number: int, nodes: Sequence[str] | None = None) -> dict[str, m.Result]:
        """Wait for transmission `number` at these nodes, or at all. Raises BurstFailed."""
        parts = {
            name: numbers.index(number)
            for name, numbers in self._takes_part.items()
            if number in numbers and (nodes is None or name in nodes)
        }
        tickets = {name: self._tickets[name] for name in parts if name in self._tickets}

        def answered(ticket: Ticket) -> bool:
            return len(ticket.parts) > parts[ticket.node]

        self._bench.fleet.wait(tickets.values(), answered, self._takes_s)
        results = {
            name: ticket.parts[parts[name]].result if answered(ticket) else ticket.result
            for name, ticket in tickets.items()
        }
        found = {name: each for name, each in results.items() if isinstance(each, m.Result)}
        raise_fault(found)
        if missing := parts.keys() - found.keys():
            self.finish()  # a fault kept the later stages from being ordered
            raise wrong_answer(min(missing))
        return found

    def finish(self) -> None:
        """Wait until every burst has left. Raises BurstFailed if a radio reports a fault."""
        self._bench.fleet.wait(self._tickets.values(), takes_s=self._takes_s)
        raise_fault({name: t.result for name, t in self._tickets.items() if t.result})

    def abandon(self) -> None:
        """Wait until every radio is free, whatever became of its jobs."""
        with suppress(BurstFailed):
            self.finish()

    def answers(self) -> Iterator[Answer]:
        """Every reply so far. A fault belongs to the job that it cut short, or else to the last."""
        for name, ticket in self._tickets.items():
            numbers = self._takes_part[name]
            for number, reply in zip(numbers, ticket.parts, strict=False):
                yield Answer(name, number, reply)
            if ticket.reply and isinstance(ticket.result, m.Fault):
                yield Answer(name, numbers[min(len(ticket.parts), len(numbers) - 1)], ticket.reply)
