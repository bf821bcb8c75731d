"""A real agent on simulated air, under a controller that misbehaves on purpose."""

import math
import os
import signal
import threading
import time
from contextlib import closing, contextmanager
from functools import partial

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings

from nodes import messages as m
from nodes.agent import Agent
from nodes.keys import read_private, read_public
from nodes.limits import Limits
from nodes.radio import RadioSettings
from nodes.transport import Listener
from sim_backend.radio import SimRadio
from tests.lab import Lab, wait_until
from tests.messages import valid

RELAY = RadioSettings(role="relay", carrier_hz=915e6, sample_rate_hz=1e6)


class Puppeteer:
    """The controller's end of one agent's line, worked by hand."""

    def __init__(self, lab):
        self.lab, self.beat, self.route = lab, None, None
        self.session, self.serial, self.replies = "", 0, {}
        key = read_private(lab.keys / "controller.key")
        self.listener = Listener(lab.address, key, read_public(lab.keys))

    def until(self, condition, what, *, leasing=True):
        deadline_s = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline_s, f"waited in vain for {what}"
            for _, route, frame in self.listener.receive(0.05):
                self.route, message = route, m.from_agent(frame)
                if isinstance(message, m.Beat):
                    self.beat = message
                    if leasing and self.session:
                        self.send(m.Lease(self.session, message.boot, message.clock_s))
                elif message.part is None and not isinstance(message.result, m.Started):
                    self.replies[message.session, message.serial] = message.result

    def admit(self, session):
        self.session, self.serial = session, 0
        self.until(lambda: self.beat and self.beat.session == session, "the session")

    def open(self, session="one"):
        self.admit(session)
        assert isinstance(self.ask(m.Configure(RELAY)), m.Configured)

    def send(self, message):
        self.listener.send(self.route, message if isinstance(message, bytes) else m.encode(message))

    def command(self, order, life_s=120.0, number=0):
        # The agent is on this machine, so it reads the same monotonic clock.
        self.serial += 1
        return m.Command(self.session, self.serial, time.monotonic() + life_s, number, order)

    def answer(self, command):
        self.until(lambda: (command.session, command.serial) in self.replies, "a reply")
        return self.replies[command.session, command.serial]

    def ask(self, order, **options):
        self.send(command := self.command(order, **options))
        return self.answer(command)

    def burst(self, ahead=100_000, amplitude=0.1):
        start = self.ask(m.ReadClock()).tick + ahead
        return m.Send(start, 1024, "test", 64, 0, amplitude, (0, 0))

    def forward(self):
        start = self.ask(m.ReadClock()).tick + 100_000
        return m.Forward(start, 1024, 20_000, 0.4, (0, 0), (0, 0))

    def bursts(self):
        """How many the air has had, once the radio has worked off all earlier orders."""
        assert isinstance(self.ask(m.ReadClock()), m.ClockReading)
        return self.lab.radio("relay1").bursts


@pytest.fixture
def boss(tmp_path):
    with closing(Lab(tmp_path)) as lab:
        puppeteer = Puppeteer(lab)
        with closing(puppeteer.listener):
            yield puppeteer


@contextmanager
def agent_with(boss, radio, lease_s=60):
    """An agent in this process, for a radio that the test can hold up."""
    key, limits = read_private(boss.lab.keys / "relay1.key"), Limits((902e6, 928e6), 0, 0.5)
    opener = partial(radio, boss.lab.air.path, "relay1")
    agent = Agent("relay1", boss.lab.address, key, opener, limits, lease_s)
    lifeline, end = os.pipe()
    thread = threading.Thread(target=agent.serve, args=[lifeline])
    thread.start()
    try:
        yield
        assert thread.is_alive()
    finally:
        os.close(end)
        thread.join()
        os.close(lifeline)


