"""Follows the paths through a round's soundings, and predicts the channels for a data burst.

There are M relays and K sources. Source k has power P_k and the channel f_mk to relay m, whose
channel to the destination is g_m. F is the (M, K) array of the f_mk. A sounding measures each path
h_mk = g_m f_mk √P_k, and the power |f_mk|² P_k that the relay `heard`, over its noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from testbed.beamforming.model import Complex, Real
from testbed.control.extrapolation import FilterBank, Forecast
from testbed.runs.records import Estimate, Sounding, Tracking

# So many of the latest soundings are used.
_MEMORY = 8
# A relay's paths contradict their prediction when their error is this many times what was expected,
# and this share of their power.
_SURPRISE = 16.0
_GROSS = 0.08
# Two soundings roughly agree within this many times that limit, which leaves room for slow motion.
_AGREEING = 3.0
# A relay's received power counts as changed beyond this many standard errors.
_SIGNIFICANT = 3.0
# What the noise floor's error and colour can add to a received power, in units of the noise.
_FLOOR_ERROR = 0.15


@dataclass(frozen=True)
class _Aligned:
    """A sounding whose paths are turned, source by source, to match those that were expected."""

    sounding: Sounding
    paths: Complex

    @property
    def time_s(self) -> float:
        return float(self.sounding.time_s.mean())


class Tracker:
    """Holds the soundings made under one calibration.

    `calibrated` (M, K) is |f_mk|² P_k by that calibration, and `pilot_samples` is how many samples
    a relay hears of each source in a sounding. `earlier` is the summary of the last tracker in the
    same room, if there was one.
    """

    def __init__(
        self, calibrated: Real, pilot_samples: int, earlier: Tracking | None = None
    ) -> None:
        self._earlier = earlier
        self._calibrated, self._pilot_samples = calibrated, pilot_samples
        self._history: list[_Aligned] = []
        self._bank: FilterBank | None = None
        self._doubted: Sounding | None = None
        self._restarted = False  # the history began again, and no prediction has held since

    def __len__(self) -> int:
        return len(self._history)

    def prepare(self) -> None:
        """Fit the filters that will check the next sounding, so that its gains need not wait."""
        if len(self._history) >= 2:
            self._fitted()

    def add(self, sounding: Sounding) -> int | None:
        """Take a sounding and return None, or return the row of a relay that contradicts the past.

        One such sounding is set aside as a likely fault. If the next contradicts the history too,
        the paths have jumped, and the history starts again. None is then returned only if those
        two soundings agree with each other.
        If the new history fails in the same way, the paths move faster than the filters believe.
        The filters then get both soundings, so that they learn it.
        """
        if len(self._history) == 2:
            self._drop_odd_one(sounding)
        doubted, self._doubted = self._doubted, None
        if len(self._history) < 2:
            self._append(sounding, self._history[-1].paths if self._history else sounding.paths)
            return None
        due, variance, forecast = self._forecast(sounding.time_s)
        relay = _contradicting(sounding, due, variance, forecast.jitter_rad)
        if relay is None:
            # Matched to the prediction, a path with a steady shift goes on turning steadily.
            self._append(sounding, due)
            self._restarted = False
        elif doubted is None:
            self._doubted = sounding
        elif self._restarted:
            for each in (doubted, sounding):
                self._append(each, self._history[-1].paths)
            return None
        else:
            self._restarted = True
            variance = variance + _known_variance(doubted)
            relay = _contradicting(sounding, doubted.paths, variance, forecast.jitter_rad)
            self._history = [_Aligned(doubted, doubted.paths)] if relay is None else []
            self._append(sounding, doubted.paths)
        return relay

    def _append(self, sounding: Sounding, expected: Complex) -> None:
        aligned = _Aligned(sounding, _turned(sounding.paths, expected))
        self._history, self._bank = [*self._history[1 - _MEMORY :], aligned], None

    def _drop_odd_one(self, third: Sounding) -> None:
        """Drop one of the first two soundings, if the other and the third agree against it.

        Those two had no prediction to be checked against. Motion is no reason to drop one, so the
        test allows for a squared error that grows with the square of the time.
        """
        jitter_rad = math.radians(self._earlier.jitter_deg if self._earlier else 0.0)
        spans_s = [float(third.time_s.mean()) - each.time_s for each in self._history]
        errors = [
            _errors(third, each.paths, _known_variance(each.sounding), jitter_rad)
            for each in self._history
        ]
        for odd, good in ((0, 1), (1, 0)):
            times = _SURPRISE * max(1.0, (spans_s[odd] / spans_s[good] / 2) ** 2)
            agree = errors[good].max() < _AGREEING
            if agree and np.any(errors[odd] > np.maximum(1, times * errors[good])):
                self._history, self._bank = [self._history[good]], None
                return

    def forget_newest(self) -> None:
        self._history, self._bank = self._history[:-1], None

    def predicted(self, time_s: float, powers: Real) -> Estimate:
        """Return the channels as they should be at `time_s`, for sources of these `powers` (K,)."""
        newest = self._history[-1].sounding
        if len(self._history) == 1:
            return self.latest(powers)
        paths, variance, _ = self._forecast(np.full(newest.paths.shape, time_s))
        return split_hops(paths, variance, self._heard(time_s), powers)

    def latest(self, powers: Real) -> Estimate:
        """Return the channels as the newest sounding alone shows them."""
        newest = self._history[-1]
        return self.estimate_of(newest.sounding, powers, self._heard(newest.time_s))

    def estimate_of(self, sounding: Sounding, powers: Real, heard: Real | None = None) -> Estimate:
        if heard is None:
            heard = self._steady_heard(sounding)
        return split_hops(sounding.paths, _known_variance(sounding), heard, powers)

    def summary(self) -> Tracking | None:
        """Return how the paths have been changing. With too few soundings, that is as before."""
        if len(self._history) < 3:
            return self._earlier
        forecast = self._forecast(self._history[-1].sounding.time_s)[2]
        # A path's rms shift is that of its two links together: the largest shift of either one.
        doppler_hz = float(np.sqrt(np.mean(forecast.doppler_hz**2)))
        jitter_deg, belief = math.degrees(forecast.jitter_rad), self._fitted().belief
        return Tracking(doppler_hz=doppler_hz, jitter_deg=jitter_deg, belief=belief)

    def _fitted(self) -> FilterBank:
        """The filters, fitted to the history of the paths that the newest sounding knows."""
        if self._bank is None:
            newest = self._history[-1]
            known = np.isfinite(newest.sounding.variance)
            noise = np.mean([each.sounding.variance[known] for each in self._history], axis=0)
            samples = np.array([each.paths[known] for each in self._history]).T
            ages_s = np.array([each.time_s for each in self._history]) - newest.time_s
            belief = self._earlier.belief if self._earlier else ()
            self._bank = FilterBank(ages_s, samples, np.minimum(noise, 1e30), belief)
        return self._bank

    def _forecast(self, times_s: Real) -> tuple[Complex, Real, Forecast]:
        """The paths (M, K) at these times (M, K), and their error variances."""
        newest = self._history[-1]
        known = np.isfinite(newest.sounding.variance)
        forecast = self._fitted().at((times_s - newest.sounding.time_s)[known])
        paths, variance = np.zeros(known.shape, np.complex128), np.zeros(known.shape)
        paths[known], variance[known] = forecast.gains, forecast.variance
        return paths, variance, forecast

    def _heard_error(self, heard: Real) -> Real:
        """The standard error (M,) of the total power that each relay measured in a sounding."""
        variance = 4 * (np.maximum(heard, 0) + 1) / self._pilot_samples + _FLOOR_ERROR**2
        # The calibration's own error, and the pilots' uneven envelope, are a few per cent.
        error: Real = np.sqrt(variance.sum(axis=1)) + 0.005 * np.abs(heard).sum(axis=1)
        return error

    def _steady_heard(self, sounding: Sounding) -> Real:
        """Σ_k |f_mk|² P_k (M,): the calibration's, which is less noisy, unless it has changed."""
        calibrated, total = self._calibrated.sum(axis=1), sounding.heard.sum(axis=1)
        change = _significant(total - calibrated, self._heard_error(sounding.heard))
        heard: Real = np.maximum(calibrated + change, 1e-3 * calibrated)
        return heard

    def _heard(self, time_s: float) -> Real:
        """The same at `time_s`, on a line through the last two soundings."""
        newest, before = self._history[-1], self._history[-2:][0]
        heard = self._steady_heard(newest.sounding)
        if before is newest:
            return heard
        rise = newest.sounding.heard.sum(axis=1) - before.sounding.heard.sum(axis=1)
        rise = _significant(rise, math.sqrt(2) * self._heard_error(newest.sounding.heard))
        reach = min(1.0, (time_s - newest.time_s) / (newest.time_s - before.time_s))
        predicted: Real = np.clip(heard + rise * reach, heard / 2, heard * 2)
        return predicted


