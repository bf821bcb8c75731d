"""The tracker on synthetic soundings, against the paths that made them."""

import numpy as np
import pytest

from testbed.control.tracking import Tracker
from testbed.runs.records import Sounding

TIMES_S = np.array([0, 0.04, 0.08, 0.142, 0.204, 0.266])
AGE_S = 0.028
SHAPE, POWERS = (5, 3), np.ones(3)


def gaussian(random, *shape):
    return random.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def sounding(random, paths, time_s, variance):
    """Each source has a phase of its own in each sounding."""
    seen = (paths + np.sqrt(variance) * gaussian(random, *SHAPE)) * np.exp(7j * random.random(3))
    ones = np.ones(SHAPE)
    return Sounding(time_s=time_s * ones, paths=seen, variance=variance * ones, heard=10 * ones)


def tracked(random, paths_at, variance):
    tracker = Tracker(np.full(SHAPE, 10.0), 512)
    for time_s in TIMES_S:
        tracker.add(sounding(random, paths_at(time_s), time_s, variance))
    return tracker


def squared_error(estimate, truth):
    """The mean over the paths, once each source's arbitrary phase is taken out."""
    paths = estimate.g[:, None] * estimate.F
    paths = paths * np.exp(-1j * np.angle(np.sum(paths * truth.conj(), axis=0)))
    return np.mean(np.abs(paths - truth) ** 2)


def room(random, kind, hz):
    """Paths as a function of time: with one shift each, or as products of two fading links."""
    if kind == "shift":
        size, shifts = gaussian(random, *SHAPE), 2 * hz * random.uniform(-1, 1, SHAPE)
        return lambda t: size * np.exp(2j * np.pi * shifts * t)
    rays, shifts = gaussian(random, 5, 4, 16) / 4, hz * np.cos(7 * random.random((5, 4, 16)))

    def paths_at(t):
        links = np.sum(rays * np.exp(2j * np.pi * shifts * t), axis=2)
        return links[:, :3] * links[:, 3:]

    return paths_at


def errors(kind, hz, variance):
    """Mean squared errors over 40 rooms: predicted, claimed, and of the last sounding alone."""
    found = []
    for seed in range(40):
        random = np.random.default_rng(seed)
        paths_at = room(random, kind, hz)
        tracker, then_s = tracked(random, paths_at, variance), TIMES_S[-1] + AGE_S
        estimate, truth = tracker.predicted(then_s, POWERS), paths_at(then_s)
        last = squared_error(tracker.latest(POWERS), truth)
        found.append((squared_error(estimate, truth), estimate.path_variance.mean(), last))
    return np.mean(found, axis=0)


def test_a_still_room_is_averaged():
    predicted, claimed, _ = errors("shift", 0, 0.01)
    # The mean of n soundings. Fitting the common phase takes one of a source's ten real numbers.
    due = 0.01 / len(TIMES_S)
    assert predicted == pytest.approx(0.9 * due, rel=0.2)
    assert claimed == pytest.approx(due, rel=0.3)


@pytest.mark.parametrize(("kind", "hz"), [("shift", 1), ("shift", 3), ("fading", 1)])
def test_moving_paths_are_predicted_with_an_honest_variance(kind, hz):
    predicted, claimed, last = errors(kind, hz, 1e-3)
    assert predicted < last / 4
    assert 1 / 3 < claimed / predicted < 3


@pytest.mark.parametrize(("kind", "hz"), [("shift", 0), ("fading", 1), ("fading", 3)])
def test_the_doppler_shift_is_read_from_the_soundings(kind, hz):
    randoms = map(np.random.default_rng, range(20))
    found = [tracked(each, room(each, kind, hz), 1e-3).summary().doppler_hz for each in randoms]
    assert np.median(found) == pytest.approx(hz, rel=0.35, abs=0.03)


