"""From the address at which the controller listens to the address that an agent must dial.

`control.address` may name one IP address, one interface, or every interface (`*` or 0.0.0.0).
Only the first can be dialled as it stands. An agent is the process that drives one radio.
"""

import os
import socket
from ipaddress import IPv4Address, IPv6Address, ip_address

import zmq

from nodes.errors import InputError

_EVERY_INTERFACE = "0.0.0.0"


def numeric_address(address: str) -> str:
    """Write `control.address` with an IP address, and check that it is one of this host's."""
    host, port = _split(address)
    with zmq.Context() as context, context.socket(zmq.PULL) as probe:
        try:
            # Any free port will do, since the controller may be using its own.
            probe.bind(f"tcp://{host}:*")
        except zmq.ZMQError as error:
            raise InputError(
                f"control.address is {address}, but this host has no address or interface {host} "
                f"({error.strerror}). Run this on the controller's host, or correct the address. "
                f'"tcp://*:{port}" listens on every interface.'
            ) from None
        return f"tcp://{_split(probe.getsockopt_string(zmq.LAST_ENDPOINT))[0]}:{port}"


def address_from_here(address: str) -> str:
    """On an agent's host, choose the address to dial, given the controller's numeric address.

    `relaybeam up` runs on the controller's host, so this agent's SSH login came from there.
    """
    host, port = _split(address)
    caller = _ssh_caller()
    if host == _EVERY_INTERFACE:
        if isinstance(caller, IPv6Address):
            raise InputError(
                "ssh came over IPv6, so the controller's IPv4 address is not known here. "
                f'Write it into the lab file, as control.address = "tcp://ADDRESS:{port}".'
            )
        return f"tcp://{caller or '127.0.0.1'}:{port}"
    if caller and host.startswith("127.") and not _is_forwarded(host, port):
        better = caller if isinstance(caller, IPv4Address) else "ADDRESS"
        raise InputError(
            f"The controller listens at {address}, which other hosts cannot reach. "
            f'Set control.address = "tcp://{better}:{port}" in the lab file.'
        )
    return address


def _split(address: str) -> tuple[str, str]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    return host, port


def _ssh_caller() -> IPv4Address | IPv6Address | None:
    """The address from which this login came, or None if it came from this host itself."""
    try:
        caller, _, own, _ = os.environ.get("SSH_CONNECTION", "").split()
        found = ip_address(caller)
    except ValueError:
        return None
    return None if caller == own or found.is_loopback else found


def _is_forwarded(host: str, port: str) -> bool:
    """Whether this local port is open, as it is with a RemoteForward in the user's ssh_config."""
    try:
        socket.create_connection((host, int(port)), timeout=2).close()
    except OSError:
        return False
    return True
