"""ZeroMQ sockets, always with CURVE encryption: the controller's listener and an agent's line."""

import logging
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from nodes.errors import InputError, RunError
from nodes.keys import PrivateKey
from nodes.messages import MAX_BYTES

_log = logging.getLogger("relaybeam")

# Plain integers: pyzmq's flag classes cost more than the calls that take them.
_NOBLOCK = int(zmq.NOBLOCK)
_SNDMORE = int(zmq.SNDMORE)
_BURST = 1000  # the most messages that one call of `receive` reads
_ADDRESS = re.compile(r"tcp://(\[[0-9A-Fa-f:.%\w]+\]|[^\s:/\[\]]+):(\d{1,5}|\*)")


def curve_socket(
    context: "zmq.Context[zmq.Socket[bytes]]", kind: int, key: PrivateKey, address: str
) -> "zmq.Socket[bytes]":
    """Make an encrypted socket of this kind, after checking the address that it will use."""
    match = _ADDRESS.fullmatch(address)
    # libzmq would take a port that is too large modulo 65536.
    if not match or (match[2] != "*" and not 0 < int(match[2]) < 2**16):
        raise InputError("it is not of the form tcp://HOST:PORT")
    socket = context.socket(kind)
    socket.linger = 0
    # Frames over MAX_BYTES are logged and dropped. Far larger ones cost the sender its line.
    socket.maxmsgsize = 4 * MAX_BYTES
    socket.rcvhwm = 64
    socket.ipv6 = "[" in address
    socket.curve_publickey = key.public.encode()
    socket.curve_secretkey = key.secret.encode()
    return socket


def _drain(socket: "zmq.Socket[bytes]", frame: zmq.Frame) -> bool:
    """Drop any further frames of this message, and say if there were any. Ours have only one."""
    extra = frame.more
    while frame.more:
        frame = socket.recv(copy=False)
    return extra


class Listener:
    """The listening socket of the controller or of a relay. It says whose key sent each message.

    `admitted` gives each node's public key by its name. No other key can connect.
    """

    def __init__(self, address: str, key: PrivateKey, admitted: Mapping[str, str]) -> None:
        self._names = {z85.decode(public): name for name, public in admitted.items()}
        self._strangers: set[bytes] = set()
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        try:
            self._zap = self._context.socket(zmq.REP)
            self._zap.bind("inproc://zeromq.zap.01")
            self._router = curve_socket(self._context, zmq.ROUTER, key, address)
            self._router.curve_server = True
            self._router.router_mandatory = True
            # With these, libzmq refuses every client rather than none if nobody answers for it.
            self._router.zap_domain = b"relaybeam"
            self._router.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)
            self._router.bind(address)
        except (zmq.ZMQError, InputError) as error:
            self._context.destroy(linger=0)
            raise InputError(
                f"The controller cannot listen at {address}: {error}. Set control.address to an "
                "IP address or interface of this host, with a port that nothing else uses."
            ) from error
        self.address = self._router.getsockopt_string(zmq.LAST_ENDPOINT)
        self.sockets = self._zap, self._router  # for a caller that polls other sockets too
        self._poller = zmq.Poller()
        self._poller.register(self._zap, zmq.POLLIN)
        self._poller.register(self._router, zmq.POLLIN)

    def receive(self, wait_s: float) -> Iterator[tuple[str, bytes, bytes]]:
        """Wait up to `wait_s`, and yield each message as (name of the sender's key, route, frame).

        A route is ZeroMQ's name for one connection, and `send` takes it.
        """
        for socket, _ in self._poller.poll(max(0, round(wait_s * 1000))):
            yield from self.read(socket, _BURST)

    def read(self, ready: object, most: int = 1) -> Iterator[tuple[str, bytes, bytes]]:
        """Yield as `receive` does, up to `most` messages, from one of `sockets` that is ready."""
        if ready is self._zap:
            self._authenticate()
            return
        for _ in range(most):
            try:
                route = self._router.recv(_NOBLOCK)
            except zmq.Again:
                break
            frame = self._router.recv(copy=False)
            # A route is only a claim, so the key is looked up for every message.
            name = str(frame.get("User-Id"))
            if _drain(self._router, frame):
                _log.warning("%s: dropped a message of several frames", name)
            else:
                yield name, route, frame.bytes

    def send(self, route: bytes, frame: bytes) -> bool:
        """Send without waiting. Return False if that connection has closed.

        The frame is dropped if the connection's queue is full.
        """
        try:
            self._router.send(route, _SNDMORE | _NOBLOCK)
            self._router.send(frame, _NOBLOCK)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EHOSTUNREACH, zmq.EAGAIN):
                raise
            return error.errno == zmq.EAGAIN
        return True

    def close(self) -> None:
        self._context.destroy(linger=200)

    def _authenticate(self) -> None:
        """Answer libzmq's question (ZAP, RFC 27) whether a client with this key may connect."""
        version, request, _, host, _, mechanism, *credentials = self._zap.recv_multipart()
        key = credentials[0] if mechanism == b"CURVE" and credentials else b""
        name = self._names.get(key, "")
        status = b"200" if name else b"400"
        self._zap.send_multipart([version, request, status, b"", name.encode(), b""])
        if not name and key not in self._strangers and len(self._strangers) < 1000:
            self._strangers.add(key)
            _log.warning(
                "Refused the unknown key %s from %s", z85.encode(key).decode(), host.decode()
            )