@pytest.mark.parametrize("lasts", [False, True])
def test_a_jump_is_doubted_once_and_believed_if_it_lasts(lasts):
    random = np.random.default_rng(1)
    before = np.exp(7j * random.random(SHAPE))
    after = before * np.array([1, 1, -1, 1, 1])[:, None]
    tracker = tracked(random, lambda _: before, 1e-3)
    assert tracker.add(sounding(random, after, 0.33, 1e-3)) == 2
    truth = after if lasts else before
    assert tracker.add(sounding(random, truth, 0.39, 1e-3)) is None
    assert squared_error(tracker.predicted(0.42, POWERS), truth) < 2e-3


def test_fast_steady_shifts_are_predicted_as_well_as_slow_ones():
    """A linear turn has two unknowns however fast it is, so only the noise should be left."""
    assert errors("shift", 3, 1e-3)[0] < 1e-3


def test_earlier_rounds_keep_phase_noise_from_passing_for_motion_but_not_motion_from_showing():
    def play(random, paths_at, jitter_deg, earlier):
        """A round: three soundings, the data, and one more. Each relay has phase noise in each."""
        tracker, then_s = Tracker(np.full(SHAPE, 10.0), 512, earlier), TIMES_S[2] + AGE_S
        for time_s in TIMES_S[:4]:
            if time_s > then_s:
                estimates = tracker.predicted(then_s, POWERS), tracker.latest(POWERS)
            turn = np.exp(1j * np.radians(jitter_deg) * random.normal(size=(5, 1)))
            tracker.add(sounding(random, paths_at(time_s) * turn, time_s, 1e-4))
        return [squared_error(each, paths_at(then_s)) for each in estimates], tracker.summary()

    random, belief, still = np.random.default_rng(1), None, []
    for _ in range(40):
        error, belief = play(random, room(random, "shift", 0), 6, belief)
        still.append(error)
    predicted, last = np.mean(still[5:], axis=0)
    # The mean of three soundings has a third of one's error.
    assert predicted / last == pytest.approx(1 / 3, abs=0.12)
    moving = [play(random, room(random, "shift", 1), 0, belief)[0] for _ in range(10)]
    predicted, last = np.mean(moving, axis=0)
    assert predicted < last / 4


@pytest.mark.parametrize("hz", [0, 0.5])
@pytest.mark.parametrize("faulty", [0, 1])
def test_a_fault_in_one_of_the_first_soundings_is_outvoted(faulty, hz):
    random = np.random.default_rng(1)
    paths_at, tracker = room(random, "shift", hz), Tracker(np.full(SHAPE, 10.0), 512)
    for number, time_s in enumerate(TIMES_S[:3]):
        fault = np.array([1, 1, -1 if number == faulty else 1, 1, 1])[:, None]
        assert tracker.add(sounding(random, paths_at(time_s) * fault, time_s, 1e-4)) is None
    then_s = TIMES_S[2] + AGE_S
    assert len(tracker) == 2
    assert squared_error(tracker.predicted(then_s, POWERS), paths_at(then_s)) < 0.01


def test_two_unlike_faults_in_a_row_are_both_doubted():
    random = np.random.default_rng(1)
    paths = np.exp(7j * random.random(SHAPE))
    tracker = tracked(random, lambda _: paths, 1e-3)
    for time_s, fault in ((0.33, [1, 1, -1, 1, 1]), (0.39, [1, -1, 1, 1, 1])):
        assert tracker.add(sounding(random, paths * np.c_[fault], time_s, 1e-3)) is not None


def test_paths_that_no_history_predicts_are_doubted_only_until_the_second_restart():
    random = np.random.default_rng(1)
    tracker = tracked(random, lambda _: np.ones(SHAPE, complex), 1e-3)
    believed = Tracker(np.full(SHAPE, 10.0), 512, tracker.summary())
    doubts = [
        believed.add(sounding(random, np.exp(7j * random.random(SHAPE)), 0.06 * number, 1e-3))
        for number in range(16)
    ]
    assert 1 <= sum(relay is not None for relay in doubts) <= 4
    assert believed.summary().doppler_hz > 1
