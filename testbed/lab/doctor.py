"""Connects to a scenario's nodes and checks them, as `relaybeam doctor` does."""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from nodes.priority import real_time_priority
from nodes.radio import RadioFault
from nodes.soapy.binding import load_binding
from testbed.analysis.causes import Diagnosis
from testbed.control.checkup import CheckResult, Checkup
from testbed.control.observer import Observer, Observers
from testbed.control.run import gather
from testbed.experiment.air import Simulation, scenario_channels
from testbed.experiment.conduct import lab_fleet
from testbed.experiment.loopback import loopback
from testbed.experiment.rehearsal_address import is_rehearsed
from testbed.lab.doctor_text import DoctorReport
from testbed.lab.trial_rounds import play_trial
from testbed.runs.reader import is_simulated
from testbed.scenario.load import load_scenario
from testbed.scenario.plan import plan_rounds

LAB_WAIT_S = 15.0


def examine(
    scenario_file: Path | None,
    *,
    transmit: bool,
    wait_s: float | None,
    progress: Callable[[str], None],
) -> DoctorReport:
    """Check every node of a scenario. Nothing is radiated unless `transmit` is true.

    `wait_s` bounds the wait for the agents, the processes that drive the radios. Without a file,
    this checks the host's SoapySDR and the default scenario's simulated radios.
    """
    scenario = load_scenario(scenario_file)
    results = [] if scenario_file else [_own_soapy()]
    diagnoses: Sequence[Diagnosis] = ()
    plan = next(plan_rounds(scenario))
    with ExitStack() as stack:
        if scenario.is_lab or scenario.sim.clock == "wall":
            stack.enter_context(real_time_priority())
        if scenario.is_lab:
            fleet, observer = stack.enter_context(lab_fleet(scenario)), Observer()
            wait_s = wait_s or LAB_WAIT_S
            progress(f"Waiting up to {wait_s:g} s for the agents.")
        else:
            log = Path(stack.enter_context(tempfile.TemporaryDirectory()), "agents.log")
            machine = stack.enter_context(loopback(scenario, log))
            simulation = Simulation(scenario, machine.air, scenario_channels(scenario), None)
            simulation.starting(plan)
            fleet, observer = machine.fleet, Observers(machine, simulation)
        members = gather(fleet, wait_s or scenario.control.start_timeout_s, observer)
        results += Checkup(fleet, plan, members).run(transmit)
        if transmit and not any(_rules_out_rounds(result) for result in results):
            result, diagnoses = play_trial(scenario, fleet, observer)
            results.append(result)
    radios = [member.info for member in members.values() if member.info]
    simulated = is_simulated(scenario, radios) or is_rehearsed(scenario.control)
    return DoctorReport(results, simulated, diagnoses)


def _rules_out_rounds(result: CheckResult) -> bool:
    """Whether this result is a problem that prevents the trial rounds (`trial_rounds`).

    They need every node and every link. With a lesser problem they still run, and may explain it.
    """
    tolerable = "versions", "noise floor", "phase stability"
    return result.verdict == "problem" and result.check not in tolerable


def _own_soapy() -> CheckResult:
    try:
        soapy = load_binding()
    except RadioFault as fault:
        return CheckResult("this host", "SoapySDR", "skipped", f"Only real radios need it: {fault}")
    text = f"This host has SoapySDR {soapy.getLibVersion()}, ABI {soapy.getABIVersion()}."
    return CheckResult("this host", "SoapySDR", "ok", text)
