"""Starts a whole testbed on this machine, which is called a loopback.

It has one agent process for each node, and the air: the process that simulates the channels.
"""

import subprocess
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgspec

from nodes.children import start_child, stop_children
from nodes.errors import InputError, RunError
from nodes.keys import make_keys
from nodes.radio import RadioFault
from sim_backend.air_server import AirProcess
from testbed.control.fleet import Fleet, radio_settings
from testbed.control.membership import Member
from testbed.control.observer import Observer
from testbed.experiment.air import start_air
from testbed.scenario.schema import Scenario

# How long an agent keeps its session without word from the controller. This is far longer than in
# a lab, because all agents share a machine that may be overloaded.
_LEASE_S = 30


def soapy_environment() -> dict[str, str]:
    """What an agent needs to find the simulated SoapySDR driver, which is built on first use."""
    from nodes.soapy.binding import load_binding
    from sim_backend.soapy.build import build_module

    try:
        load_binding()
    except RadioFault as fault:
        raise InputError(str(fault)) from fault
    return {"SOAPY_SDR_PLUGIN_PATH": str(build_module())}


class Loopback(Observer):
    """A running loopback. As an observer, it ends the run if the air or a new agent has died."""

    def __init__(
        self,
        air: AirProcess,
        fleet: Fleet,
        agents: Mapping[str, subprocess.Popen[bytes]],
        log: Path,
    ) -> None:
        self.air, self.fleet, self._agents, self._log = air, fleet, agents, log

    def mustered(self, members: Mapping[str, Member]) -> None:
        if any(member.state == "broken" for member in members.values()):
            self.air.status()
        for name, agent in self._agents.items():
            if agent.poll() is not None and members[name].info is None:
                raise RunError(f"The agent of {name} ended before it joined. See {self._log}.")


@contextmanager
def loopback(scenario: Scenario, log: Path) -> Iterator[Loopback]:
    """Start the air and an agent for each node, and end them all when the block ends.

    The agents join by the same protocol as a lab's, with keys made for this once. What they print
    goes to `log`.
    """
    env = soapy_environment() if scenario.sim.soapy else {}
    with ExitStack() as stack:
        air = start_air(scenario)
        stack.callback(air.close)
        make_keys(air.folder, (node.name for node in scenario.roster))
        settings = {node.name: radio_settings(scenario, node) for node in scenario.roster}
        if scenario.sim.soapy:
            from sim_backend.soapy.build import device_args

            for name, radio in settings.items():
                own = device_args(scenario.sim.soapy, air.path, name)
                args = ",".join(filter(None, (own, scenario.sim.soapy_args.get(name))))
                settings[name] = msgspec.structs.replace(radio, args=args)
        agents: dict[str, subprocess.Popen[bytes]] = {}
        stack.callback(stop_children, agents.values())
        silence_s = scenario.control.silence_s
        fleet = stack.enter_context(Fleet("tcp://127.0.0.1:*", air.folder, settings, silence_s))
        output = stack.enter_context(log.open("ab"))
        # No agent may attach to an air that does not know it yet.
        air.status()
        for name, radio in settings.items():
            # The band is wider than the signal, since a synthesiser may tune a little off.
            band_hz = (
                radio.carrier_hz * (1 + side / 1e4) + side * radio.sample_rate_hz / 2
                for side in (-1, 1)
            )
            arguments = [
                *("node", "--name", name, "--controller", fleet.address, "--child"),
                *("--key", str(air.folder / f"{name}.key"), "--lease-s", str(_LEASE_S)),
                *("--band-hz", *map(repr, band_hz), "--max-tx-gain-db", str(radio.tx_gain_db)),
                *(() if scenario.sim.soapy else ("--sim-air", air.path)),
            ]
            agents[name] = start_child("relaybeam", arguments, env=env, log=output)
        yield Loopback(air, fleet, agents, log)
