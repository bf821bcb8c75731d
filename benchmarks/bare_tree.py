"""The floor for an agreement: its messages between as many processes, with pyzmq and CURVE only.

Every process gets an order, the waves run out and back along the tree, a last message runs out,
and every process reports. Nothing is encoded, checked or computed.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import zmq

from benchmarks.bare import WAIT_MS, bare_peers, dial

_FRAME = bytes(40)


@contextmanager
def bare_tree(parents: Sequence[int | None]) -> Iterator[Callable[[int], None]]:
    """Yields a function that runs so many waves. `parents` gives each process's, from 0."""
    with bare_peers("benchmarks.bare_tree", len(parents)) as (router, routes, contacts):
        for number, (route, parent) in enumerate(zip(routes, parents, strict=True)):
            contact = b"" if parent is None else contacts[parent]
            router.send_multipart([route, bytes([parents.count(number)]) + contact])
        for _ in routes:
            router.recv_multipart()

        def agree(waves: int) -> None:
            for route in routes:
                router.send_multipart([route, bytes([waves]) + _FRAME * 5])
            for _ in routes:
                router.recv_multipart()

        yield agree


def _serve(address: str, server_key: str) -> None:
    context, (public, secret) = zmq.Context(), zmq.curve_keypair()
    down = context.socket(zmq.ROUTER)
    down.linger, down.rcvtimeo = 0, WAIT_MS
    down.curve_secretkey, down.curve_server = secret, True
    down.bind("tcp://127.0.0.1:*")
    controller = dial(context, address, server_key)
    controller.send(down.last_endpoint + b" " + public)
    place = controller.recv()
    up = dial(context, *place[1:].decode().split()) if place[1:] else None
    if up:
        up.send(b"")
    children = [down.recv_multipart()[0] for _ in range(place[0])]
    controller.send(b"")
    while True:  # until it is terminated, or has waited in vain
        for waves_left in range(controller.recv()[0], -1, -1):
            if up:
                up.recv()
            for child in children:
                down.send_multipart([child, _FRAME])
            if waves_left:
                for _ in children:
                    down.recv_multipart()
                if up:
                    up.send(_FRAME)
        controller.send(_FRAME * 3)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
