"""The floor for the control plane: pyzmq with CURVE, echoing one small frame, and nothing else."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import zmq

from nodes.children import start_child, stop_children

_FRAME = bytes(100)
_WAIT_MS = 120_000


@contextmanager
def bare_exchange(peers: int) -> Iterator[Callable[[], None]]:
    """Yields a function that sends to every peer, and collects every reply."""
    public, secret = zmq.curve_keypair()
    children = []
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.linger, router.rcvtimeo = 0, _WAIT_MS
        router.curve_secretkey, router.curve_server = secret, True
        router.bind("tcp://127.0.0.1:*")
        arguments = [router.last_endpoint.decode(), public.decode()]
        try:
            children += [
                start_child("benchmarks.bare", arguments, env={"PYTHONPATH": "."})
                for _ in range(peers)
            ]
            routes = [router.recv_multipart()[0] for _ in range(peers)]

            def exchange() -> None:
                for route in routes:
                    router.send_multipart([route, _FRAME])
                for _ in routes:
                    router.recv_multipart()

            yield exchange
        finally:
            for child in children:
                child.terminate()
            stop_children(children)


def _echo(address: str, server_key: str) -> None:
    dealer = zmq.Context().socket(zmq.DEALER)
    dealer.linger, dealer.rcvtimeo = 0, _WAIT_MS
    dealer.curve_publickey, dealer.curve_secretkey = zmq.curve_keypair()
    dealer.curve_serverkey = server_key.encode()
    dealer.connect(address)
    dealer.send(b"")
    while True:  # until it is terminated, or has waited in vain
        dealer.send(dealer.recv())


if __name__ == "__main__":
    _echo(*sys.argv[1:])
