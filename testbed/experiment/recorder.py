"""Puts a run's events, rounds and IQ captures on the disk as they come."""

import re
from collections.abc import Mapping, Sequence

from nodes.errors import InputError, RunError
from nodes.radio import RadioInfo
from testbed.control.membership import Member
from testbed.control.observer import Capture, Observer
from testbed.experiment.ideal import IdealSolver
from testbed.files.sigmf import write_recording
from testbed.runs.reader import is_simulated
from testbed.runs.records import Event, Round
from testbed.runs.store import RunWriter
from testbed.scenario.plan import RoundPlan


class Recorder(Observer):
    """Stores what happens, and then shows it to `view`.

    `ideal` adds the SINRs on a simulation's true channels to each round. In a lab it is None.
    """

    def __init__(self, writer: RunWriter, view: Observer, ideal: IdealSolver | None) -> None:
        self._writer, self._view, self._ideal = writer, view, ideal
        self._described: dict[str, RadioInfo] = {}

    def mustered(self, members: Mapping[str, Member]) -> None:
        for name, member in members.items():
            if member.info and member.info != self._described.get(name):
                self._described[name] = member.info
                self._writer.describe_node(name, member.info)
        self._view.mustered(members)

    def happened(self, event: Event) -> None:
        self._writer.log(event)
        self._view.happened(event)

    def starting(self, plan: RoundPlan) -> None:
        self._plan = plan

    def finished(self, record: Round, captures: Sequence[Capture]) -> None:
        if self._ideal:
            record = self._ideal.with_truth(self._plan, record)
        for capture in captures:
            try:
                self._save(record.index, capture)
            except (OSError, InputError, RunError) as error:
                raise RunError(
                    f"The samples of round {record.index} cannot be saved: "
                    f"{str(error).rstrip('.')}. The committed rounds are kept. If the disk is "
                    "full, free some space. Then finish the run with "
                    f"`relaybeam run --resume --out {self._writer.folder}`."
                ) from error
        self._writer.commit(record)
        self._view.finished(record, captures)

    def _save(self, index: int, capture: Capture) -> None:
        """Write one burst and the waveform that was sent in it, as two SigMF recordings."""
        scenario, folder = self._writer.scenario, self._writer.folder / "iq"
        name = capture.algorithm
        if not re.fullmatch(r"[A-Za-z0-9-]+", name):
            name = f"algorithm{scenario.algorithms.index(name) + 1}"
        origin = ", simulated" if is_simulated(scenario, self._described.values()) else ""
        radio = self._plan.setup.radio
        folder.mkdir(exist_ok=True)
        for suffix, samples, what in (
            ("", capture.samples, f"The destination's samples{origin}"),
            ("-reference", capture.reference, "The wanted source's waveform"),
        ):
            stem = f"round{index:04d}-{name}{suffix}"
            # A round that was cut off before its commit may have left these behind.
            for stale in folder.glob(f"{stem}.sigmf-*"):
                stale.unlink()
            write_recording(
                folder / stem,
                samples,
                radio.sample_rate_hz,
                radio.carrier_hz or 0.0,
                f"{what}: round {index}, {capture.algorithm}",
            )
