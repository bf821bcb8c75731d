"""One relay's side of an agreement on real sockets. The test plays its neighbour and others."""

import time

import pytest
import zmq

from nodes import messages as m
from nodes.consensus import wire
from nodes.consensus.participant import Participant
from nodes.consensus.step import Proposal
from nodes.gains import GainStore
from nodes.keys import make_keys, read_private
from nodes.transport import curve_socket

CURRENT, EARLIER = b"current!", b"earlier!"
# With f = g = 1 and P = 3, the relay receives a power of 4. Equation 11 then gives it the gain
# 3/4 / (λ + 1), and it transmits 4·|gain|².
ROW = {"f": ((1.0, 0.0),), "g": (1.0, 0.0), "powers": (3.0,), "selected": True, "scale": 1.0}


class Relay:
    """relay2, whose only neighbour is relay1."""

    def __init__(self, folder):
        make_keys(folder, ["relay1", "relay2", "relay3"])
        make_keys(folder / "other", ["stranger"])
        self.keys = {path.stem: read_private(path) for path in folder.rglob("*.key")}
        self.gains, self.answers, self.context = GainStore(), [], zmq.Context()
        self.participant = Participant(
            self.keys["relay2"],
            "tcp://127.0.0.1:1",
            self.gains,
            lambda _, r: self.answers.append(r),
        )
        self.obey(m.Listen({"relay1": self.keys["relay1"].public}))
        self.address = self.answers.pop().address
        self.neighbour = self.peer("relay1")
        self.neighbour.send(wire.encode(wire.Hello()))
        self.obey(m.Dial({}, 10))
        assert self.answer() == m.Linked(("relay1",))

    def peer(self, name):
        """A socket that dials the relay with this name's key, or with none."""
        if name is None:
            socket = self.context.socket(zmq.DEALER)
            socket.linger = 0
        else:
            socket = curve_socket(self.context, zmq.DEALER, self.keys[name], self.address)
            socket.curve_serverkey = self.keys["relay2"].public.encode()
        socket.connect(self.address)
        return socket

    def obey(self, order):
        self.participant.obey(m.Command("session", 1, 0.0, 0, order), order)

    def agree(self, agreement, limit=None, budget=100.0, timeout_s=5.0):
        row = m.OwnRow(**ROW, limit=limit, budget=budget)
        self.obey(m.Agree(agreement, row, "relay1", (), timeout_s))

    def answer(self, wait_s=20):
        """Serve the sockets until the relay answers its order. None if it has not by `wait_s`."""
        deadline_s = time.monotonic() + wait_s
        while not self.answers and time.monotonic() < deadline_s:
            for ready, _ in zmq.zmq_poll(self.participant.watched, 10):
                self.participant.read(ready)
            self.participant.attend(time.monotonic())
        return self.answers.pop() if self.answers else None


@pytest.fixture
def relay(tmp_path):
    relay = Relay(tmp_path)
    yield relay
    relay.participant.leave()
    relay.context.destroy(linger=0)


def final(agreement, multiplier, wave=1):
    return wire.encode(wire.Outward(agreement, wave, 0.0, Proposal(multiplier, final=True)))


def test_only_the_neighbours_message_of_this_agreement_sets_the_gain(relay):
    relay.agree(EARLIER)
    relay.neighbour.send(recorded := final(EARLIER, 9.0))
    assert relay.answer().gain == pytest.approx((0.075, 0))
    relay.gains.clear()

    relay.agree(CURRENT)
    others = [relay.peer(name) for name in (None, "stranger", "relay3")]
    for socket in others:
        socket.send(final(CURRENT, 9.0))
    malformed = b"", b"\xc1", final(CURRENT, -1.0), final(CURRENT, float("nan"))
    for frame in (recorded, final(CURRENT, 9.0, wave=2), *malformed):
        relay.neighbour.send(frame)
    assert relay.answer(wait_s=0.7) is None and relay.gains.take(0, None) is None

    relay.neighbour.send(final(CURRENT, 2.0))
    assert relay.answer().gain == pytest.approx((0.25, 0))
    relay.neighbour.send(final(CURRENT, 9.0))
    assert relay.answer(wait_s=0.1) is None
    assert relay.gains.take(0, None) == pytest.approx(0.25)


@pytest.mark.parametrize("limits", [{"limit": 0.5}, {"budget": 0.5}], ids=str)
def test_no_multiplier_takes_a_relay_over_its_limit(relay, limits):
    relay.agree(CURRENT, **limits)
    relay.neighbour.send(final(CURRENT, 0.0))
    relay.answer()
    assert 0.499 < 4 * abs(relay.gains.take(0, None)) ** 2 <= 0.5


def test_a_relay_without_the_final_multiplier_gives_up_and_stays_silent(relay):
    relay.agree(CURRENT, timeout_s=0.0)
    relay.neighbour.send(wire.encode(wire.Outward(CURRENT, 1, 0.0, Proposal(2.0))))
    assert relay.answer().gain is None
    assert relay.gains.take(0, None) == 0
