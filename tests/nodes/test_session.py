from hypothesis import given, settings
from hypothesis import strategies as st

from nodes import messages as m
from nodes.session import Session

LEASE_S = 5.0
TOKENS = st.sampled_from(["a", "b", "c", ""])
# Whole seconds, so that the edges of a lease and of an expiry are hit exactly.
EVENTS = st.one_of(
    st.tuples(st.just("wait"), st.integers(1, 6)),
    st.tuples(st.just("lease"), TOKENS, st.sampled_from(["boot", "old"]), st.integers(-2, 6)),
    st.tuples(st.just("lease"), TOKENS, st.just("boot"), st.just(0)),
    st.tuples(st.just("command"), TOKENS, st.integers(0, 3), st.integers(-2, 2)),
    st.tuples(st.just("release")),
)


def command(token, serial, expires_s, order=None):
    return m.Command(token, serial, expires_s, 0, order or m.ReadClock())


def leased(now_s=100.0):
    session = Session("boot", LEASE_S)
    session.renew(m.Lease("a", "boot", now_s), now_s)
    return session


@settings(max_examples=400)
@given(st.lists(EVENTS, min_size=20, max_size=40))
def test_whatever_arrives_no_old_repeated_or_expired_command_is_obeyed(events):
    session, now_s = Session("boot", LEASE_S), 100.0
    granted, obeyed, history = [], {}, [""]
    for kind, *values in events:
        if kind == "wait":
            now_s += values[0]
            session.expire(now_s)
        elif kind == "release":
            session.end()
        elif kind == "lease":
            token, boot, age_s = values
            before = session.token
            ended = session.renew(m.Lease(token, boot, now_s - age_s), now_s)
            assert ended == (before not in ("", session.token))
            if boot == "boot" and age_s >= 0:
                granted.append((token, now_s - age_s))
        else:
            token, serial, life_s = values
            if session.judge(command(token, serial, now_s + life_s), now_s) == "obey":
                assert life_s >= 0 and token and token == history[-1]
                assert any(t == token and now_s < beat_s + LEASE_S for t, beat_s in granted)
                assert serial > obeyed.get(token, -1)
                obeyed[token] = serial
        if session.token != history[-1]:
            assert not session.token or session.token not in history, "an ended session came back"
            history.append(session.token)


def test_each_command_gets_its_verdict():
    session = leased()
    cases = [
        ("a", 1, 104),
        ("a", 1, 104),
        ("b", 2, 104),
        ("a", 2, 100),
        ("a", 2, 104),
        ("a", 3, 104),
    ]
    verdicts = [session.judge(command(*case), 101) for case in cases]
    assert verdicts == ["obey", "repeated", "foreign", "expired", "repeated", "obey"]


def test_a_lease_runs_from_the_beat_and_not_from_its_arrival():
    session = leased()
    session.renew(m.Lease("a", "boot", 101), 104.5)
    assert session.holds("a", 105.9) and not session.holds("a", 106)


def test_a_lease_that_comes_after_the_lapse_does_not_revive_the_session():
    session = leased()
    assert session.renew(m.Lease("a", "boot", 106), 106)
    assert not session.holds("a", 106)


def test_a_release_is_obeyed_even_when_it_has_expired():
    assert leased().judge(command("a", 1, 0, m.Release()), 101) == "obey"
