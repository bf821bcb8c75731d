"""The floor for the control plane: pyzmq with CURVE, echoing one small frame, and nothing else."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import zmq

from nodes.children import start_child, stop_children

_FRAME = bytes(100)
WAIT_MS = 120_000


@contextmanager
def bare_peers(module: str, count: int) -> Iterator[tuple[zmq.Socket, list[bytes], list[bytes]]]:
    """Start processes that dial in. Yields the socket, and each one's route and first frame."""
    public, secret = zmq.curve_keypair()
    children = []
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.linger, router.rcvtimeo = 0, WAIT_MS
        router.curve_secretkey, router.curve_server = secret, True
        router.bind("tcp://127.0.0.1:*")
        arguments = [router.last_endpoint.decode(), public.decode()]
        try:
            children += [
                start_child(module, arguments, env={"PYTHONPATH": "."}) for _ in range(count)
            ]
            routes, frames = zip(*(router.recv_multipart() for _ in range(count)), strict=True)
            yield router, list(routes), list(frames)
        finally:
            for child in children:
                child.terminate()
            stop_children(children)


@contextmanager
def bare_exchange(peers: int) -> Iterator[Callable[[], None]]:
    """Yields a function that sends to every peer, and collects every reply."""
    with bare_peers("benchmarks.bare", peers) as (router, routes, _):

        def exchange() -> None:
            for route in routes:
                router.send_multipart([route, _FRAME])
            for _ in routes:
                router.recv_multipart()

        yield exchange


def dial(context: zmq.Context, address: str, server_key: str) -> zmq.Socket:
    dealer = context.socket(zmq.DEALER)
    dealer.linger, dealer.rcvtimeo = 0, WAIT_MS
    dealer.curve_publickey, dealer.curve_secretkey = zmq.curve_keypair()
    dealer.curve_serverkey = server_key.encode()
    dealer.connect(address)
    return dealer


def _echo(address: str, server_key: str) -> None:
    dealer = dial(zmq.Context(), address, server_key)
    dealer.send(b"")
    while True:  # until it is terminated, or has waited in vain
        dealer.send(dealer.recv())


if __name__ == "__main__":
    _echo(*sys.argv[1:])
