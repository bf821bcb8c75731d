import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes.limits import Limits
from nodes.radio import RadioFault, RadioSettings

LIMITS = Limits((902e6, 928e6), 10.0, 0.5)


def settings(**changes):
    usual = {"role": "relay", "carrier_hz": 915e6, "sample_rate_hz": 1e6, "tx_gain_db": 10.0}
    return RadioSettings(**usual | changes)


@pytest.mark.parametrize(
    ("allowed", "refused"),
    [
        ({"carrier_hz": 902.5e6}, {"carrier_hz": 902.49e6}),
        ({"carrier_hz": 927.5e6}, {"carrier_hz": 927.51e6}),
        ({"sample_rate_hz": 26e6}, {"sample_rate_hz": 26.1e6}),
        ({"tx_gain_db": 10.0}, {"tx_gain_db": 10.1}),
        ({}, {"tx_gain_db": math.nan}),
        ({}, {"carrier_hz": math.nan}),
    ],
)
def test_the_whole_signal_must_lie_in_the_band_and_under_the_gain(allowed, refused):
    LIMITS.check(settings(**allowed))
    with pytest.raises(RadioFault) as caught:
        LIMITS.check(settings(**refused))
    assert caught.value.kind == "refused"


@pytest.mark.parametrize("role", ["source", "relay"])
def test_an_agent_without_limits_only_receives(role):
    Limits().check(settings(role="destination"))
    with pytest.raises(RadioFault, match="--band-hz"):
        Limits().check(settings(role=role))


@given(st.lists(st.complex_numbers(max_magnitude=1e30, width=64), min_size=1, max_size=50))
def test_no_sample_leaves_above_the_highest_amplitude_and_small_ones_are_untouched(values):
    samples = np.array(values, np.complex64)
    confined, share = LIMITS.confine(samples)
    assert np.abs(confined).max() <= 0.5
    small = np.abs(samples) < 0.49
    assert np.array_equal(confined[small], samples[small])
    assert np.mean(np.abs(samples) > 0.5) <= share <= np.mean(~small)


@pytest.mark.parametrize("bad", [math.nan, math.inf, complex(0, math.nan)])
def test_a_burst_that_is_not_finite_is_refused(bad):
    with pytest.raises(RadioFault, match="not finite"):
        LIMITS.confine(np.array([0.1, bad, 0.1], np.complex64))
