"""Tells channels that move from oscillators that are noisy, by how the paths change.

A path is the channel from one of K sources through one of M relays to the destination, and a
sounding estimates all paths from pilots. Both causes change them from one sounding to the next:

- Phase noise gives a relay's paths a new random phase in each burst, and leaves their sizes alone.
  All sources share it, as far as they are sounded within one forward delay.
- Motion turns a path steadily, so that successive changes agree. It also changes sizes (fading),
  and treats each source's link on its own.

With phase noise of variance σ² and a steady turn s, the first differences of a path's phase have
the mean square s² + 2σ², and the second differences 6σ². Angles are in radians, and changes of size
in nepers, so that noise and fading add the same to both. In the code, "turn" and "growth" are the
first differences of phase and of size, and a "bend" is a second difference.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from testbed.analysis.frequency_drift import explaining_drift
from testbed.analysis.soundings import SoundedPaths
from testbed.runs.records import Real, Round

# A path's power must be this many times its error variance for its phase to mean something.
_LEAST_SNR = 6.0
# Paths whose noise is under this many rad² all get about the same weight.
_WEIGHT_FLOOR = 0.003
# Squares are cut at this many times their median, so that a rare step is neither cause.
_MOST_OVER_MEDIAN = 20.0
# Phase noise that walks at random passes for a steady turn with a third of its variance.
_WALK_SHARE = 1 / 3
# Changes of less than 2° or 0.3 dB are within what timing errors leave in a sounding.
_LEAST_CHANGE = math.radians(2) ** 2
# Over this, phases wrap between soundings, and a steady turn can no longer be followed.
_FAST_CHANGE = math.radians(30) ** 2
# The share of phase noise that differs between sources, where the soundings have no times.
_USUAL_UNSHARED = 0.25
_MOST_SAMPLES = 4000  # pairs of soundings, after which further rounds are ignored


@dataclass(frozen=True)
class PathDynamics:
    """How a run's paths change. Variances are for each of the M relays, in rad²."""

    motion: Real  # (M,): what motion adds between two soundings. All zero in a still room
    jitter: Real | None  # (M,): phase noise in one burst. None if motion hides it
    fading: bool  # the sizes change too
    interval_s: float | None  # between two soundings
    # (M,): the relays' rms frequency drifts, if those and not moving channels explain `motion`.
    drift_hz_per_s: Real | None = None

    @property
    def moving(self) -> bool:
        """Whether the paths change steadily, for either reason."""
        return bool(self.motion.any())


