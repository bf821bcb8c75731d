import math
import pickle
import re
from contextlib import suppress
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes import messages as m
from tests.messages import valid

PREFIX = m.VERSION.to_bytes(2, "big")
FROM_AGENT, FROM_CONTROLLER = m.Beat | m.Reply, m.Lease | m.Command | m.Refusal
MESSAGES = st.one_of(
    st.tuples(valid(FROM_AGENT), st.just(m.from_agent)),
    st.tuples(valid(FROM_CONTROLLER), st.just(m.from_controller)),
)
TYPES = [
    kind
    for name, kind in vars(m).items()
    if isinstance(kind, type) and issubclass(kind, msgspec.Struct) and not name.startswith("_")
]
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


def places(tree):
    """Each (container, key) of a decoded message."""
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


def tree_of(message):
    return msgspec.msgpack.decode(m.encode(message)[2:])


def refused_or_sound(read, frame):
    with suppress(m.Malformed):
        numbers = [tree[key] for tree, key in places(tree_of(read(frame)))]
        assert all(math.isfinite(number) for number in numbers if isinstance(number, float))


@given(MESSAGES)
def test_a_message_survives_the_wire_and_only_its_own_reader_takes_it(case):
    message, read = case
    assert read(m.encode(message)) == message
    with pytest.raises(m.Malformed):
        (m.from_controller if read is m.from_agent else m.from_agent)(m.encode(message))


@given(MESSAGES)
def test_no_number_of_any_message_may_be_nan_or_infinite(case):
    message, read = case
    whole = tree_of(message)
    for tree, key in list(places(whole)):
        good = tree[key]
        for tree[key] in (math.nan, math.inf, -math.inf):
            with pytest.raises(m.Malformed):
                read(PREFIX + msgspec.msgpack.encode(whole))
        tree[key] = good


@given(MESSAGES, st.data())
def test_a_message_with_any_value_in_any_place_is_refused_or_sound(case, data):
    message, read = case
    whole = tree_of(message)
    tree, key = data.draw(st.sampled_from(list(places(whole))))
    tree[key] = data.draw(ANYTHING)
    refused_or_sound(read, PREFIX + msgspec.msgpack.encode(whole))


@given(MESSAGES, st.integers(0, 10_000), st.binary(min_size=1, max_size=5))
def test_damaged_and_cut_frames_are_refused_or_sound(case, position, noise):
    message, read = case
    frame = m.encode(message)
    position %= len(frame)
    refused_or_sound(read, frame[:position] + noise + frame[position + len(noise) :])
    with pytest.raises(m.Malformed):
        read(frame[:position])


@pytest.mark.parametrize(
    "frame",
    [
        pytest.param(PREFIX + b"\x81\xa1x" + b"\x91" * 1_000_000, id="deep"),
        pytest.param(PREFIX + b"\xdf\xff\xff\xff\xff", id="huge-map"),
        pytest.param(PREFIX + b"\x81\xa4type\xdb\xff\xff\xff\xff", id="huge-text"),
        pytest.param(PREFIX + b"\x81\xa4type\xa2\xff\xfe", id="not-utf-8"),
        pytest.param(pickle.dumps(m.Done()), id="pickle"),
        pytest.param(m.encode(m.Beat("n" * 201, "", 0, "")), id="long-name"),
    ],
)
def test_hostile_frames_are_refused(frame):
    for read in (m.from_agent, m.from_controller):
        with pytest.raises(m.Malformed):
            read(frame)


def test_a_well_formed_message_is_refused_for_its_size_alone():
    def frame(size):
        return m.encode(m.Reply("s", 1, m.Measured(0, (), 0, (), 0, 0, (), bytes(size))))

    assert m.from_agent(frame(m.MAX_BYTES - 1000)).serial == 1
    with pytest.raises(m.Malformed, match="bytes"):
        m.from_agent(frame(m.MAX_BYTES))


def test_another_version_is_told_from_noise_without_reading_its_body():
    with pytest.raises(m.OtherVersion) as caught:
        m.from_agent(b"\x00\x07anything")
    assert caught.value.version == 7
    with pytest.raises(m.Malformed) as caught:
        m.from_agent(b"GET / HTTP/1.1")
    assert not isinstance(caught.value, m.OtherVersion)


@pytest.mark.parametrize("kind", TYPES, ids=lambda kind: kind.__name__)
def test_the_reference_lists_each_type_with_all_its_fields(kind):
    page = (Path(__file__).parents[2] / "docs/protocol.md").read_text()
    name = kind.__struct_config__.tag or kind.__name__
    row = re.search(rf"^\| `{name}` \|([^|]*)\|", page, re.MULTILINE)
    assert row, f"docs/protocol.md has no row for {name}"
    assert tuple(re.findall(r"`(\w+)`", row[1])) == kind.__struct_fields__
