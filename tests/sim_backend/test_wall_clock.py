"""The air on the wall clock. Exact times are tested on a clock that the test moves."""

import socket
import time
from types import SimpleNamespace

import numpy as np
import pytest

from nodes.radio import RadioFault
from sim_backend import wall_clock, wire
from sim_backend.air import TooLate
from sim_backend.air_server import AirProcess
from sim_backend.profiles import Profile
from sim_backend.wall_clock import WallClockAir
from tests.sim_backend.bare_air import LINKS, ROLES, make_air, open_radio, power_db, tone

BURST = tone(0.1, 4000).astype(np.complex64)
EPOCH_S = 500.0
# An ideal radio's tick at the air's time 0.
ZERO = 1_000_000


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(s=0.0, monotonic=lambda: EPOCH_S + clock.s)
    monkeypatch.setattr(wall_clock, "time", clock)
    return clock


@pytest.fixture
def air(clock):
    return make_air(kind=WallClockAir)


def test_a_window_is_answered_once_it_has_passed_and_waits_for_nobody(air, clock):
    air.begin(air.stations["s"])
    air.request(air.stations["r"], ZERO + 10_000, 4000)
    sleeps_s = [air.work_ahead() for _ in range(3)]
    assert sleeps_s[-1] == pytest.approx(0.014)
    clock.s = 0.0139
    assert air.deliver() is None
    clock.s = 0.0141
    assert power_db(air.deliver().samples) < -86


def test_a_burst_that_comes_after_the_answer_was_prepared_is_still_heard(air, clock):
    source, relay = air.stations["s"], air.stations["r"]
    air.request(relay, ZERO + 10_000, 8000)
    for start in (10_000, 14_000):
        air.transmit(source, ZERO + start, BURST)
        assert 0.0 in [air.work_ahead() for _ in range(5)]
    clock.s = 0.02
    assert np.allclose(air.deliver().samples, np.tile(BURST, 2), atol=1e-3)


def test_a_call_is_judged_by_when_it_was_made(air, clock):
    source, relay = air.stations["s"], air.stations["r"]
    clock.s = 0.05
    with pytest.raises(TooLate):
        air.transmit(source, ZERO + 10_000, BURST, EPOCH_S + 0.011)
    with pytest.raises(TooLate):
        air.request(relay, ZERO + 10_000, 4000)
    air.request(relay, ZERO + 10_000, 4000, EPOCH_S + 0.009)
    air.transmit(source, ZERO + 10_000, BURST, EPOCH_S + 0.009)
    delivery = air.deliver()
    assert np.allclose(delivery.samples, BURST, atol=1e-3)
    assert delivery.value == pytest.approx(0.05 - 0.014)
    # Once the relay has gone without a burst, its sender must hear that it was lost.
    with pytest.raises(TooLate):
        air.transmit(source, ZERO + 12_000, BURST, EPOCH_S + 0.009)


def test_the_destination_waits_for_a_relay_that_the_air_held_up(air, clock):
    relay, destination = air.stations["r"], air.stations["d"]
    air.request(relay, ZERO + 10_000, 4000)
    air.request(destination, ZERO + 30_000, 4000)
    clock.s = 0.04
    lag_s = air.deliver().value
    assert air.deliver() is None
    clock.s = 0.042
    air.transmit(relay, ZERO + 30_000, BURST, EPOCH_S + clock.s - lag_s)
    while not air.work_ahead() and not (delivery := air.deliver()):
        pass
    assert np.allclose(delivery.samples, BURST, atol=1e-3)


def test_a_streaming_radio_reads_the_last_second_from_its_buffer(air, clock):
    source = air.stations["s"]
    for start in range(10_000, 3_000_000, 10_000):
        clock.s = start / 1e6 - 0.005
        air.transmit(source, ZERO + start, BURST)
    air.request(air.stations["r"], ZERO + 2_000_000, 4000, wire.BUFFERED)
    assert np.allclose(air.deliver().samples, BURST, atol=1e-3)
    assert len(source.bursts) < 200


@pytest.mark.usefixtures("real_time")
def test_radios_keep_real_time_while_another_device_is_frozen_in_mid_call():
    with (
        AirProcess(ROLES, Profile(), 1, wall_clock=True) as air,
        socket.socket(socket.AF_UNIX) as frozen,
    ):
        air.set_links(LINKS)
        frozen.connect(air.path)
        frozen.sendall(wire.REQUEST.pack(wire.Op.TRANSMIT, 0, 0, 0, 8000) + bytes(100))
        source, relay = open_radio(air, "s"), open_radio(air, "r")
        before_s, start = time.monotonic(), source.now() + 1_000_000
        source.begin()
        source.transmit(start, BURST)
        assert np.allclose(relay.receive(start, BURST.size), BURST, atol=1e-3)
        assert time.monotonic() - before_s > 1.004
        source.transmit(start := source.now() + 500_000, BURST)
        source.finish()
        assert source.now() >= start + BURST.size - 1
        for late in (lambda: source.transmit(start, BURST), lambda: relay.receive(start, 100)):
            with pytest.raises(RadioFault, match="too late"):
                late()
        air.plant("s", "late")
        source.transmit(source.now() + 1_000_000, BURST)
        with pytest.raises(RadioFault, match="too late"):
            source.finish()


def test_a_window_in_the_far_future_is_refused(air):
    with pytest.raises(ValueError, match="from now"):
        air.request(air.stations["r"], ZERO + 2**40, 100)
