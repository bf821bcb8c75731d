"""`relaybeam doctor`: checks every node of a scenario, and reports all problems at once."""

import json
import tempfile
import textwrap
from contextlib import ExitStack
from pathlib import Path

import click

from nodes.errors import RunError
from nodes.messages import printable
from testbed.control.checkup import Checkup, Finding
from testbed.control.observer import Observer
from testbed.control.run import gather
from testbed.experiment.air import Simulation, scenario_channels
from testbed.experiment.conduct import lab_fleet
from testbed.experiment.loopback import loopback
from testbed.scenario.load import load_scenario
from testbed.scenario.plan import plan_rounds
from testbed.scenario.schema import Scenario

_LAB_WAIT_S = 15.0
_COLOURS = {"ok": "green", "problem": "red", "skipped": "yellow"}


@click.command("doctor")
@click.argument("scenario_file", metavar="[SCENARIO]", required=False, type=Path)
@click.option("--transmit", is_flag=True, help="Also send bursts, to check links and phase.")
@click.option(
    "--wait-s",
    type=click.IntRange(1, 3600),
    help=f"How long to wait for the agents.  [default: {_LAB_WAIT_S:g} in a lab]",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def command(scenario_file: Path | None, transmit: bool, wait_s: int | None, as_json: bool) -> None:
    """Check each node's agent, radio and clock. Nothing is sent without --transmit.

    Without a scenario, it checks loopback and this host's SoapySDR. Exits 1 on any problem.
    """
    scenario = load_scenario(scenario_file)
    findings = [] if scenario_file else [_own_soapy()]
    findings += _examine(scenario, transmit, wait_s)
    problems = [finding for finding in findings if finding.verdict == "problem"]
    if as_json:
        click.echo(json.dumps({"findings": [finding._asdict() for finding in findings]}))
    else:
        _print(findings)
    if problems:
        nodes = ", ".join(dict.fromkeys(finding.node for finding in problems))
        raise RunError(f"{len(problems)} of the checks found a problem, at: {nodes}.")
    simulated = "" if scenario.is_lab else " These were simulated radios."
    click.echo(f"No problem was found.{simulated}", err=True)


def _examine(scenario: Scenario, transmit: bool, wait_s: float | None) -> list[Finding]:
    with ExitStack() as stack:
        if scenario.is_lab:
            fleet, observer = stack.enter_context(lab_fleet(scenario)), Observer()
            wait_s = wait_s or _LAB_WAIT_S
            click.echo(f"Waiting up to {wait_s:g} s for the agents.", err=True)
        else:
            log = Path(stack.enter_context(tempfile.TemporaryDirectory()), "agents.log")
            observer = machine = stack.enter_context(loopback(scenario, log))
            simulation = Simulation(scenario, machine.air, scenario_channels(scenario), None)
            simulation.starting(next(plan_rounds(scenario)))
            fleet = machine.fleet
        members = gather(fleet, wait_s or scenario.control.start_timeout_s, observer)
        return Checkup(fleet, next(plan_rounds(scenario)), members).run(transmit)


def _own_soapy() -> Finding:
    from nodes.radio import RadioFault
    from nodes.soapy.binding import load_binding

    try:
        soapy = load_binding()
    except RadioFault as fault:
        return Finding("this host", "SoapySDR", "skipped", f"Only real radios need it: {fault}")
    text = f"Library {soapy.getLibVersion()}, ABI {soapy.getABIVersion()}."
    return Finding("this host", "SoapySDR", "ok", text)


def _print(findings: list[Finding]) -> None:
    for node in sorted(dict.fromkeys(f.node for f in findings), key=lambda node: node == "all"):
        click.secho(node, bold=True)
        for finding in (each for each in findings if each.node == node):
            text = textwrap.fill(
                printable(finding.detail), 100, initial_indent=" " * 28, subsequent_indent=" " * 28
            )
            verdict = click.style(f"{finding.verdict:8}", fg=_COLOURS[finding.verdict])
            click.echo(f"  {verdict} {finding.check:16} {text.lstrip()}")
