"""Who waits for whom in virtual time, and what is late."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from nodes.radio import RadioFault
from sim_backend.air import TooLate
from sim_backend.air_server import AirProcess
from sim_backend.channels import Room
from sim_backend.profiles import PROFILES, Profile
from tests.sim_backend.bare_air import LINKS, ROLES, UNITY, make_air, open_radio, tone

BURST = tone(0.1, 100).astype(np.complex64)


def test_a_relay_cannot_send_into_the_past_or_listen_while_it_sends():
    air = make_air(Profile())
    relay = air.stations["r"]
    start = air.now(relay)[0] + 1000
    air.request(relay, start, 5000)
    air.deliver()
    with pytest.raises(TooLate):
        air.transmit(relay, start + 4000, np.ones(100, np.complex64))
    air.transmit(relay, start + 20_000, np.ones(5000, np.complex64))
    with pytest.raises(TooLate):
        air.request(relay, start + 22_000, 100)


def test_a_receive_waits_for_a_sender_that_has_begun():
    with AirProcess(ROLES, Profile(), 1) as air, ThreadPoolExecutor(1) as pool:
        air.set_links({("s", "r"): UNITY})
        source, relay = open_radio(air, "s"), open_radio(air, "r")
        start = source.now() + 10_000
        source.begin()
        relay.begin()
        capture = pool.submit(relay.receive, start, 1000)
        with pytest.raises(TimeoutError):
            capture.result(0.2)
        source.transmit(start, tone(0.1, 1000).astype(np.complex64))
        source.finish()
        assert np.allclose(capture.result(30), tone(0.1, 1000), atol=1e-3)


def test_one_radio_cannot_be_opened_twice():
    with AirProcess(ROLES, Profile(), 1) as air:
        first = open_radio(air, "s")
        with pytest.raises(RadioFault, match="in use"):
            open_radio(air, "s")
        first.close()
        open_radio(air, "s").close()


def test_a_receive_is_answered_while_a_radio_upstream_rests_beyond_its_window():
    air = make_air(Profile())
    relay, destination = air.stations["r"], air.stations["d"]
    start = air.now(relay)[0] + 10_000
    air.begin(relay)
    air.request(destination, start, 1000)
    assert not air.deliver()
    air.rest(relay, start + 999)
    assert not air.deliver()
    air.rest(relay, start + 1001)
    assert air.deliver()
    with pytest.raises(TooLate):
        air.transmit(relay, start + 500, np.ones(100, np.complex64))


def test_a_source_may_run_far_ahead_and_bursts_go_once_they_have_been_heard():
    air = make_air()
    source, relay = air.stations["s"], air.stations["r"]
    starts = air.now(source)[0] + 1000 * np.arange(1, 301)
    air.begin(relay)
    for ahead in np.split(starts, 3):
        for start in ahead:
            air.begin(source)
            assert start == starts[0] or air.now(source)[0] == start - 900
            air.transmit(source, start, BURST)
            air.finish(source)
        # The relay takes them as one stream, since it has no time to turn round between them.
        for start in ahead:
            air.request(relay, start, 1000)
            assert np.allclose(air.deliver().samples[:100], BURST, atol=1e-3)
    assert len(source.bursts) < 130


def test_no_sample_depends_on_the_order_in_which_the_radios_call():
    def play(order):
        air = make_air(PROFILES["hobby"], room=Room(fading_hz=5, delay_spread_s=2e-7))
        zero = {name: air.now(station)[0] for name, station in air.stations.items()}
        calls = {
            "s": [(air.transmit, 5000, tone(0.1, 4000)), (air.transmit, 45_000, tone(0.2, 4000))],
            "r": [(air.request, 5000, 4000), (air.transmit, 25_000, tone(0.1, 4000))],
            "d": [(air.request, 25_000, 4000)],
        }
        heard, waiting = {}, set()
        for station in air.stations.values():
            air.begin(station)
        for name in itertools.islice(itertools.cycle(order), 30):
            if name in waiting:
                continue
            if calls[name]:
                call, start, what = calls[name].pop(0)
                if call == air.request:
                    waiting.add(name)
                else:
                    what = what.astype(np.complex64)
                call(air.stations[name], zero[name] + start, what)
            else:
                air.finish(air.stations[name])
            while delivery := air.deliver():
                heard[delivery.station.name] = delivery.samples
                waiting.remove(delivery.station.name)
        return np.concatenate([heard["r"], heard["d"]])

    first = play("sssrrrd")
    assert all(np.array_equal(play(order), first) for order in ("drs", "rds", "srd"))


def test_a_planted_fault_strikes_each_hop_from_its_own_time():
    air = make_air()
    relay, destination = air.stations["r"], air.stations["d"]
    zero = air.now(relay)[0]
    air.plant("r", "phase-step", 90, (0.01, 0.04))
    turns = []
    for start in (zero + 20_000, zero + 40_000):
        air.transmit(relay, start, BURST)
        air.request(destination, start, BURST.size)
        turns.append(np.angle(np.vdot(BURST, air.deliver().samples), deg=True))
    assert turns == pytest.approx([0, 90], abs=0.1)


def test_a_slow_host_wakes_late_by_its_delay_and_its_stalls():
    air = make_air(Profile(host_delay_s=0.002, stall_rate=0.25, stall_s=0.02))
    source = air.stations["s"]
    ticks = [air.now(source)[0]]
    for _ in range(2000):
        air.begin(source)
        ticks.append(air.now(source)[0])
    stalls = np.diff(ticks) - 2000
    assert stalls.min() >= -1
    assert np.mean(stalls > 1) == pytest.approx(0.25, abs=0.03)
    assert stalls[stalls > 1].mean() == pytest.approx(20_000, rel=0.15)
    with pytest.raises(TooLate):
        air.transmit(source, ticks[-2] + 1000, BURST)


def test_a_wild_timestamp_reaches_the_agent_as_lost_samples():
    with AirProcess(ROLES, Profile(wild_timestamp_rate=1), 1) as air:
        air.set_links(LINKS)
        relay = open_radio(air, "r")
        with pytest.raises(RadioFault, match="timestamps") as fault:
            relay.receive(relay.now() + 1000, 100)
        assert fault.value.kind == "overflow"