def held_up_radio():
    """A radio whose jobs stop at their start, and the events that show and end that."""
    held, go = threading.Event(), threading.Event()

    class Slow(SimRadio):
        def begin(self):
            super().begin()
            held.set()
            go.wait(120)

    return Slow, held, go


def test_old_repeated_and_expired_commands_never_transmit(boss):
    agent = boss.lab.agent("relay1", "--lease-s", 60)
    boss.until(lambda: boss.beat, "a beat")
    boss.send(m.Command("", 1, 1e12, 0, m.Configure(RELAY)))  # before any lease
    boss.admit("one")
    assert not boss.lab.radio("relay1").attached
    boss.open("two")
    assert boss.bursts() == 0 and not boss.lab.radio("relay1").radiating

    # Far enough ahead that the radio would take every one of them.
    boss.send(first := boss.command(boss.burst(ahead=1_000_000)))
    boss.send(first)
    boss.send(msgspec.structs.replace(first, serial=first.serial - 1))
    boss.send(msgspec.structs.replace(first, serial=1000, session="one"))
    assert boss.bursts() == 1
    assert boss.ask(boss.burst(), life_s=-0.001).kind == "late"
    assert boss.bursts() == 1

    # A lease cannot bring an ended session back, with its serials reset.
    boss.until(lambda seen=boss.beat: boss.beat is not seen, "a new beat", leasing=False)
    boss.send(m.Lease("one", boss.beat.boot, boss.beat.clock_s))
    boss.send(m.Command("one", 1, 1e12, 0, boss.burst()))
    assert boss.bursts() == 1
    assert isinstance(boss.ask(boss.burst()), m.Sent)
    assert boss.bursts() == 2
    assert "that is repeated" in agent.output and "that is foreign" in agent.output


def test_the_agents_limits_hold_whatever_the_controller_says(boss):
    agent = boss.lab.agent("relay1", "--lease-s", 60, "--max-amplitude", 0.25)
    boss.admit("one")
    for change in ({"carrier_hz": 2.4e9}, {"sample_rate_hz": 30e6}, {"tx_gain_db": 1}):
        assert boss.ask(m.Configure(msgspec.structs.replace(RELAY, **change))).kind == "refused"
        assert not boss.lab.radio("relay1").attached
    boss.open("two")
    assert boss.ask(boss.burst(ahead=5_000_000)).kind == "refused"
    assert boss.ask(boss.burst(amplitude=1)).tx_clipped > 0.5
    assert boss.ask(m.SetGain((1e9, 0))) == m.Done()
    assert boss.ask(boss.forward()).tx_clipped > 0.5
    # A gain serves one burst of its own round.
    assert boss.ask(boss.forward()).kind == "refused"
    boss.ask(m.SetGain((1, 0)), number=1)
    assert boss.ask(boss.forward(), number=2).kind == "refused"
    assert boss.bursts() == 2 and 0.249 < boss.lab.radio("relay1").peak <= 0.25

    agent.signal(signal.SIGTERM)
    agent.ends(0)
    assert boss.lab.radio("relay1").tx_gain_db == -60


def test_after_its_lease_expires_the_air_is_silent_until_a_new_session(boss):
    agent = boss.lab.agent("relay1", "--lease-s", 2)
    boss.open()
    assert isinstance(boss.ask(boss.burst()), m.Sent)
    stale = boss.command(boss.burst())
    boss.until(lambda: not boss.lab.radio("relay1").attached, "the radio to close", leasing=False)
    boss.until(lambda: not boss.beat.session, "a beat without a session", leasing=False)
    radio = boss.lab.radio("relay1")
    assert (radio.tx_gain_db, radio.radiating) == (-60, False)

    def dropped():
        boss.send(stale)  # again and again, since the agent may be dialling anew
        return "that is foreign" in agent.output

    boss.until(dropped, "the command to be dropped")
    boss.open("two")
    assert boss.bursts() == 1


