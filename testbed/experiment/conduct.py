"""Runs an experiment into a folder: joins the controller to the store, and to a lab or loopback."""

import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from nodes.errors import InputError, RunError
from testbed.control.fleet import Fleet, radio_settings
from testbed.control.observer import Observer, Observers
from testbed.control.run import Controller
from testbed.experiment.air import ChannelsOf, Simulation, scenario_channels
from testbed.experiment.algorithms import Algorithms
from testbed.experiment.interrupts import Interrupts, deferred_interrupts
from testbed.experiment.loopback import loopback, soapy_environment
from testbed.experiment.recorder import Recorder
from testbed.experiment.replay import Replay
from testbed.runs.records import Event
from testbed.runs.store import Run, RunWriter, check_new_folder, open_run
from testbed.scenario.plan import RoundPlan, plan_rounds, total_rounds
from testbed.scenario.schema import Scenario

_REPLAYED = "replayed.npz"


def lab_fleet(scenario: Scenario) -> Fleet:
    settings = {node.name: radio_settings(scenario, node) for node in scenario.roster}
    control = scenario.control
    return Fleet(control.address, Path(control.keys), settings, control.silence_s)


def start(
    scenario: Scenario,
    folder: Path,
    view: Observer,
    *,
    save_iq: bool = False,
    replay: Replay | None = None,
) -> None:
    """Raises RunError or KeyboardInterrupt once the store says `failed` or `interrupted`."""
    check_new_folder(folder)
    with ExitStack() as stack:
        # All that can be refused comes before the folder is made.
        fleet = _prepare(scenario, stack)
        interrupts = stack.enter_context(deferred_interrupts())
        replay_of = replay.run_id if replay else None
        writer = RunWriter.create(folder, scenario, replay_of=replay_of, save_iq=save_iq)
        with _ending(writer):
            if replay:
                replay.save(folder / _REPLAYED)
            _conduct(writer, fleet, view, interrupts)


def resume(folder: Path, view: Observer) -> None:
    """Play the rounds that a run lacks."""
    from testbed.beamforming.algorithms import check

    run = open_run(folder)
    if run.status == "complete":
        return
    if run.status == "running":
        raise InputError(f"{folder}: another controller is writing this run. Stop it, or wait.")
    scenario = run.scenario
    check(scenario.algorithms, scenario.network.relays, scenario.options)
    with ExitStack() as stack:
        # A resume that is refused leaves the run's status and cause as they were.
        fleet = _prepare(scenario, stack)
        interrupts = stack.enter_context(deferred_interrupts())
        writer = RunWriter.resume(folder)
        with _ending(writer):
            text = f"Resumed after {writer.rounds_done} rounds."
            writer.log(
                Event(time_unix_s=time.time(), round=None, kind="resumed", node=None, text=text)
            )
            _conduct(writer, fleet, view, interrupts)


def rounds_in(run: Run) -> int:
    """How many rounds the run has when it is complete."""
    if run.replay_of is None:
        return total_rounds(run.scenario)
    return len(Replay.load(run.folder / _REPLAYED).budgets)


def _prepare(scenario: Scenario, stack: ExitStack) -> Fleet | None:
    """A lab's fleet. For loopback, only a check that what it needs is there."""
    if scenario.is_lab:
        return stack.enter_context(lab_fleet(scenario))
    if scenario.sim.soapy:
        soapy_environment()
    return None


def _own_channels(folder: Path, original: str) -> Path:
    """The run's copy of its channels, by which it resumes whatever became of the original."""
    own = folder / f"channels{Path(original).suffix}"
    if not own.exists():
        # Half a CSV file could pass for a shorter one, so the copy is named only when it is whole.
        Path(shutil.copyfile(original, folder / ".channels")).replace(own)
    return own


def _plans(
    folder: Path, scenario: Scenario, replayed: bool
) -> tuple[Iterable[RoundPlan], ChannelsOf | None]:
    if replayed:
        replay = Replay.load(folder / _REPLAYED)
        return replay.plans(scenario), replay.channels
    original = None if scenario.is_lab else scenario.sim.channels
    copy = _own_channels(folder, original) if original else None
    return plan_rounds(scenario), None if scenario.is_lab else scenario_channels(scenario, copy)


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


def _conduct(
    writer: RunWriter,
    fleet: Fleet | None,
    view: Observer,
    interrupts: Interrupts,
) -> None:
    scenario, last = writer.scenario, writer.last_round()
    plans, channels_of = _plans(writer.folder, scenario, writer.replay_of is not None)
    with ExitStack() as stack:
        if fleet is None:
            assert channels_of is not None  # only a lab has none
            machine = stack.enter_context(loopback(scenario, writer.folder / "agents.log"))
            simulation = Simulation(scenario, machine.air, channels_of, last)
            observer = Observers(machine, simulation, Recorder(writer, view, simulation))
            fleet = machine.fleet
        else:
            stack.callback(fleet.close)
            observer = Observers(Recorder(writer, view, None))
        interrupts.forward_to(fleet)
        # A lab's radios are tuned anew, so what was learnt of them no longer holds.
        known = last.calibration if last and not scenario.is_lab else None
        controller = Controller(
            fleet,
            Algorithms(scenario),
            observer,
            known,
            keep_samples=writer.save_iq,
            under_way=bool(last),
        )
        controller.run(plan for plan in plans if last is None or plan.index > last.index)
