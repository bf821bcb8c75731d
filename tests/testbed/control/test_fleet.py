"""The controller's real socket, against real agents and against peers that break the rules."""

import math
import signal
import time
from contextlib import ExitStack, closing

import pytest
import zmq

from nodes import messages as m
from nodes.errors import InputError
from nodes.keys import make_keys, read_private
from nodes.radio import RadioSettings
from nodes.transport import Line
from testbed.control.fleet import Fleet, NodesLost
from tests.lab import Lab, wait_until

RELAY = RadioSettings(role="relay", carrier_hz=915e6, sample_rate_hz=1e6)


@pytest.fixture
def lab(tmp_path):
    with closing(Lab(tmp_path)) as lab:
        yield lab


@pytest.fixture
def fleet(lab):
    with Fleet(lab.address, lab.keys, {"relay1": RELAY, "relay2": RELAY}, silence_s=60) as fleet:
        yield fleet


@pytest.fixture
def dial(lab, fleet):
    """A bare line to the controller, under a node's key."""
    with ExitStack() as stack:
        yield lambda name, keys=lab.keys: stack.enter_context(
            closing(Line(lab.address, read_private(keys / f"{name}.key")))
        )


def beat(name, session=""):
    return m.encode(m.Beat(name, "boot", time.monotonic(), session))


def answer(line):
    assert line.socket.poll(60_000), "the controller did not answer"
    return m.from_controller(line.socket.recv())


def until_ready(fleet, name):
    wait_until(lambda: fleet.idle(0) or fleet.muster()[name].state == "ready", name)


def test_a_wrong_key_and_no_key_get_no_connection(lab, fleet, dial, caplog):
    make_keys(lab.keys, ["stranger"])  # it has the controller's public key, but is not on its list
    stranger = dial("stranger")
    stranger.send(beat("relay1"))
    events = []
    wait_until(lambda: events.extend(stranger.handshakes()) or events, "the handshake")
    assert events[0] == zmq.EVENT_HANDSHAKE_FAILED_AUTH
    public = read_private(lab.keys / "stranger.key").public
    wait_until(lambda: f"Refused the unknown key {public}" in caplog.text, "the log")

    for options in ({}, {zmq.PLAIN_USERNAME: b"relay1", zmq.PLAIN_PASSWORD: b"relay1"}):
        with zmq.Context() as context, context.socket(zmq.DEALER) as plain:
            for option, value in {zmq.LINGER: 0, **options}.items():
                plain.setsockopt(option, value)
            ends = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
            with plain.get_monitor_socket(ends) as monitor:
                plain.connect(lab.address)
                plain.send(beat("relay1"))
                assert monitor.poll(60_000)
                assert int.from_bytes(monitor.recv()[:2], "little") == zmq.EVENT_DISCONNECTED
                plain.disable_monitor()
    assert {member.boot for member in fleet.muster().values()} == {""}
    (line := dial("relay1")).send(beat("relay1"))
    assert isinstance(answer(line), m.Lease)


def test_one_nodes_key_under_anothers_name_is_refused(lab, fleet):
    forged = lab.keys / "forged.key"
    forged.touch(0o600)
    forged.write_text((lab.keys / "relay2.key").read_text().replace("'relay2'", "'relay1'"))
    reason = "the key of relay2 was used under the name 'relay1'"
    assert reason in lab.agent("relay1", "--key", forged).ends(1)
    ((kind, node, text),) = fleet.changes()
    assert (kind, node) == ("refused", "relay2") and reason in text
    assert {member.state for member in fleet.muster().values()} == {"absent"}


def test_a_reply_counts_only_under_the_key_of_the_node_that_was_asked(fleet, dial):
    own, other = dial("relay1"), dial("relay2")
    own.send(beat("relay1"))
    session = answer(own).session
    own.send(beat("relay1", session))
    wait_until(lambda: fleet.idle(0) or fleet.muster()["relay1"].state == "opening", "Configure")
    fault = m.encode(m.Reply(session, 1, m.Fault("refused", "no\x1b[2J")))
    other.send(fault)
    other.send(beat("relay2"))
    assert isinstance(answer(other), m.Lease)
    assert fleet.muster()["relay1"].state == "opening"
    own.send(fault)
    wait_until(lambda: fleet.muster()["relay1"].problem == "no [2J", "the fault")


