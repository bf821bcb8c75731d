"""Starts a lab's agents, one process for each radio, and keeps them running: `relaybeam up`."""

import shlex
import shutil
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from nodes.errors import InputError, RunError
from nodes.keys import PrivateKey, make_keys
from nodes.messages import printable
from nodes.radio import RadioFault
from testbed.control.fleet import radio_settings
from testbed.experiment.rehearsal_address import rehearsal_address
from testbed.lab.addresses import numeric_address
from testbed.lab.agent import AgentLimits, exit_on_termination
from testbed.lab.key_folder import claim_keys
from testbed.lab.log import LabelledLog
from testbed.lab.rehearsal import Rehearsal, load_lab, rehearse
from testbed.lab.supervisor import AgentLaunch, Supervisor
from testbed.scenario.schema import Node, Scenario

_OWN_LABEL = "up"
# A simulated radio radiates nothing, so a rehearsal without stated limits allows everything.
_ANY_BAND_HZ, _ANY_GAIN_DB = (1e5, 1e12), 100.0


def bring_up(
    lab_file: Path, limits: AgentLimits, write: Callable[[str], None], *, simulated: bool = False
) -> None:
    """Start every node's agent, and restart any that ends, until this process is interrupted.

    `write` prints one line of the log. With `simulated`, every agent runs on this host, on a
    simulated radio. Raises RunError, with each failed node and its fix, unless all start.
    """
    scenario = load_lab(lab_file)
    names, folder = [node.name for node in scenario.nodes], Path(scenario.control.keys)
    exit_on_termination()
    with ExitStack() as stack:
        mark = "[simulated] " if simulated else ""
        log = stack.enter_context(closing(LabelledLog(write, [_OWN_LABEL, *names], mark)))
        if made := make_keys(folder, names):
            log.say(_OWN_LABEL, f"Made keys in {folder} for: {', '.join(made)}.")
        keys = stack.enter_context(claim_keys(folder, names))
        rehearsal = None
        if simulated:
            rehearsal = stack.enter_context(rehearse(scenario))
            address = stack.enter_context(rehearsal_address(scenario.control))
            if limits.band_hz is None:
                limits = replace(limits, band_hz=_ANY_BAND_HZ, max_tx_gain_db=_ANY_GAIN_DB)
        else:
            address = numeric_address(scenario.control.address)
        remarks = rehearsal.remarks if rehearsal else []
        for remark in (*_limit_warnings(scenario, limits), *remarks):
            log.say(_OWN_LABEL, remark)
        launches = [_launch(n, keys[n.name], address, limits, rehearsal) for n in scenario.nodes]
        if any(launch.host for launch in launches) and not shutil.which("ssh"):
            raise InputError(
                "Nodes with a `host` need the ssh command, which is not on the PATH. "
                "On Debian or Ubuntu: apt-get install openssh-client."
            )
        supervisor = Supervisor(launches, log.say, scenario.control.start_timeout_s)
        stack.callback(supervisor.close)
        if problems := supervisor.start():
            raise RunError(_describe_failures(problems, launches))
        log.say(_OWN_LABEL, _next_steps(lab_file, len(names), simulated))
        # Asking for the air's status raises RunError once the air has stopped.
        supervisor.keep_alive(rehearsal.air.status if rehearsal else lambda: None)


def _launch(
    node: Node, key: PrivateKey, address: str, limits: AgentLimits, rehearsal: Rehearsal | None
) -> AgentLaunch:
    """Describe how to start this node's agent.

    A real radio's SoapySDR arguments are not among the flags, since the controller sends them.
    """
    arguments = ["node", "--supervised", "--name", node.name, "--controller", address]
    arguments += limits.flags()
    if rehearsal is None:
        return AgentLaunch(key=key, host=node.host, arguments=arguments)
    arguments += ["--device", rehearsal.devices[node.name]]
    return AgentLaunch(key=key, host="", arguments=arguments, env=rehearsal.environment)


def _limit_warnings(scenario: Scenario, limits: AgentLimits) -> Iterator[str]:
    """Say at once which agents will refuse the lab file's settings."""
    if limits.band_hz is None:
        yield (
            "Warning: no source or relay may transmit. To allow it, start again with the band that "
            "you may use and the highest gain: --band-hz LOW HIGH --max-tx-gain-db G"
        )
        return
    refusing: dict[str, list[str]] = {}
    for node in scenario.nodes:
        try:
            limits.transmit.check(radio_settings(scenario, node))
        except RadioFault as fault:
            refusing.setdefault(str(fault), []).append(node.name)
    for reason, names in refusing.items():
        yield f"Warning: {', '.join(names)} will refuse to transmit: {reason}."


def _describe_failures(problems: Mapping[str, str], launches: list[AgentLaunch]) -> str:
    """One message for all failed nodes, in which those with one host and one cause share a line."""
    groups: dict[tuple[str, str], list[str]] = {}
    for launch in launches:
        if problem := problems.get(launch.key.name):
            groups.setdefault((launch.host, problem), []).append(launch.key.name)
    lines = [f"{len(problems)} of {len(launches)} agents did not start, so all were stopped."]
    for (host, problem), names in groups.items():
        lines.append(f"{', '.join(names)} on {printable(host) or 'this host'}:")
        lines.append(textwrap.indent(problem, "    "))
    return "\n".join(lines)


def _next_steps(lab_file: Path, count: int, simulated: bool) -> str:
    file = shlex.quote(str(lab_file))
    return (
        f"All {count} agents are ready{', on simulated radios' if simulated else ''}. "
        "Ctrl-C ends them. In another terminal:\n"
        f"  relaybeam doctor {file} --transmit\n"
        f"  relaybeam run {file}"
    )
