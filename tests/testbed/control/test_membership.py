import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes import messages as m
from nodes.radio import RadioInfo, RadioSettings
from testbed.control.membership import COMMAND_LIFE_S, Membership

RELAY = RadioSettings(role="relay", carrier_hz=915e6, sample_rate_hz=1e6)
OPEN = m.Configured(RadioInfo(driver="d", hardware="", settings=RELAY, rx_gain_range_db=(0, 1)), "")
GONE = m.Fault("gone", "unplugged")
AHEAD_S = 1000.0  # the agent's clock, against the controller's


class Roll(Membership):
    def __init__(self):
        super().__init__({"relay1": m.Configure(RELAY)}, "run", silence_s=5)
        self.member, self.now_s = self.members["relay1"], 100.0

    def hear(self, boot="first", session=None, *, after_s=0.4, delay_s=0.0):
        self.now_s += after_s
        session = self.member.session if session is None else session
        beat = m.Beat("relay1", boot, self.now_s + AHEAD_S - delay_s, session)
        self.beat("relay1", boot.encode(), beat, self.now_s)

    def join(self, boot="first", result=OPEN):
        while self.member.state != "queued":
            assert self.now_s < 1000
            self.hear(boot)
        self.open_radios(self.now_s)
        self.opened("relay1", result, self.now_s)
        return self

    def kinds(self):
        return [change.kind for change in self.changes]


def test_a_restarted_agent_gets_back_in_under_a_new_session():
    roll = Roll().join()
    before = roll.member.session
    for _ in range(5):
        roll.hear("second", "")
    roll.join("second")
    assert roll.kinds() == ["joined", "lost", "joined"] and roll.member.session != before


@pytest.mark.parametrize("count", [2, 3, 12])
def test_of_several_live_agents_of_one_name_all_but_the_first_are_refused(count):
    roll, rivals = Roll().join(), [f"rival{number}" for number in range(1, count)]
    for _ in range(10):
        for rival in rivals:
            roll.hear(rival, "", after_s=0.2 / count)
        roll.hear("first", after_s=0.2)
    assert roll.kinds() == ["joined", "refused"] and roll.member.route == b"first"
    for rival in rivals:
        told = {message for route, message, _ in roll.outbox if route == rival.encode()}
        assert [(type(message), message.final) for message in told] == [(m.Refusal, True)]


def test_an_old_beat_from_before_a_partition_changes_nothing():
    roll = Roll().join()
    roll.hear(session="", delay_s=20)
    assert roll.member.state == "ready"
    roll.hear(session="")
    assert roll.changes[-1] == ("lost", "relay1", "its lease ran out")


def test_a_slow_beat_does_not_shorten_the_life_of_commands():
    roll = Roll().join()
    roll.hear(after_s=4.3, delay_s=3.9)
    roll.command("relay1", m.ReadClock(), 0, roll.now_s)
    life_s = roll.outbox[-1][1].expires_s - (roll.now_s + AHEAD_S)
    assert COMMAND_LIFE_S - 0.01 < life_s <= COMMAND_LIFE_S


def test_silence_loses_a_node_unless_the_controller_itself_stood_still():
    roll = Roll().join()
    roll.excuse(60)
    roll.check_silence(roll.now_s + 64.9)
    assert roll.member.state == "ready"
    roll.check_silence(roll.now_s + 65.1)
    assert roll.changes[-1] == ("lost", "relay1", "it was silent for 5 s")


def test_a_radio_that_keeps_failing_is_opened_less_often_but_never_given_up():
    roll = Roll()
    times_s = [roll.join(result=GONE).now_s for _ in range(7)]
    pauses_s = [later - earlier for earlier, later in itertools.pairwise(times_s)]
    assert pauses_s == pytest.approx([3, 6, 12, 30, 30, 30], abs=1)
    assert roll.join().member.state == "ready"


@given(
    st.lists(
        st.sampled_from(
            [*["beat"] * 6, "open", "open", "lapse", "twin", "quiet", "fault", "hang-up"]
        ),
        min_size=30,
        max_size=80,
    )
)
def test_whatever_happens_joins_and_losses_alternate_and_no_serial_is_used_twice(events):
    roll = Roll()
    for event in events:
        if event in ("beat", "lapse", "twin"):
            roll.hear("second" if event == "twin" else "first", None if event == "beat" else "")
        elif event == "quiet":
            roll.now_s += 6
        elif event == "hang-up":
            roll.hang_up(roll.member.route, roll.now_s)
        roll.check_silence(roll.now_s)
        roll.open_radios(roll.now_s)
        if event in ("open", "fault") and roll.member.state == "opening":
            roll.opened("relay1", OPEN if event == "open" else GONE, roll.now_s)
        turns = [kind for kind in roll.kinds() if kind != "refused"]
        assert turns == (["joined", "lost"] * len(turns))[: len(turns)]
        assert (roll.member.state == "ready") == (len(turns) % 2 == 1)
    commands = [(c.session, c.serial) for _, c, _ in roll.outbox if isinstance(c, m.Command)]
    assert len(commands) == len(set(commands))
    roll.now_s += 100
    roll.check_silence(roll.now_s)
    assert roll.join("third").member.state == "ready"
