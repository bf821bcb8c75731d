"""Sends known bursts along a chain of three radios: source, relay and destination."""

from contextlib import contextmanager, suppress

import numpy as np
import pytest

from nodes.radio import RadioFault

ROLES = ("source", "relay", "destination")
DELAY = 20_000


@contextmanager
def job(radio):
    radio.begin()
    try:
        yield
    except RadioFault:
        with suppress(RadioFault):
            radio.finish()
        raise
    radio.finish()


def chips(count, seed=0):
    rails = np.random.default_rng(seed).choice([-0.25, 0.25], 2 * count)
    return rails.astype(np.float32).view(np.complex64)


def forward(source, relay, destination, sent):
    """One burst along the chain. At a receive gain of 30 dB, each hop has a gain of 1."""
    start = source.now() + 10_000
    with job(source):
        source.transmit(start, sent)
    with job(relay):
        relay.transmit(start + DELAY, relay.receive(start, len(sent)))
    with job(destination):
        return destination.receive(start + DELAY, len(sent))


def chain(bench, driver, relay="", **changes):
    return [bench.open(driver, role, relay * (role == "relay"), **changes) for role in ROLES]


def assert_arrived(got, sent):
    # Noise has a deviation of 0.0014 on each rail. A slip of one sample gives errors of 0.5.
    np.testing.assert_allclose(got, sent, atol=0.015)


def refusal(bench, *arguments, **changes):
    with pytest.raises(RadioFault) as caught:
        bench.open(*arguments, **changes)
    assert caught.value.kind == "refused"
    return str(caught.value)