def _contradicting(
    sounding: Sounding, due: Complex, variance: Real, jitter_rad: float
) -> int | None:
    """The relay whose paths are furthest from those that were `due`, if any is too far."""
    errors = _errors(sounding, due, variance, jitter_rad)
    return int(np.argmax(errors)) if errors.max() > 1 else None


def _errors(sounding: Sounding, due: Complex, variance: Real, jitter_rad: float) -> Real:
    """Each relay's squared error (M,) from the paths that were `due`, over the most allowed."""
    power, variance = np.abs(due) ** 2, variance + _known_variance(sounding)
    allowed = (variance + power * jitter_rad**2).sum(axis=1)
    # Paths count equally here, so that one strong relay cannot hide its own jump in the phase.
    found = _turned(sounding.paths, due / (power + 10 * variance + 1e-300))
    error = (np.abs(found - due) ** 2).sum(axis=1)
    errors: Real = error / (np.maximum(_SURPRISE * allowed, _GROSS * power.sum(axis=1)) + 1e-300)
    return errors


def _known_variance(sounding: Sounding) -> Real:
    """The paths' error variances, with zeros for those that were not sounded."""
    return np.where(np.isfinite(sounding.variance), sounding.variance, 0)


def _turned(paths: Complex, reference: Complex) -> Complex:
    """The paths (M, K), with each source's arbitrary phase set to match the reference best."""
    turned: Complex = paths * np.exp(-1j * np.angle(np.sum(paths * reference.conj(), axis=0)))
    return turned


def _significant(change: Real, error: Real) -> Real:
    """Shrink a change: to zero within `_SIGNIFICANT` standard errors, and hardly far beyond."""
    kept: Real = change * np.maximum(0, 1 - (_SIGNIFICANT * error) ** 2 / (change**2 + 1e-300))
    return kept


def split_hops(paths: Complex, variance: Real, heard: Real, powers: Real) -> Estimate:
    """Return F and g, from the paths h = g·f·√P and from Σ_k P_k |f_mk|² as each relay heard it.

        |g_m|² = Σ_k |h_mk|² / Σ_k P_k |f_mk|²      ∠g_m = ∠h_m1      f_mk = h_mk / (g_m √P_k)

    All sources enter |g_m|, so that a relay's power under the estimate is the power that it
    measured, however weak the wanted source is there.
    """
    size = np.sqrt(np.sum(np.abs(paths) ** 2, axis=1) / np.where(heard > 0, heard, np.inf))
    g = size * np.exp(1j * np.angle(paths[:, 0]))
    F = np.divide(paths, g[:, None], out=np.zeros_like(paths), where=size[:, None] > 0)
    return Estimate(F=F / np.sqrt(powers), g=g, path_variance=variance / powers)
