"""Runs one agent, which drives one radio for the controller, as `relaybeam node` does."""

import logging
import math
import signal
import sys
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec

from nodes.agent import Agent
from nodes.children import wake_when_parent_dies
from nodes.errors import InputError
from nodes.keys import read_private
from nodes.limits import Limits
from nodes.priority import real_time_priority
from nodes.radio import Radio, RadioSettings
from nodes.roles import OpenRadio
from testbed.lab import lifeline
from testbed.lab.addresses import address_from_here


@dataclass(frozen=True, kw_only=True)
class AgentLimits:
    """What the operator allows an agent, whatever the controller says. Each field is a flag."""

    band_hz: tuple[float, float] | None = None
    max_tx_gain_db: float | None = None
    max_amplitude: float = 1.0  # of a sample that is sent, where full scale is 1
    lease_s: float = 5.0  # how long the controller may be quiet before the radio is turned off

    def __post_init__(self) -> None:
        numbers = *(self.band_hz or ()), self.max_tx_gain_db or 0, self.max_amplitude, self.lease_s
        if not all(map(math.isfinite, numbers)):
            raise InputError("The agent's limits must be finite numbers.")
        if self.band_hz and not 1e5 <= self.band_hz[0] < self.band_hz[1]:
            raise InputError(
                "--band-hz takes the lower edge, then the upper, in hertz: 902e6 928e6."
            )
        if (self.band_hz is None) != (self.max_tx_gain_db is None):
            raise InputError("An agent that transmits needs both --band-hz and --max-tx-gain-db.")

    @property
    def transmit(self) -> Limits:
        """The part that applies to the transmitter."""
        return Limits(self.band_hz, self.max_tx_gain_db, self.max_amplitude)

    def flags(self) -> list[str]:
        """The flags of `relaybeam node` that state these limits."""
        flags = ["--max-amplitude", repr(self.max_amplitude), "--lease-s", repr(self.lease_s)]
        if self.band_hz:
            flags += ["--band-hz", *map(repr, self.band_hz)]
            flags += ["--max-tx-gain-db", repr(self.max_tx_gain_db)]
        return flags


def run_agent(
    name: str,
    controller: str,
    limits: AgentLimits,
    *,
    key_file: Path | None = None,
    device: str | None = None,
    sim_air: str | None = None,
    child: bool = False,
    supervised: bool = False,
) -> None:
    """Serve the controller at the address `controller`, until this process is stopped.

    `device` replaces the scenario's SoapySDR arguments, and `sim_air` is the socket of a channel
    simulator to use without SoapySDR. A `child` leaves when its standard input closes. A
    `supervised` agent was started by `relaybeam up`, and follows `testbed.lab.lifeline`.
    """
    if child or supervised:
        wake_when_parent_dies()
    # `up` adds the time and the name to each line itself.
    label = "" if supervised else f"%(asctime)s {name.replace('%', '%%')}: "
    logging.basicConfig(level=logging.INFO, format=f"{label}%(message)s")
    if supervised:
        key, controller = lifeline.receive_key(), address_from_here(controller)
    else:
        key = read_private(key_file or Path("keys", f"{name}.key"))
    if key.name != name:
        raise InputError(f"That key belongs to {key.name}, not {name}. Give {name}.key.")
    exit_on_termination()
    open_radio = _radio_opener(name, device, sim_air)
    agent = Agent(name, controller, key, open_radio, limits.transmit, limits.lease_s)
    logging.getLogger("relaybeam").info("Calling the controller at %s.", controller)
    leave = lifeline.answer_pings() if supervised else sys.stdin.fileno() if child else None
    # An agent of a simulated radio inherits its parent's scheduling priority, which is raised only
    # when the simulation runs in real time.
    simulated = child or sim_air or (device or "").startswith("driver=relaybeam")
    with nullcontext() if simulated else real_time_priority():
        agent.serve(leave)


def exit_on_termination() -> None:
    """Make SIGTERM and a closed terminal unwind the stack as Ctrl-C does, so that radios close."""
    # A command that a script starts with `&` inherits an ignored SIGINT, and would stay on the air.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for stop in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(stop) is not signal.SIG_IGN:  # as under nohup
            signal.signal(stop, lambda *_: sys.exit(0))


def _radio_opener(name: str, device: str | None, sim_air: str | None) -> OpenRadio:
    if sim_air:
        from sim_backend.radio import SimRadio

        return partial(SimRadio, sim_air, name)
    from nodes.soapy.radio import open_radio

    def open_device(settings: RadioSettings) -> Radio:
        return open_radio(msgspec.structs.replace(settings, args=device or settings.args))

    return open_device
