"""A relay's connections (edges) to its neighbours, encrypted by ZeroMQ's CURVE with their keys."""

import logging
import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress

import zmq

from nodes.consensus import wire
from nodes.errors import InputError
from nodes.keys import PrivateKey
from nodes.transport import Listener, curve_socket

_log = logging.getLogger("relaybeam")

_NOBLOCK = int(zmq.NOBLOCK)
_HELLO = wire.encode(wire.Hello())


def address_towards(controller: str) -> str:
    """Return a free port on the address from which this host reaches tcp://HOST:PORT."""
    host, _, port = controller.removeprefix("tcp://").rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((host.strip("[]"), int(port)))  # this looks up the route, and sends nothing
        own = probe.getsockname()[0]
    return f"tcp://[{own}]:*" if family == socket.AF_INET6 else f"tcp://{own}:*"


class EdgeSockets:
    """Listens at `address` for the neighbours whose public `keys` it is given, and dials others.

    Raises InputError for an address that cannot be used.
    """

    def __init__(self, key: PrivateKey, address: str, keys: Mapping[str, str]) -> None:
        self._key, self.keys = key, keys
        self._listener = Listener(address, key, keys)
        self.address = self._listener.address
        self.reached: set[str] = set()  # the neighbours that have said hello
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._dialled: dict[str, zmq.Socket[bytes]] = {}
        self._routes: dict[str, bytes] = {}

    @property
    def sockets(self) -> "list[zmq.Socket[bytes]]":
        return [*self._listener.sockets, *self._dialled.values()]

    def dial(self, name: str, address: str) -> None:
        if name in self._dialled:
            return
        self._dialled[name] = dealer = curve_socket(self._context, zmq.DEALER, self._key, address)
        dealer.curve_serverkey = self.keys[name].encode()
        try:
            dealer.connect(address)
        except zmq.ZMQError as error:
            raise InputError(str(error)) from error
        self.send(name, _HELLO)

    def send(self, name: str, frame: bytes) -> None:
        """Send without waiting. On a broken edge the frame is lost, and the agreement times out."""
        if name in self._dialled:
            with suppress(zmq.Again):
                self._dialled[name].send(frame, _NOBLOCK)
        elif name in self._routes:
            self._listener.send(self._routes[name], frame)

    def receive(self, ready: object) -> Iterator[tuple[str, wire.WaveMessage]]:
        """Yield what has come on one of `sockets`, with the name of the key that it came under."""
        for name, route, frame in self._frames(ready):
            message = wire.decode(frame)
            if message is None:
                _log.warning("Dropped a malformed message from %s.", name)
            elif not isinstance(message, wire.Hello):
                yield name, message
            elif name not in self.reached:
                self.reached.add(name)
                if route:
                    self._routes[name] = route
                    self._listener.send(route, _HELLO)

    def close(self) -> None:
        self._context.destroy(linger=0)
        self._listener.close()

    def _frames(self, ready: object) -> Iterator[tuple[str, bytes, bytes]]:
        if ready in self._listener.sockets:
            yield from self._listener.read(ready)
            return
        for name, dealer in self._dialled.items():
            if dealer is ready:
                yield name, b"", dealer.recv(_NOBLOCK)