@pytest.mark.parametrize("ending", ["lease", "release"])
def test_a_job_that_is_under_way_when_the_session_ends_sends_nothing(boss, ending):
    radio, held, go = held_up_radio()
    with agent_with(boss, radio, lease_s=2 if ending == "lease" else 60):
        boss.open()
        boss.send(job := boss.command(boss.burst()))
        boss.until(held.is_set, "the job to start")
        if ending == "release":
            for _ in range(20):  # more than the agent queues
                boss.send(boss.command(m.ReadClock()))
            boss.send(boss.command(m.Release()))
        boss.until(lambda: not boss.beat.session, "the session to end", leasing=False)
        go.set()
        boss.open("two")
        assert boss.bursts() == 0
        assert (job.session, job.serial) not in boss.replies


def test_a_relay_forwards_a_held_burst_only_with_the_gain_that_names_it(boss):
    with agent_with(boss, SimRadio):
        boss.open()
        forward = msgspec.structs.replace(boss.forward(), awaits_gain=True)
        boss.send(series := boss.command(m.Series((forward,))))
        boss.send(boss.command(m.SetGain((1, 0), forward.start + 1)))
        boss.send(boss.command(m.SetGain((1, 0), forward.start), number=1))
        assert boss.ask(m.SetGain((1, 0))) == m.Done()
        assert boss.lab.radio("relay1").bursts == 0
        boss.send(boss.command(m.SetGain((1, 0), forward.start)))
        assert boss.answer(series) == m.Done() and boss.bursts() == 1


@pytest.mark.usefixtures("real_time")
def test_on_the_wall_clock_a_relay_without_its_gain_stays_silent_and_says_so(tmp_path):
    with closing(Lab(tmp_path, sim__clock="wall")) as lab:
        boss = Puppeteer(lab)
        with closing(boss.listener), agent_with(boss, SimRadio):
            boss.open()
            start = boss.burst(ahead=2_000_000).start
            forward = m.Forward(start, 1024, 500_000, 0.4, (0, 0), (0, 0), awaits_gain=True)
            fault = boss.ask(m.Series((forward,)))
            assert fault.kind == "late" and "stayed silent" in fault.detail
            boss.send(boss.command(m.SetGain((1, 0), start)))
            assert boss.bursts() == 0


@pytest.mark.parametrize("ending", ["lease", "release"])
def test_a_held_burst_and_the_jobs_queued_behind_it_end_with_the_session(boss, ending):
    with agent_with(boss, SimRadio, lease_s=2 if ending == "lease" else 60):
        boss.open()
        forward, later = boss.forward(), boss.burst(ahead=1_000_000)
        boss.send(boss.command(m.Series((msgspec.structs.replace(forward, awaits_gain=True),))))
        boss.send(boss.command(m.Series((later,))))
        if ending == "release":
            boss.send(boss.command(m.Release()))
        boss.until(lambda: not boss.lab.radio("relay1").attached, "its close", leasing=False)
        boss.send(boss.command(m.SetGain((1, 0), forward.start)))
        boss.open("two")
        assert boss.bursts() == 0


def test_a_burst_that_is_far_ahead_is_not_handed_over_until_it_is_near(boss):
    with agent_with(boss, SimRadio):
        boss.open()
        boss.send(boss.command(boss.burst(ahead=3_900_000)))
        time.sleep(0.2)  # for the job to start
        assert boss.ask(m.Release()) == m.Done()
        assert boss.lab.radio("relay1").bursts == 0


def test_a_command_expires_while_it_waits_for_the_radio_and_beats_go_on(boss):
    radio, held, go = held_up_radio()
    with agent_with(boss, radio):
        boss.open()
        burst = boss.burst(ahead=1_000_000)
        boss.send(boss.command(m.Probe(burst.start - 900_000, 1024, 30)))
        boss.until(held.is_set, "the job to start")
        boss.send(waiting := boss.command(burst, life_s=0.5))
        boss.until(lambda: boss.beat.clock_s > waiting.expires_s, "a later beat")
        go.set()
        assert boss.answer(waiting).kind == "late"
        assert boss.bursts() == 0


