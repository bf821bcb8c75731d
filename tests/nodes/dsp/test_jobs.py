import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from nodes import messages as m
from nodes.dsp.jobs import analyse_capture, fits_window
from nodes.dsp.waveform import reference_of
from tests.room import gaussian

FREQUENCIES = st.floats(-0.5, 0.5)
SOURCES = st.builds(
    m.Expected,
    pattern=st.sampled_from(["a", "b"]),
    symbols=st.sampled_from([8, 33, 128, 129, 300]),
    delay=st.floats(-1e6, 1e6) | st.just(0.0),
    frequency=FREQUENCIES | st.just(0.0),
    stretch=st.floats(-1e-3, 1e-3),
    modulation=st.sampled_from(["bpsk", "qpsk", "64qam"]),
    waveform=st.sampled_from([b"", b"", bytes(80), np.arange(9, dtype=np.complex64).tobytes()]),
)
BLOCKS = st.lists(
    st.builds(m.Block, SOURCES, st.lists(st.integers(0, 40), min_size=1, max_size=3).map(tuple)),
    max_size=2,
).map(tuple)
CARRIERS = st.lists(FREQUENCIES | st.just(0.0), max_size=20).map(tuple)


@st.composite
def listening_orders(draw):
    """Orders at the edges of what a message may hold, and a source that the capture may show."""
    sources = tuple(draw(st.lists(SOURCES, min_size=1, max_size=8)))
    count = 2 * sources[0].symbols + draw(st.sampled_from([0, 1, 41, 1501]))
    sought = m.Sought("a", sources[0].symbols, 0, count, draw(FREQUENCIES), draw(st.floats(0, 0.5)))
    orders = (
        m.Measure(0, count, sources, True, False, draw(CARRIERS), draw(BLOCKS)),
        m.Sound(0, count, (0, 0), draw(BLOCKS), draw(CARRIERS)),
        m.Survey(0, count, None, draw(st.sampled_from([16, count])), (sought,)),
    )
    return draw(st.sampled_from(orders)), sources[0]


@pytest.mark.filterwarnings("error")
@settings(max_examples=200)
@given(
    listening_orders(), st.sampled_from([0, 0.1]), st.sampled_from([0, 1e-6, 0.1]), st.booleans()
)
def test_any_order_and_any_capture_give_an_answer_that_can_be_sent(drawn, signal, noise, gap):
    order, source = drawn
    assume(fits_window(order))
    capture = signal * np.resize(reference_of(source).samples, order.count)
    capture = (capture + noise * gaussian(np.random.default_rng(0), order.count)).astype("c8")
    capture[: gap * order.count // 2] = 0
    reply = m.Reply("session", 0, analyse_capture(capture, order, 0))
    assert m.from_agent(m.encode(reply)) == reply
