"""Simulated air and simulated SoapySDR devices for a lab file that names real radios.

The air is the process that simulates the channels between the radios.

`relaybeam up --rehearse` and `relaybeam air` both use `rehearse`. The controller is an ordinary
`run` or `doctor`, which does not tell the air when a round starts. So one draw of the channels
holds throughout, apart from the motion that the lab file's [sim] table asks for.
"""

import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from nodes.errors import InputError
from nodes.priority import real_time_priority
from sim_backend.air_server import AirProcess
from sim_backend.soapy.build import device_args, imitation_for
from testbed.experiment.air import Simulation, scenario_channels, start_air
from testbed.experiment.loopback import soapy_environment
from testbed.lab.agent import exit_on_termination
from testbed.scenario.load import load_scenario
from testbed.scenario.plan import plan_rounds
from testbed.scenario.schema import Node, Scenario

_CHECK_S = 1.0


@dataclass(frozen=True)
class Rehearsal:
    """A running air, and what an agent needs to reach its simulated radio."""

    air: AirProcess
    environment: dict[str, str]  # by which SoapySDR finds the simulator's driver
    devices: dict[str, str]  # the SoapySDR arguments of each node, by name
    remarks: list[str]  # warnings of settings in the lab file that are not simulated


def load_lab(path: Path) -> Scenario:
    """Read a scenario, which must list its nodes."""
    scenario = load_scenario(path)
    if not scenario.is_lab:
        raise InputError(
            f"{path} lists no [[nodes]], so `relaybeam run` simulates it without this. "
            "`relaybeam init --lab` writes a lab scenario."
        )
    return scenario


@contextmanager
def rehearse(scenario: Scenario, socket: Path | None = None) -> Iterator[Rehearsal]:
    """Serve the lab's simulated air at `socket`, or at a temporary path, while the block lasts."""
    environment = soapy_environment()
    remarks = []
    if scenario.sim.faults:
        remarks.append("Warning: sim.faults is not played, since the air knows of no rounds here.")
    # On the wall clock, the air and the agents that are started meanwhile have deadlines to meet.
    priority = real_time_priority() if scenario.sim.clock == "wall" else nullcontext()
    with priority, start_air(scenario, socket) as air:
        simulation = Simulation(scenario, air, scenario_channels(scenario), None)
        simulation.starting(next(plan_rounds(scenario)))
        devices = {node.name: _device(scenario, node, air) for node in scenario.nodes}
        yield Rehearsal(air, environment, devices, remarks)


def serve_air(lab_file: Path, socket: Path | None, write: Callable[[str], None]) -> None:
    """Serve a lab's simulated air until interrupted, and print how agents attach to it."""
    scenario = load_lab(lab_file)
    exit_on_termination()
    with rehearse(scenario, socket and socket.absolute()) as rehearsal:
        write("Start each agent with this variable, and its own --device:\n")
        for name, value in rehearsal.environment.items():
            write(f"  export {name}={shlex.quote(value)}")
        for name, args in rehearsal.devices.items():
            write(f"  --name {name} --device {shlex.quote(args)}")
        write("\n".join(["", *rehearsal.remarks, "The simulated air is ready. Ctrl-C ends it."]))
        while True:
            time.sleep(_CHECK_S)
            rehearsal.air.status()  # raises RunError if the air has stopped


def _device(scenario: Scenario, node: Node, air: AirProcess) -> str:
    """The SoapySDR arguments of a node's simulated device.

    It imitates the node's own driver, unless `sim.soapy` names one for all.
    """
    own = device_args(scenario.sim.soapy or imitation_for(node.args), air.path, node.name)
    return ",".join(filter(None, (own, scenario.sim.soapy_args.get(node.name))))
