"""The radios on an air that never waits. Every lead is long, so that a slow host passes too."""

import threading
import time

import numpy as np
import pytest

from nodes.radio import RadioFault
from tests.nodes.soapy.bursts import assert_arrived, chips, job

pytestmark = pytest.mark.usefixtures("module")

LEAD = 400_000


@pytest.mark.parametrize("driver", ["uhd", "bladerf", "lime", "limesuiteng"])
def test_bursts_are_sample_exact_and_a_job_ends_only_when_they_have_left(wall_bench, driver):
    source, relay = wall_bench.open(driver, "source"), wall_bench.open(driver, "relay")
    began_s, start = time.monotonic(), source.now() + LEAD
    with job(source):
        source.transmit(start, chips(9000))
        source.transmit(start + 100_000, chips(4000))
        with job(relay):
            assert_arrived(relay.receive(start, 9000), chips(9000))
    assert source.now() >= start + 104_000
    # The clock's first reading may have lagged, so the time is held to a looser bound.
    assert time.monotonic() - began_s > 0.45


@pytest.mark.parametrize(("driver", "sent"), [("x300", 0), ("lime", 0), ("bladerf", 1)])
def test_a_host_that_stalls_inside_the_driver_is_late_and_only_a_bladerf_still_sends(
    wall_bench, driver, sent
):
    relay = wall_bench.open(driver, "relay", "fault=late-transmit")
    before, start = wall_bench.status("relay").bursts, relay.now() + 100_000
    with pytest.raises(RadioFault) as caught, job(relay):
        relay.transmit(start, chips(9000))
    assert (caught.value.kind, wall_bench.status("relay").bursts) == ("late", before + sent)


@pytest.mark.parametrize(("driver", "buffer_s"), [("rtlsdr", 0.004), ("hackrf", 0.131)])
def test_a_counted_clock_holds_to_the_sample_across_idle_time(wall_bench, driver, buffer_s):
    relay, destination = wall_bench.open("uhd", "relay"), wall_bench.open(driver, "destination")
    assert destination.info.delivery_s >= buffer_s
    offset, sent, found = destination.now() - relay.now(), chips(500), []
    for _ in range(2):
        start = relay.now() + LEAD + 200_000
        with job(relay), job(destination):
            relay.transmit(start, sent)
            got = destination.receive(start + offset - 200_000, 400_000)
        found.append(int(np.argmax(np.abs(got) > 0.2)))
        np.testing.assert_allclose(got[found[-1] :][:500], sent, atol=0.02)
    assert found[0] == found[1]
    destination.close()
    assert "receiver" not in [thread.name for thread in threading.enumerate()]


def test_limesuitengs_reader_stops_before_either_stream_is_freed(wall_bench, capfd):
    for _ in range(3):
        wall_bench.open("limesuiteng", "relay").close()
    assert "freed under its reader" not in capfd.readouterr().err


def test_an_unplugged_rtl_sdr_is_gone(wall_bench):
    radio = wall_bench.open("rtlsdr", "destination", "fault=unplug,for_s=0")
    start = radio.now() + LEAD
    with pytest.raises(RadioFault) as caught, job(radio):
        radio.receive(start, 1000)
    assert caught.value.kind == "gone"
