import pytest

from testbed.control.margins import Margin, Margins
from testbed.scenario.schema import LoopTable


def test_a_margin_follows_slow_hosts_up_and_quick_ones_back_to_its_floor():
    margin = Margin(0.010, 0.25)
    for _ in range(5):
        margin.met(0.040)
    assert 0.040 < margin.seconds < 0.050
    for _ in range(30):
        margin.met(0.001)
    assert margin.seconds == 0.010


def test_one_stall_does_not_age_every_later_job():
    margin = Margin(0.010, 0.25)
    margin.met(0.2)
    assert margin.seconds == 0.010


def test_late_jobs_widen_a_margin_until_it_is_exhausted():
    margin, seen = Margin(0.010, 0.25), []
    for _ in range(20):
        seen.append(margin.seconds)
        margin.missed(margin.seconds)
    assert seen == sorted(seen) and seen[1] > seen[0]
    assert margin.seconds == 0.25 and margin.is_exhausted


@pytest.mark.parametrize(("late", "short"), [([True] * 5, True), ([False] + [True] * 8, False)])
def test_frames_are_shortened_only_for_relays_that_are_always_late(late, short):
    margins = Margins(LoopTable())
    for each in late:
        margins.forwarded_pilots(each)
    assert margins.short_frames == short


def test_a_labs_long_lead_does_not_age_the_gains():
    lab, loopback = Margins(LoopTable(lead_s=0.05)), Margins(LoopTable())
    assert lab.lead.seconds == 0.05 and lab.for_gains_s == loopback.for_gains_s == 0.01


def test_the_margin_for_gains_does_not_chase_delays_that_grow_with_it():
    margins = Margins(LoopTable())
    floor_s = margins.gains.seconds
    for _ in range(200):
        margins.gains.met(margins.gains.seconds - 0.0015)
    assert margins.gains.seconds == floor_s
