"""Runs an experiment into a folder: joins the controller to the store, and to a lab or loopback.

A lab's agents are started separately, and connect to the controller. On loopback, this module
starts them on this machine, with simulated radios and the air, which simulates the channels.
"""

import itertools
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from nodes.errors import InputError, RunError
from nodes.priority import real_time_priority
from testbed.control.fleet import Fleet, radio_settings
from testbed.control.observer import Observer, Observers
from testbed.control.run import Controller
from testbed.experiment.air import Simulation, scenario_channels
from testbed.experiment.algorithms import Algorithms
from testbed.experiment.data_files import DataFiles
from testbed.experiment.ideal import IdealSolver
from testbed.experiment.interrupts import Interrupts, deferred_interrupts
from testbed.experiment.loopback import loopback, soapy_environment
from testbed.experiment.recorder import Recorder
from testbed.experiment.rehearsal_address import is_rehearsed, listening_address
from testbed.experiment.replay import REPLAYED_NAME, Replay
from testbed.runs.records import Event, Round
from testbed.runs.store import Run, RunWriter, check_new_folder, open_run
from testbed.scenario.plan import RoundPlan, plan_rounds, total_rounds
from testbed.scenario.rules import check_built_ins, naming, variants
from testbed.scenario.schema import Scenario
from testbed.scenario.sweep import Point, scenario_at
from testbed.scenario.waveform import read_waveform


def lab_fleet(scenario: Scenario) -> Fleet:
    """Listen at the scenario's address for the agents of its nodes."""
    settings = {node.name: radio_settings(scenario, node) for node in scenario.roster}
    control = scenario.control
    address, keys = listening_address(control), Path(control.keys)
    return Fleet(address, keys, settings, control.silence_s, is_rehearsed(control))


def start(
    scenario: Scenario,
    folder: Path,
    view: Observer,
    *,
    save_iq: bool = False,
    replay: Replay | None = None,
) -> None:
    """Run a scenario, or a replay, into a new folder, and show its progress to `view`.

    Raises InputError before the folder is made. Raises RunError or KeyboardInterrupt once the
    store says `failed` or `interrupted`.
    """
    check_new_folder(folder)
    files = DataFiles(scenario, folder, replay.folder if replay else None)
    with _prepared(scenario, files, replay) as experiment:
        replay_of = replay.run_id if replay else None
        writer = RunWriter.create(folder, scenario, replay_of=replay_of, save_iq=save_iq)
        with _ending(writer):
            if replay:
                replay.save(folder / REPLAYED_NAME)
            experiment.play(writer, view)


def resume(folder: Path, view: Observer) -> None:
    """Play the rounds that a run lacks. If that is refused, the run stays as it was."""
    run = open_run(folder)
    if run.status == "complete":
        return
    if run.status == "running":
        raise InputError(f"{folder}: another controller is writing this run. Stop it, or wait.")
    replay = Replay.load(run) if run.replay_of else None
    with _prepared(run.scenario, DataFiles(run.scenario, run.folder), replay) as experiment:
        writer = RunWriter.resume(folder)
        with _ending(writer):
            text = f"Resumed after {writer.rounds_done} rounds."
            writer.log(
                Event(time_unix_s=time.time(), round=None, kind="resumed", node=None, text=text)
            )
            experiment.play(writer, view)


def rounds_in(run: Run) -> int:
    """How many rounds the run has when it is complete."""
    if run.status == "complete":
        return run.rounds_done
    return len(Replay.load(run).budgets) if run.replay_of else total_rounds(run.scenario)