def test_an_agent_of_another_version_is_refused_naming_both(fleet, dial):
    (line := dial("relay1")).send((m.VERSION + 1).to_bytes(2, "big") + b"hello")
    refusal = answer(line)
    both = f"protocol version {m.VERSION + 1}, and the controller version {m.VERSION}"
    assert refusal.final and both in refusal.reason
    assert both in fleet.muster()["relay1"].problem


def test_bad_messages_are_logged_and_stop_nothing(lab, fleet, dial, caplog):
    lab.agent("relay2", "--lease-s", 60)
    until_ready(fleet, "relay2")
    (line := dial("relay1")).send(beat("relay1"))
    session = answer(line).session
    bad = [
        b"",
        b"\x00\x01\xc1",
        b"\x00\x09 noise that looks like another version",
        bytes(m.MAX_BYTES + 1),
        m.encode(m.Lease(session, "boot", 1)),
        m.encode(m.Beat("relay1", "boot", math.nan, session)),
        m.encode(m.Reply(session, 1, m.Level(30, math.inf, 0))),
    ]
    for frame in bad:
        line.send(frame)
    line.socket.send_multipart([beat("relay1", session), b"more"])
    wait_until(lambda: "several frames" in caplog.text, "the log")
    assert caplog.text.count("relay1: dropped a malformed message") == len(bad)
    assert fleet.muster()["relay1"].state == "invited"

    # One that is far too large is not even read: it costs its sender the connection.
    line.send(bytes(5 * m.MAX_BYTES))
    wait_until(lambda: fleet.muster()["relay1"].hung_up, "the connection to close")
    assert isinstance(fleet.ask({"relay2": m.ReadClock()})["relay2"].result, m.ClockReading)
    assert [change.kind for change in fleet.changes()] == ["joined"]


def test_a_radio_opens_only_between_jobs_and_a_dead_agent_is_noticed_without_silence(lab, fleet):
    agent = lab.agent("relay1", "--lease-s", 60)
    first = wait_until(lambda: (r := fleet.muster()["relay1"]).state == "queued" and r, "relay1")
    wait_until(lambda: fleet.muster()["relay1"].beat_s > first.beat_s, "another beat")
    assert not lab.radio("relay1").attached
    until_ready(fleet, "relay1")
    agent.kill()
    with pytest.raises(NodesLost, match="relay1: its agent closed the connection"):
        fleet.ask({"relay1": m.ReadClock()})


@pytest.mark.slow
def test_a_radio_that_hangs_under_a_live_agent_is_given_up_and_opened_again(lab):
    with Fleet(lab.address, lab.keys, {"relay1": RELAY}, silence_s=5) as fleet:
        lab.agent("relay1")
        until_ready(fleet, "relay1")
        lab.air._child.send_signal(signal.SIGSTOP)  # every call of the radio now blocks
        with pytest.raises(NodesLost, match="relay1: its radio did not answer"):
            fleet.ask({"relay1": m.ReadClock()})
        lab.air._child.send_signal(signal.SIGCONT)
        until_ready(fleet, "relay1")
        assert isinstance(fleet.ask({"relay1": m.ReadClock()})["relay1"].result, m.ClockReading)


def test_a_taken_port_and_a_missing_key_are_bad_input(lab, fleet):
    with pytest.raises(InputError, match="cannot listen at"):
        Fleet(lab.address, lab.keys, {}, 5)
    with pytest.raises(InputError, match="no public key for relay7"):
        Fleet("tcp://127.0.0.1:*", lab.keys, {"relay7": RELAY}, 5)


def test_a_line_can_be_dialled_again_and_again(dial):
    line = dial("relay1")
    for _ in range(200):
        line.redial()
    line.send(beat("relay1"))
    assert isinstance(answer(line), m.Lease)
