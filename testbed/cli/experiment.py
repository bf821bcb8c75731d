"""Runs an experiment into a folder: joins the controller to the store, and to a lab or loopback."""

import re
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from nodes.errors import InputError, RunError
from nodes.radio import RadioInfo
from testbed.cli.interrupts import Interrupts, deferred_interrupts
from testbed.cli.loopback import loopback, soapy_environment
from testbed.cli.simulation import ChannelsOf, Simulation, scenario_channels
from testbed.control.fleet import Fleet, radio_settings
from testbed.control.membership import Member
from testbed.control.observer import Capture, Observer, Observers
from testbed.control.run import Controller
from testbed.runs.records import Event, Round
from testbed.runs.store import Run, RunWriter, check_new_folder, open_run
from testbed.scenario.plan import RoundPlan, plan_rounds, total_rounds
from testbed.scenario.replay import Replay
from testbed.scenario.schema import Scenario

_REPLAYED = "replayed.npz"


def new_folder() -> Path:
    """A name under ./runs that is not taken."""
    stem = time.strftime("%Y%m%d-%H%M%S")
    names = (stem, *(f"{stem}-{n}" for n in range(2, 1000)))
    return next((path for name in names if not (path := Path("runs", name)).exists()), Path("runs"))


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
        fleet, env = _prepare(scenario, stack)
        interrupts = stack.enter_context(deferred_interrupts())
        replay_of = replay.run_id if replay else None
        writer = RunWriter.create(folder, scenario, replay_of=replay_of, save_iq=save_iq)
        with _ending(writer):
            if replay:
                replay.save(folder / _REPLAYED)
            _conduct(writer, fleet, env, view, interrupts)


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
        fleet, env = _prepare(scenario, stack)
        interrupts = stack.enter_context(deferred_interrupts())
        writer = RunWriter.resume(folder)
        with _ending(writer):
            text = f"Resumed after {writer.rounds_done} rounds."
            writer.log(
                Event(time_unix_s=time.time(), round=None, kind="resumed", node=None, text=text)
            )
            _conduct(writer, fleet, env, view, interrupts)


def rounds_in(run: Run) -> int:
    """How many rounds the run has when it is complete."""
    if run.replay_of is None:
        return total_rounds(run.scenario)
    return len(Replay.load(run.folder / _REPLAYED).budgets)


def _prepare(scenario: Scenario, stack: ExitStack) -> tuple[Fleet | None, dict[str, str]]:
    if scenario.is_lab:
        return stack.enter_context(lab_fleet(scenario)), {}
    return None, soapy_environment() if scenario.sim.soapy else {}


def _own_channels(folder: Path, original: str) -> Path:
    """The run's copy of its channels, by which it resumes whatever became of the original."""
    own = folder / f"channels{Path(original).suffix}"
    if not own.exists():
        # Half a CSV file could pass for a shorter one, so the copy is named only when it is whole.
        Path(shutil.copyfile(original, folder / ".channels")).replace(own)
    return own


def _plans(
    folder: Path, scenario: Scenario, replayed: bool
) -> tuple[Iterable[RoundPlan], ChannelsOf]:
    if replayed:
        replay = Replay.load(folder / _REPLAYED)
        return replay.plans(scenario), replay.channels
    original = None if scenario.is_lab else scenario.sim.channels
    file = _own_channels(folder, original) if original else None
    return plan_rounds(scenario), scenario_channels(scenario, file)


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
    env: Mapping[str, str],
    view: Observer,
    interrupts: Interrupts,
) -> None:
    scenario, last = writer.scenario, writer.last_round()
    plans, channels_of = _plans(writer.folder, scenario, writer.replay_of is not None)
    with ExitStack() as stack:
        if fleet is None:
            machine = stack.enter_context(loopback(scenario, writer.folder / "agents.log", env))
            simulation = Simulation(scenario, machine.air, channels_of, last)
            observer = Observers(machine, simulation, _Recorder(writer, view, simulation))
            fleet = machine.fleet
        else:
            stack.callback(fleet.close)
            observer = Observers(_Recorder(writer, view, None))
        interrupts.forward_to(fleet)
        # A lab's radios are tuned anew, so what was learnt of them no longer holds.
        known = last.calibration if last and not scenario.is_lab else None
        controller = Controller(
            fleet, scenario, observer, known, keep_samples=writer.save_iq, under_way=bool(last)
        )
        controller.run(plan for plan in plans if last is None or plan.index > last.index)


class _Recorder(Observer):
    """Stores what happens, and then shows it."""

    def __init__(self, writer: RunWriter, view: Observer, simulation: Simulation | None) -> None:
        self._writer, self._view, self._simulation = writer, view, simulation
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

    def finished(self, record: Round, captures: Sequence[Capture]) -> None:
        if self._simulation:
            record = self._simulation.with_truth(record)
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
        from testbed.files.sigmf import write_recording

        scenario, folder = self._writer.scenario, self._writer.folder / "iq"
        name = capture.algorithm
        if not re.fullmatch(r"[A-Za-z0-9-]+", name):
            name = f"algorithm{scenario.algorithms.index(name) + 1}"
        origin = "" if scenario.is_lab else ", simulated"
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
                scenario.radio.sample_rate_hz,
                scenario.radio.carrier_hz or 0.0,
                f"{what}: round {index}, {capture.algorithm}",
            )
