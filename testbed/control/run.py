"""One run: waits for the fleet, plays each round, and carries on through the loss of a relay.

The fleet is the agents, one beside each radio. A round calibrates the radios, and then sounds the
channels and measures an SINR for each algorithm (see `round`).
"""

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from nodes.errors import RunError
from testbed.control.bench import Bench
from testbed.control.chooser import GainChooser
from testbed.control.edges import Edges
from testbed.control.fleet import Fleet, NodesLost
from testbed.control.margins import Margins
from testbed.control.membership import Member
from testbed.control.observer import Observer
from testbed.control.round import RoundInProgress
from testbed.runs.records import ABSENT, Event, NodeCalibration, Round
from testbed.scenario.plan import RoundPlan

_LOOK_S = 0.1
_LAB_RECOVERY_S = 600.0
_LOOPBACK_RECOVERY_S = 10.0
# How long the rounds wait for the radio of a returning node to open.
_OPENING_S = 30.0
# So many tries at one round, each spoiled by the loss of a node, end the run.
_MAX_REPEATS = 20
# So many rounds in a row without a sounding, for a fault of a radio, end the run.
_MAX_UNSOUNDED = 20


def gather(
    fleet: Fleet, timeout_s: float, observer: Observer, each_look: Callable[[], None] = lambda: None
) -> dict[str, Member]:
    """Wait until every node is ready or has refused, or the time is up."""
    deadline_s = time.monotonic() + timeout_s
    while True:
        members = fleet.muster()
        observer.mustered(members)
        each_look()
        settled = all(member.state == "ready" or member.refused for member in members.values())
        if settled or time.monotonic() > deadline_s:
            return members
        fleet.idle(_LOOK_S)