@dataclass(frozen=True, kw_only=True)
class _Experiment:
    """All that a run needs besides its store, checked and ready."""

    files: DataFiles
    replay: Replay | None
    lab: Fleet | None  # None on loopback
    chooser: Algorithms  # sees estimates only
    ideal: Algorithms  # sees the true channels. It is never started in a lab
    interrupts: Interrupts

    def play(self, writer: RunWriter, view: Observer) -> None:
        """Play and store every round after the last one that the store has."""
        self.files.copy_all()
        scenario, last = writer.scenario, writer.last_round()
        done = last.index if last else -1
        planned = self.replay.plans(scenario) if self.replay else plan_rounds(scenario)
        plans = self._with_waveforms(plan for plan in planned if plan.index > done)
        if self.lab:
            with self.lab:
                # A lab's radios are tuned anew, so what was learnt of them no longer holds.
                recorder = Recorder(writer, view, None)
                self._controller(self.lab, recorder, writer, None, bool(last)).run(plans)
            return
        for testbed, stretch in itertools.groupby(plans, lambda p: _testbed(scenario, p.point)):
            same = last is not None and _testbed(scenario, last.point) == testbed
            self._on_loopback(stretch, last if same else None, writer, view)
            last = None

    def _on_loopback(
        self, plans: Iterator[RoundPlan], last: Round | None, writer: RunWriter, view: Observer
    ) -> None:
        """Start an air and its agents, and play rounds that all need the same ones.

        `last` is the round after which they were interrupted, whose time and calibration carry on.
        """
        first = next(plans)
        scenario = self.files.scenario_at(first.point)
        channels_of = self.replay.channels if self.replay else scenario_channels(scenario)
        with loopback(scenario, writer.folder / "agents.log") as machine:
            simulation = Simulation(scenario, machine.air, channels_of, last)
            recorder = Recorder(writer, view, IdealSolver(scenario, simulation, self.ideal))
            observer = Observers(machine, simulation, recorder)
            controller = self._controller(machine.fleet, observer, writer, last, bool(last))
            controller.run(itertools.chain([first], plans))

    def _controller(
        self,
        fleet: Fleet,
        observer: Observer,
        writer: RunWriter,
        last: Round | None,
        under_way: bool,
    ) -> Controller:
        self.interrupts.forward_to(fleet)
        return Controller(
            fleet, self.chooser, observer, last, keep_samples=writer.save_iq, under_way=under_way
        )

    def _with_waveforms(self, plans: Iterable[RoundPlan]) -> Iterator[RoundPlan]:
        """Put the samples of each point's `loop.waveform` into its plans."""
        for point, same in itertools.groupby(plans, lambda plan: plan.point):
            path = self.files.scenario_at(point).loop.waveform
            samples = read_waveform(Path(path))[0].tobytes() if path else b""
            for plan in same:
                yield replace(plan, setup=replace(plan.setup, waveform=samples))


def _testbed(scenario: Scenario, point: Point) -> object:
    """What an air and its agents are started with. A sweep that changes it needs new ones."""
    here = scenario_at(scenario, point)
    return here.sim, here.propagation, here.radio, here.seed, here.network.sources


@contextmanager
def _prepared(scenario: Scenario, files: DataFiles, replay: Replay | None) -> Iterator[_Experiment]:
    """Do all that can be refused as bad input, before a store is made or touched."""
    for point, _ in variants(scenario):
        here = files.scenario_at(point)
        with naming(point):
            check_built_ins(here)
            if here.loop.waveform:
                read_waveform(Path(here.loop.waveform))
            if not scenario.is_lab:
                scenario_channels(here)
                if here.sim.soapy:
                    soapy_environment()
    with ExitStack() as stack:
        if scenario.is_lab or any(here.sim.clock == "wall" for _, here in variants(scenario)):
            # The processes that are started from here on inherit it.
            stack.enter_context(real_time_priority())
        chooser = stack.enter_context(Algorithms(scenario))
        ideal = Algorithms(scenario, pass_messages=False)
        if not scenario.is_lab:
            stack.enter_context(ideal)
        yield _Experiment(
            files=files,
            replay=replay,
            lab=stack.enter_context(lab_fleet(scenario)) if scenario.is_lab else None,
            chooser=chooser,
            ideal=ideal,
            interrupts=stack.enter_context(deferred_interrupts()),
        )


@contextmanager
def _ending(writer: RunWriter) -> Iterator[None]:
    """Close the store with how the run ended."""
    try:
        yield
    except KeyboardInterrupt:
        writer.close("interrupted")
        raise
    except BaseException as error:
        known = isinstance(error, RunError | InputError | OSError)
        writer.close("failed", str(error) if known else repr(error))
        raise
    writer.close("complete")
