"""Callbacks by which storage, display and the simulator follow a run. They return nothing."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nodes.radio import Samples
from testbed.control.membership import Member
from testbed.runs.records import Event, Round
from testbed.scenario.plan import RoundPlan


class Capture(NamedTuple):
    """The destination's samples of one burst, and the wanted source's waveform."""

    algorithm: str
    samples: Samples
    reference: Samples


class Observer:
    """Does nothing. Override what is of interest."""

    def mustered(self, members: Mapping[str, Member]) -> None:
        """Gives every node's state: before each round, and while the run waits for nodes."""

    def happened(self, event: Event) -> None:
        pass

    def starting(self, plan: RoundPlan) -> None:
        """A round is about to start, or to be repeated."""

    def before_data(self, plan: RoundPlan, sent_tick: int) -> None:
        """The round's first data burst is about to be ordered for this tick of its source."""

    def finished(self, record: Round, captures: Sequence[Capture]) -> None:
        """The round is complete. Storing it is the observer's work."""


class Observers(Observer):
    """Several observers, told in order."""

    def __init__(self, *observers: Observer) -> None:
        self._observers = observers

    def mustered(self, members: Mapping[str, Member]) -> None:
        for observer in self._observers:
            observer.mustered(members)

    def happened(self, event: Event) -> None:
        for observer in self._observers:
            observer.happened(event)

    def starting(self, plan: RoundPlan) -> None:
        for observer in self._observers:
            observer.starting(plan)

    def before_data(self, plan: RoundPlan, sent_tick: int) -> None:
        for observer in self._observers:
            observer.before_data(plan, sent_tick)

    def finished(self, record: Round, captures: Sequence[Capture]) -> None:
        for observer in self._observers:
            observer.finished(record, captures)