def test_a_driver_that_raises_or_returns_nonsense_gives_a_fault(boss):
    class Broken(SimRadio):
        def set_rx_gain(self, gain_db):
            return math.nan if gain_db == 10 else super().set_rx_gain(gain_db)

        def transmit(self, start, samples):
            raise KeyError("USB")

    with agent_with(boss, Broken):
        boss.open()
        assert "not valid" in boss.ask(m.Probe(boss.burst().start, 1024, 10)).detail
        assert boss.ask(boss.burst()) == m.Fault("gone", "KeyError: 'USB'")
        wait_until(lambda: not boss.lab.radio("relay1").attached, "the radio to close")
        boss.open("two")


def test_any_valid_order_gets_an_answer_and_stays_within_the_limits(boss):
    with agent_with(boss, SimRadio), np.errstate(all="ignore"):
        boss.open()

        @settings(max_examples=150)
        @given(valid(m.SetGain | m.Job))
        def obey(order):
            if not isinstance(order, m.SetGain):
                # A time that the radio can keep, or nearly every order would just be late.
                count = 16 + order.count % 20_000
                order = msgspec.structs.replace(order, start=boss.burst().start, count=count)
            if isinstance(order, m.Send) and order.lead_in % 4:
                # Likewise a marker and a waveform, which are seldom valid by chance.
                order = msgspec.structs.replace(order, marker=None, waveform=b"")
            if isinstance(order, m.Forward) and order.count % 4:
                # Likewise the delay, the gates, the data's length and the DC offset.
                fitting = {"delay": 30_000 + order.delay % 1, "gates": (), "data_count": 0}
                order = msgspec.structs.replace(order, dc=(order.dc[0] % 2, 0), **fitting)
                boss.ask(m.SetGain((1e6, 0)))
            boss.send(command := boss.command(order))
            if isinstance(order, m.Forward):
                boss.send(boss.command(m.SetGain((1e6, 0), order.start)))
            # A gain that names its window is confirmed by that window's result alone.
            named = isinstance(order, m.SetGain) and order.window is not None
            result = boss.ask(m.ReadClock()) if named else boss.answer(command)
            assert not isinstance(result, m.Fault) or result.kind in ("refused", "late"), result

        obey()
        assert boss.bursts() > 10 and boss.lab.radio("relay1").peak <= 0.5


def test_bad_messages_are_logged_and_stop_nothing(boss):
    agent = boss.lab.agent("relay1", "--lease-s", 60)
    boss.open()
    bad = [
        b"",
        b"\x00\x01\xc1",
        b"\x00\x09 noise that looks like another version",
        bytes(m.MAX_BYTES + 1),
        m.encode(boss.beat),
        m.encode(boss.command(m.SetGain((math.nan, 0)))),
        m.encode(boss.command(boss.burst(amplitude=math.inf))),
        m.encode(boss.command(boss.burst(), life_s=math.inf)),
    ]
    for frame in bad:
        boss.send(frame)
    boss.send(m.Refusal("\x1b[2J", final=False))
    assert boss.bursts() == 0
    assert agent.output.count("Dropped a malformed message") == len(bad)
    assert "\x1b" not in agent.output


def test_a_controller_of_another_version_is_refused_naming_both(boss):
    agent = boss.lab.agent("relay1")
    boss.until(lambda: boss.beat, "a beat")
    boss.send((m.VERSION + 1).to_bytes(2, "big") + b"whatever that version says")
    output = agent.ends(1)
    assert f"protocol version {m.VERSION + 1}, and this agent version {m.VERSION}" in output


def test_an_agent_under_nohup_outlives_its_terminal(boss):
    agent = boss.lab.agent("relay1", "--lease-s", 60, prefix=["nohup"])
    boss.open()
    agent.signal(signal.SIGHUP)
    boss.open("two")
    assert agent.running
