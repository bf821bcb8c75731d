"""Radios without timestamps as the destination."""

import numpy as np
import pytest

from nodes.conformance import check_radio
from nodes.radio import RadioFault
from nodes.soapy.clocks import SampleCount
from tests.nodes.soapy.bursts import chips, job

UNTIMED = [
    *((driver, "") for driver in ("rtlsdr", "hackrf", "pluto", "other-untimed")),
    ("other", "fault=ignored-times"),
]


def arrival(relay, destination, sent):
    """Where a burst lies in a window that both radios' clocks place 1000 samples before it."""
    start, window = relay.now() + 11_000, destination.now() + 10_000
    with job(relay):
        relay.transmit(start, sent)
    with job(destination):
        got = destination.receive(window, len(sent) + 2000)
    lag = int(np.argmax(np.abs(np.correlate(got, sent))))
    np.testing.assert_allclose(got[lag : lag + len(sent)], sent, atol=0.02)
    return lag, got


@pytest.mark.usefixtures("module")
@pytest.mark.parametrize(("driver", "extra"), UNTIMED)
def test_a_burst_is_where_the_counted_clock_says(bench, driver, extra):
    relay, destination = bench.open("uhd", "relay"), bench.open(driver, "destination", extra)
    assert not destination.info.timed
    assert [arrival(relay, destination, chips(500, seed))[0] for seed in range(3)] == [1000] * 3


@pytest.mark.usefixtures("module")
@pytest.mark.parametrize(("driver", "extra"), UNTIMED)
def test_it_conforms(tcxo_bench, driver, extra):
    results = check_radio(lambda: tcxo_bench.open(driver, "destination", extra), transmit=False)
    assert [result for result in results if not result.passed] == []
    assert "without timestamps" in results[0].detail


@pytest.mark.usefixtures("module")
def test_the_imitated_rtl_sdr_has_8_bits_and_can_lose_samples_in_silence(bench):
    relay = bench.open("uhd", "relay")
    destination = bench.open("rtlsdr", "destination", "fault=silent-loss,lose=75")
    lag, got = arrival(relay, destination, chips(500))
    assert lag == 1000 - 75
    codes = 128 * got.view(np.float32) + 127.4
    np.testing.assert_allclose(codes, np.round(codes), atol=1e-4)


@pytest.mark.usefixtures("module")
def test_a_reported_loss_fails_the_window_and_says_that_the_clock_slipped(bench):
    relay = bench.open("uhd", "relay")
    destination = bench.open("hackrf", "destination", "fault=overflow,at=2")
    arrival(relay, destination, chips(500))
    with pytest.raises(RadioFault, match="clock has slipped") as caught:
        arrival(relay, destination, chips(500))
    assert caught.value.kind == "overflow"
    assert arrival(relay, destination, chips(500))[0] == 1000


def feed(count, first, last, buffer, lost=0):
    """Blocks of 4096 at 1 MS/s. Each buffer comes 0.2 ms after it is full, or most often later."""
    random = np.random.default_rng(1)
    for end in range(first + buffer, last + 1, buffer):
        arrived_s = 50 + end / 1e6 + 0.0002 + (end // buffer % 3 > 0) * random.exponential(0.001)
        for block_end in range(end - buffer + 4096, end + 1, 4096):
            count.note(block_end - 4096 - lost, 4096, arrived_s)


@pytest.mark.parametrize("buffer", [4096, 131_072])
def test_the_counted_clock_lags_only_by_the_least_delay_however_long_the_buffers(buffer):
    count = SampleCount(1e6)
    feed(count, 0, 1 << 19, buffer)
    assert count.learn_delivery_s() == pytest.approx(buffer / 1e6, abs=0.004)
    feed(count, 1 << 19, 1 << 21, buffer)
    assert count.tick_at(50 + 2.2) == 2_200_000 - 200


def test_the_counted_clock_follows_the_count_after_a_silent_loss():
    count = SampleCount(1e6)
    feed(count, 0, 1 << 19, 4096)
    feed(count, 1 << 19, 1 << 20, 4096, lost=16_384)
    assert count.tick_at(50 + 1.1) == 1_100_000 - 200 - 16_384