class DynamicsEstimator:
    """Gathers the changes between successive soundings, round by round."""

    def __init__(self, relays: Sequence[str], forward_delay_s: float) -> None:
        self._names, self._relays, self._delay_s = relays, len(relays), forward_delay_s
        # For each round, (3, M): the relays' rates of turn, their offsets, and the round's length.
        self._rounds: list[Real] = []
        # For each statistic, arrays (3, M, K) of squares, the noise in them, and their weights.
        self._samples: dict[str, list[Real]] = defaultdict(list)
        self._intervals_s: list[float] = []
        self._unshared: list[float] = []

    def add(self, record: Round, soundings: list[SoundedPaths]) -> None:
        """Take in one round, with its raw soundings."""
        if len(soundings) < 2 or len(self._samples["turn"]) >= _MOST_SAMPLES:
            return
        noises = [_phase_noise(sounding) for sounding in soundings]
        turns, growths, intervals_s = [], [], []
        for n, (before, after) in enumerate(pairwise(soundings)):
            noise = noises[n] + noises[n + 1]
            seen = np.isfinite(noise)
            change = np.log(np.where(seen, after.paths, 1) / np.where(seen, before.paths, 1))
            turns.append(self._add_phases("turn", change.imag, noise))
            growths.append(change.real)
            self._add("growth", change.real**2, noise)
            self._add_unshared(turns[-1], noise)
            if before.time_s is not None and after.time_s is not None:
                intervals_s.append(max(after.time_s - before.time_s, 1e-9))
        for n, (first_s, second_s) in enumerate(pairwise(intervals_s)):
            # Second differences over unequal intervals, scaled so that phase noise gives σ².
            ratio = second_s / first_s
            scale = 1 + (1 + ratio) ** 2 + ratio**2
            noise = noises[n + 2] + (1 + ratio) ** 2 * noises[n + 1] + ratio**2 * noises[n]
            self._add_phases("turn bend", turns[n + 1] - ratio * turns[n], noise, scale)
            bend = growths[n + 1] - ratio * growths[n]
            self._add("growth bend", bend**2 / scale, noise / scale)
        self._intervals_s += intervals_s
        if intervals_s:
            weight = 1 / (noises[0] + noises[-1] + _WEIGHT_FLOOR)
            total = np.where(weight.any(axis=1), weight.sum(axis=1), np.nan)
            rates = np.sum(np.sum(turns, axis=0) * weight, axis=1) / total / sum(intervals_s)
            found = (record.calibration.get(name) for name in self._names)
            offsets_hz = np.array([own.offset_hz if own else None for own in found], dtype=float)
            self._rounds.append(
                np.stack([rates, offsets_hz, np.full_like(rates, record.air_time_s)])
            )
        if (times_s := soundings[0].source_times_s) is not None:
            lags_s = [abs(a - b) for a, b in combinations(times_s[np.isfinite(times_s)], 2)]
            self._unshared += [min(lag_s / self._delay_s, 1.0) for lag_s in lags_s]

    def result(self) -> PathDynamics:
        """Split the changes so far into motion and phase noise."""
        turn, growth = self._variance("turn"), self._variance("growth")
        bend, growth_bend = self._variance("turn bend"), self._variance("growth bend")
        followed = bool(self._samples["turn bend"])
        steady = turn - 2 * bend if followed else np.zeros(self._relays)
        fading = self._fades(turn, growth, growth_bend if followed else None)
        scrambled = self._sources_differ(turn) and (not followed or turn.mean() > _FAST_CHANGE)
        # Noise and fading change size and phase alike, so the phase's excess is phase noise.
        jitter: Real | None = np.maximum(bend - growth_bend if followed else (turn - growth) / 2, 0)
        motion = np.zeros(self._relays)
        if fading or scrambled or self._turns_steadily(turn, steady):
            clear = followed and bend.sum() > 2 * growth_bend.sum() and bend.mean() < _FAST_CHANGE
            clear &= not scrambled or 4 * bend.sum() < turn.sum()
            if not clear and not (followed and bend.mean() < _LEAST_CHANGE):
                jitter = None
            motion = np.maximum(turn - (0 if jitter is None else 2 * jitter), 0) + growth * fading
        if (
            jitter is not None
            and not fading
            and max(motion.mean(), _FAST_CHANGE) < 2 * jitter.mean()
        ):
            # Phase noise this large wraps now and then, which passes for a steady turn.
            motion = np.zeros(self._relays)
        interval_s = float(np.median(self._intervals_s)) if self._intervals_s else None
        drift = None
        if motion.any() and not fading and self._rounds:
            rates, offsets_hz, durations_s = np.stack(self._rounds, axis=1)
            drift = explaining_drift(rates, offsets_hz, durations_s[:, 0], self._delay_s)
        return PathDynamics(motion, jitter, fading, interval_s, drift)

    def _turns_steadily(self, turn: Real, steady: Real) -> bool:
        """Whether successive turns agree by more than chance, over all relays or for one."""
        count, noise = len(self._samples["turn bend"]), self._noise("turn")
        trials = [(steady.mean(), turn.mean(), noise.mean(), count * (self._relays - 1.0))]
        trials += [(s, t, n, count / 1.2) for s, t, n in zip(steady, turn, noise, strict=True)]
        return any(
            part > max(_LEAST_CHANGE, (_WALK_SHARE + 0.05) * whole + 1.3 * (whole + n) / size**0.5)
            for part, whole, n, size in trials
            if size
        )

    def _fades(self, turn: Real, growth: Real, bend: Real | None) -> bool:
        """Whether some paths' sizes change about as much as their phases, and beyond the noise."""
        noise, count = self._noise("growth"), len(self._samples["growth"])
        clear = growth > np.maximum(_LEAST_CHANGE, noise * (1 + 8 / max(count, 1) ** 0.5))
        if bend is not None:
            # Successive changes must agree, since noise that the error bars missed is new in each
            # sounding. Fast fading is new each time too, so a large change also counts.
            clear &= (growth - 2 * bend > 1.3 * _WALK_SHARE * growth) | (growth > _FAST_CHANGE / 4)
        # A size that changes without its phase is a step of gain.
        return bool(np.any(clear & (growth > 0.15 * turn) & (turn > 0.2 * growth)))

    def _sources_differ(self, turn: Real) -> bool:
        """Whether the sources' paths through one relay differ by more than phase noise allows."""
        usual = float(np.mean(self._unshared)) if self._unshared else _USUAL_UNSHARED
        unshared, noise = self._variance("unshared").mean(), self._noise("unshared").mean()
        return bool(unshared > max((usual + 0.2) * turn.mean(), 2 * noise, 9 * _LEAST_CHANGE))

    def _add_phases(self, name: str, phases: Real, noise: Real, scale: float = 1.0) -> Real:
        """Record phases less each source's common phase, which is arbitrary, and return them."""
        weight = 1 / (noise + _WEIGHT_FLOOR * scale)
        phasors = np.exp(1j * phases)
        own: Real = np.angle(phasors * np.sum(weight * phasors, axis=0).conj())
        # Taking off a mean that includes a path takes this share of that path's variance with it.
        share = weight / np.maximum(weight.sum(axis=0), 1e-100)
        kept = 1 - 2 * share + np.sum(share**2, axis=0)
        shares = share**2 * np.where(weight > 0, noise, 0)
        left = (1 - 2 * share) * np.where(weight > 0, noise, 0) + shares.sum(axis=0)
        usable, kept = (weight > 0) & (kept > 0.1), np.maximum(kept, 0.1) * scale
        self._add(name, own**2 / kept, np.where(usable, left / kept, np.inf))
        return own

    def _add_unshared(self, turns: Real, noise: Real) -> None:
        """Record how the turns of two sources' paths through one relay differ."""
        if turns.shape[1] > 1:
            between = turns - np.roll(turns, 1, axis=1)
            self._add_phases("unshared", between, noise + np.roll(noise, 1, axis=1), 2.0)

    def _add(self, name: str, squares: Real, noise: Real) -> None:
        weight = 1 / (noise + _WEIGHT_FLOOR)
        self._samples[name].append(np.stack([squares, np.where(weight > 0, noise, 0), weight]))

    def _variance(self, name: str) -> Real:
        """Each relay's mean square, less its noise. (M,), with 0 for a relay never seen."""
        found = np.zeros(self._relays)
        for relay, (squares, noise, weight) in self._by_relay(name).items():
            most = _MOST_OVER_MEDIAN * np.maximum(np.median(squares), noise / 2)
            found[relay] = max(np.average(np.minimum(squares, most) - noise, weights=weight), 0.0)
        return found

    def _noise(self, name: str) -> Real:
        found = np.zeros(self._relays)
        for relay, (_, noise, weight) in self._by_relay(name).items():
            found[relay] = np.average(noise, weights=weight)
        return found

    def _by_relay(self, name: str) -> dict[int, Real]:
        """The squares, noise and weights (3, n) of each relay that has any."""
        if not self._samples[name]:
            return {}
        each = np.concatenate(self._samples[name], axis=2).swapaxes(0, 1)
        return {relay: own[:, own[2] > 0] for relay, own in enumerate(each) if own[2].any()}


def _phase_noise(sounding: SoundedPaths) -> Real:
    """What noise adds to the variance of each path's phase. Infinite for a path too weak."""
    power = np.abs(sounding.paths) ** 2
    clear = power > _LEAST_SNR * sounding.variance
    return np.where(clear, sounding.variance / np.where(clear, 2 * power, 1), np.inf)