class HandshakeNews(NamedTuple):
    """What came of an agent's latest attempts to connect."""

    connected: bool  # one succeeded, so a heartbeat should go out at once
    advice: str  # for the log, if the last one failed


class Line:
    """An agent's socket. It connects in the background, so the controller may start later."""

    def __init__(self, address: str, key: PrivateKey) -> None:
        self._address, self._key = address, key
        self._dials = 0
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        try:
            if "*" in address:
                raise InputError("only a listener can use *")
            self._connect()
        except (zmq.ZMQError, InputError) as error:
            self.close()
            raise InputError(
                f"--controller {address} cannot be used. Write it as tcp://HOST:PORT, "
                "with the name or IP address of the controller's host."
            ) from error

    def _connect(self) -> None:
        self._dials += 1
        self.socket = curve_socket(self._context, zmq.DEALER, self._key, self._address)
        self.socket.curve_serverkey = self._key.controller.encode()
        self.socket.sndhwm = 64
        self._monitor = self.socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED
            | zmq.EVENT_HANDSHAKE_FAILED_AUTH
            | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
            | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL,
            # The default is named after a descriptor, which the last monitor may still hold.
            f"inproc://handshakes-{self._dials}",
        )
        # Polling the monitor as a socket would add system calls to every message.
        self.handshake_fd = int(self._monitor.fileno())
        self.socket.connect(self._address)

    def redial(self) -> None:
        """Connect anew, and drop what was queued. After a partition, TCP can take minutes."""
        self.socket.disable_monitor()
        self._monitor.close(linger=0)
        self.socket.close(linger=0)
        self._connect()

    def handshakes(self) -> Iterator[int]:
        """Yield how each new handshake ended, as a ZeroMQ event.

        `handshake_fd` becomes readable again only after all have been read.
        """
        while self._monitor.poll(0):
            yield int(recv_monitor_message(self._monitor)["event"])

    def check_handshakes(self) -> HandshakeNews:
        """Read the handshakes that have ended. Raises RunError if our key was refused."""
        events, name = list(self.handshakes()), self._key.name
        if zmq.EVENT_HANDSHAKE_FAILED_AUTH in events:
            raise RunError(
                f"The controller refused the key of {name} ({self._key.public}). "
                f"Its keys folder needs the {name}.pub that was made with this key."
            )
        connected = zmq.EVENT_HANDSHAKE_SUCCEEDED in events
        if not events or events[-1] == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            return HandshakeNews(connected, "")
        # A controller with another key just closes the connection, so the causes look the same.
        return HandshakeNews(
            connected,
            f"The handshake failed: {self._address} accepted the connection, but did not answer "
            "as our controller. If that address is a tunnel or a forwarded port, this is normal "
            "until the controller starts behind it. Otherwise check that the address is the "
            f"controller's, and that the key of {name} was not made for another controller: copy "
            "the .key file from this controller's keys folder",
        )

    def send(self, frame: bytes) -> None:
        """Send without waiting. The frame is dropped if the queue is full."""
        try:
            self.socket.send(frame, _NOBLOCK)
        except zmq.Again:
            _log.debug("dropped a message: the controller is not reading")

    def close(self) -> None:
        self._context.destroy(linger=0)