class Controller:
    def __init__(
        self,
        fleet: Fleet,
        chooser: GainChooser,
        observer: Observer,
        last: Round | None = None,
        *,
        keep_samples: bool = False,
        under_way: bool = False,
    ) -> None:
        """`last` is the round before the first, if its radios and room carry on in a resumed run.

        A new run needs every node. One that is `under_way` goes on without those it can spare.
        """
        self._fleet, self._chooser, self._observer = fleet, chooser, observer
        self._known = dict(last.calibration) if last else {}
        self._last = last
        self._keep_samples, self._under_way = keep_samples, under_way
        self._margins: Margins | None = None
        self._edges = Edges(fleet)
        self._lost: set[str] = set()
        self._index: int | None = None
        self._remarks: set[tuple[str, str | None]] = set()

    def run(self, plans: Iterable[RoundPlan]) -> None:
        """Raises RunError with the cause when the run cannot go on."""
        unsounded = 0
        timing: object = None  # the settings under which the margins were learnt
        for plan in plans:
            self._setup = plan.setup
            if timing != (timing := (plan.setup.loop, plan.setup.consensus)):
                self._margins = Margins(plan.setup.loop)
            if self._index is None:
                self._start(plan)
            self._index = plan.index
            record = self._play(plan)
            failure = record.measurements[0].failure
            broken = failure is not None and failure.kind != "weak" and not record.soundings
            unsounded = unsounded + 1 if broken else 0
            if failure and unsounded >= _MAX_UNSOUNDED:
                raise RunError(f"{unsounded} rounds in a row had no sounding. {failure.reason}")
        self._report_changes()

    def _start(self, plan: RoundPlan) -> None:
        self._known = {node.name: NodeCalibration() for node in plan.setup.roster} | self._known
        timeout_s = self._setup.control.start_timeout_s
        members = gather(self._fleet, timeout_s, self._observer, self._report_changes)
        missing = [name for name, member in members.items() if member.state != "ready"]
        if missing and (not self._under_way or self._lacking(plan, members.keys() - missing)):
            advice = (
                "Mend that, and start again."
                if all(members[name].refused for name in missing)
                else f"Start their agents within control.start_timeout_s, which is {timeout_s:g} s."
            )
            raise RunError(f"These nodes are not ready:{_problems(members, missing)}\n{advice}")
        for name in missing:
            self._lose(name, members[name].problem)

    def _play(self, plan: RoundPlan) -> Round:
        spoilers: Counter[str] = Counter()
        for _ in range(_MAX_REPEATS):
            members = self._quorum(plan)
            present = [name for name, member in members.items() if member.state == "ready"]
            # A node that keeps failing and returning sits this round out.
            steady = [n for n in present if spoilers[n] < 2 or n in self._essential()]
            if not self._lacking(plan, steady):
                present = steady
            # Without an interferer this is another experiment, so its rows are kept apart.
            absent = [name for name in self._setup.names("source") if name not in present]
            actual = (
                replace(plan, point={**plan.point, ABSENT: "+".join(absent)}) if absent else plan
            )
            radios = {n: m.info for n, m in members.items() if m.info}
            delivery_s = radios[self._essential()[-1]].delivery_s
            bench = Bench(self._fleet, actual, present, self._margins, delivery_s)
            _check_protocol(bench)
            playing = RoundInProgress(
                bench,
                self._known,
                # At another point of a sweep, the room or the phase noise may be another.
                self._last.tracking if self._last and self._last.point == actual.point else None,
                radios,
                self._edges,
                self._chooser,
                self._observer,
                self._keep_samples,
            )
            self._observer.starting(actual)
            try:
                record = playing.play()
                self._check_undisturbed(record, members)
            except NodesLost as lost:
                self._fleet.settle()
                spoilers.update(lost.names)
                self._report_changes()
                self._event("repeated", None, f"Round {plan.index} is repeated ({lost}).")
                continue
            # What goes on for many rounds is recorded when it begins.
            for kind, node, text in playing.remarks:
                if (kind, node) not in self._remarks:
                    self._event(kind, node, text)
            self._remarks = {(kind, node) for kind, node, _ in playing.remarks}
            self._known, self._last = dict(record.calibration), record
            self._observer.finished(record, playing.captures)
            return record
        raise RunError(
            f"Round {plan.index} was spoiled {_MAX_REPEATS} times, by "
            f"{', '.join(sorted(spoilers))}. Check them with `relaybeam doctor`."
        )

    def _check_undisturbed(self, record: Round, before: Mapping[str, Member]) -> None:
        """Raise NodesLost if a burst was late in a round during which a hung node woke up.

        Such a node finishes its old job first, in the middle of another.
        """
        failures = [row.failure for row in record.measurements] + [
            r.failure for r in record.repeats
        ]
        if any(failure and failure.kind == "late" for failure in failures):
            woken = {
                name: "it woke during the round"
                for name, member in self._fleet.muster().items()
                if before[name].state == "absent" != member.state
                and before[name].boot == member.boot
            }
            if woken:
                raise NodesLost(woken)

    def _essential(self) -> tuple[str, ...]:
        """The wanted source and the destination."""
        return self._setup.names("source")[0], *self._setup.names("destination")

    def _lacking(self, plan: RoundPlan, present: Collection[str]) -> list[str]:
        """The nodes whose absence keeps this round from being played."""
        selection, names = self._setup.selection, self._setup.names("relay")
        relays = [names[i] for i in plan.relays]
        needed = min(len(relays), max(selection.min_relays, selection.fixed_relays or 0))
        enough = sum(name in present for name in relays) >= needed
        return [n for n in (*self._essential(), *(() if enough else relays)) if n not in present]

    def _quorum(self, plan: RoundPlan) -> dict[str, Member]:
        """Wait until enough nodes are ready for this round, and return every node's state."""
        timeout_s = self._setup.control.recovery_timeout_s or (
            _LAB_RECOVERY_S if self._setup.is_lab else _LOOPBACK_RECOVERY_S
        )
        start_s, told = time.monotonic(), False
        self._fleet.idle(0)
        while True:
            members = self._fleet.muster()
            self._report_changes()
            self._observer.mustered(members)
            lacking = self._lacking(plan, [n for n, m in members.items() if m.state == "ready"])
            now_s = time.monotonic()
            opening = any(
                now_s < min(member.since_s, start_s) + _OPENING_S
                for member in members.values()
                if member.state == "opening"
            )
            if not lacking and not opening:
                return members
            if lacking and not told:
                told = True
                self._event("waiting", None, f"Waiting {timeout_s:g} s for {', '.join(lacking)}.")
            if lacking and now_s > start_s + timeout_s:
                raise RunError(
                    f"The run cannot go on without these nodes, which stayed away for "
                    f"{timeout_s:g} s (control.recovery_timeout_s):{_problems(members, lacking)}\n"
                    "The finished rounds are kept. Carry on with `relaybeam run --resume`."
                )
            self._fleet.idle(_LOOK_S)

    def _report_changes(self) -> None:
        for kind, node, text in self._fleet.changes():
            if kind == "lost":
                self._lose(node, text)
            elif kind == "refused":
                self._event("refused", node, f"An agent was refused: {text}.")
            elif node in self._lost:
                self._lost.remove(node)
                self._event("returned", node, f"{node} is back, and is calibrated anew.")

    def _lose(self, node: str, why: str) -> None:
        self._lost.add(node)
        # It will have been tuned anew, and may be another radio.
        self._known[node] = NodeCalibration()
        self._event("lost", node, f"{node} is lost: {why.rstrip('.')}.")

    def _event(self, kind: str, node: str | None, text: str) -> None:
        self._observer.happened(
            Event(time_unix_s=time.time(), round=self._index, kind=kind, node=node, text=text)
        )


def _check_protocol(bench: Bench) -> None:
    """Refuse a round that needs protocol 2, if an agent is of the first release (protocol 1)."""
    needs = {
        "loop.modulation": bench.loop.modulation != "qpsk",
        "loop.waveform": bool(bench.setup.waveform),
        'consensus.runs_on = "relays"': bench.setup.consensus.runs_on == "relays",
    }
    if bench.released_agents and (keys := [key for key, needed in needs.items() if needed]):
        raise RunError(
            f"{keys[0]} needs protocol 2, and these agents speak only protocol 1: "
            f"{', '.join(bench.released_agents)}. Upgrade relaybeam on their hosts."
        )


def _problems(members: Mapping[str, Member], names: Iterable[str]) -> str:
    return "".join(f"\n  {name}: {members[name].problem.rstrip('.')}." for name in names)
