"""Predicts complex gains from their last few noisy samples, by Wiener filtering.

A Wiener filter needs the Doppler spectrum, which nobody knows in a real room. So there is a bank
of filters, one for each model of the motion, and their outputs are averaged with the probability
that each model has, given the samples. For a gain y of power P, sampled with noise σ², a model is

    E[y(t + τ) y*(t)] = P (1 − r + r exp(−(2π b τ)² / 2)) exp(j2π f τ) + (P J² + σ²) δ(τ)

A share r of its power moves, with rms Doppler spread b about the shift f, both in Hz. J is the rms
phase noise (jitter) in radians that is new in each sample, and acts only at right angles to it.
With b = f = 0 the filter is a plain average, which is what a still room gets. The gains share a
room, so what the others show counts as evidence for each one's model.

Three samples can hardly tell phase noise from motion, but radios and rooms seldom change. So a bank
gives its `belief` about the room, which the next one takes as its prior.

In array shapes, N counts the gains, n the samples of each, C the pairs (b, r), and J the levels of
phase noise. The axes S and P are explained in `FilterBank`, and R and F in `_room_prior`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from testbed.beamforming.model import Complex, Real

# (b in Hz, r). First whole links that fade, then steady links with a moving echo.
_FADING = [(b, 1.0) for b in (0, 0.04, 0.1, 0.2, 0.35, 0.6, 1, 1.5, 2.2, 3.3, 5, 8)]
_ECHOES = [(b, r) for r in (0.01, 0.1) for b in (1, 2.5)]
_SPREAD_HZ, _MOVING = np.array(_FADING + _ECHOES).T
_JITTER = np.radians([0.5, 2, 4.5, 10, 22])
# A gain also varies in size from one sample to the next, by this share of the phase noise.
_AMPLITUDE_NOISE = 0.05
_SHIFTS_HZ = np.arange(-24, 24.01, 0.25)
# The rooms' priors for f: the share of gains that have a shift, and its rms size in Hz.
_SHIFTED = np.array([0.002, 0.3, 0.95, 0.95, 0.95])
_SHIFT_RMS_HZ = np.array([1, 0.5, 1, 3, 10])
# The probability that the room, or the phase noise, is no longer as it was believed to be.
_CHANGED = 0.001
# The weight of one path's evidence about the room. The paths through a relay share its phase noise.
_INDEPENDENT = 0.4
_TINY = 1e-300


def _model_priors() -> tuple[Real, Real]:
    """Each room's prior (C,), and the prior of a gain's model in each room (C, C).

    A room is named after its typical model. Its gains may have a neighbouring one, and rarely any.
    """
    order = np.arange(len(_SPREAD_HZ))
    apart = np.where(_MOVING[:, None] == _MOVING, order[:, None] - order, np.inf)
    within = np.exp(-(apart**2) / 2)
    within[0, 1:] = 0
    within += 0.001
    rooms = np.where(order == 0, len(order) / 2, 1.0)
    return rooms / rooms.sum(), within / within.sum(axis=1, keepdims=True)


_ROOM_PRIOR, _MODEL_PRIOR = _model_priors()


class Forecast(NamedTuple):
    gains: Complex  # (N,)
    variance: Real  # (N,): of each one's error
    doppler_hz: Real  # (N,): each one's rms Doppler shift, from b, r and f together
    jitter_rad: float  # the rms phase noise, which all gains share


class FilterBank:
    """The models, fitted to `samples` (N, n) at `times_s` (n,), with noise of `variance` (N,).

    `belief` lists the probability of each typical model, of each prior for the shifts and of each
    level of phase noise. `earlier` is that of a bank on earlier samples, or empty.
    """

    def __init__(
        self, times_s: Real, samples: Complex, variance: Real, earlier: Sequence[float] = ()
    ) -> None:
        self._times_s = times_s
        self._power = np.mean(np.abs(samples) ** 2, axis=1) + 1e-3 * variance + _TINY
        noise = variance / self._power
        unit = samples / np.sqrt(self._power)[:, None]
        shift_hz, doubt_hz = _strongest_shift(times_s, unit, noise)
        self._doubt_hz = doubt_hz
        # Axis S holds two cases: a gain has no shift, or the one that fits it best.
        self._shifts_hz = np.stack([0 * shift_hz, shift_hz], axis=1)  # (N, S)
        turned = unit[:, None] * np.exp(-2j * np.pi * self._shifts_hz[..., None] * times_s)

        # Axis P holds the parts in phase with a gain's mean and across it. Phase noise moves a
        # sample at right angles to itself, so each part gets it by the other's share of the power.
        self._mean_turn = np.exp(1j * np.angle(turned.sum(axis=2)))  # (N, S)
        turned = turned / self._mean_turn[..., None]
        parts = np.stack([turned.real, turned.imag], axis=2)  # (N, S, P, n)
        shares = np.mean(parts**2, axis=3)[..., ::-1] + _AMPLITUDE_NOISE
        # These variances are doubled, as if each part were a complex gain: (N, S, P, J).
        noises = noise[:, None, None, None] + 2 * shares[..., None] * _JITTER**2

        # In the eigenvectors of each model's covariance, the samples are independent.
        strengths, self._axes = np.linalg.eigh(_correlation(times_s[:, None] - times_s))
        self._along = parts[:, None] @ self._axes[:, None]  # (N, C, S, P, n)
        spread = np.maximum(strengths, 0)[:, None, None, :, None]
        self._inverse = 1 / (spread + noises[:, None, :, :, None])  # (N, C, S, P, n, J)
        misfit = _weighted(self._along**2, self._inverse).sum(axis=3)  # (N, C, S, J)
        fit = np.log(self._inverse.prod(axis=4)).sum(axis=3) / 2 - misfit
        likelihood = np.exp(fit - fit.max(axis=(1, 2, 3), keepdims=True)) + 1e-30
        self._weights, rooms = _posterior(likelihood, shift_hz, doubt_hz, _room_prior(earlier))
        marginals = rooms.sum(axis=(1, 2)), rooms.sum(axis=(0, 2)), rooms.sum(axis=(0, 1))
        self.belief: tuple[float, ...] = tuple(np.concatenate(marginals).tolist())

    def at(self, times_s: Real) -> Forecast:
        """Predict each gain at its own time (N,)."""
        weights = self._weights
        reach = _correlation(times_s[:, None] - self._times_s) @ self._axes  # (C, N, n)
        reach = reach.transpose(1, 0, 2)[:, :, None, None]
        turn = self._mean_turn * np.exp(2j * np.pi * self._shifts_hz * times_s[:, None])
        parts = _weighted(self._along * reach, self._inverse)  # (N, C, S, P, J)
        each = (parts[:, :, :, 0] + 1j * parts[:, :, :, 1]) * turn[:, None, :, None]
        mean = np.sum(weights * each, axis=(1, 2, 3))
        unknown = np.maximum(1 - _weighted(reach**2, self._inverse).mean(axis=3), 0)
        # The error of a fitted shift turns the phase, the more so the further ahead.
        slip = (2 * np.pi * self._doubt_hz * (times_s - self._times_s.mean())[:, None]) ** 2
        unknown = unknown + np.minimum(slip, 1)[:, None, None] * np.array([[0], [1]])
        scatter = np.abs(each - mean[:, None, None, None]) ** 2
        by_motion = weights.sum(axis=3)
        squared_hz = (_MOVING * _SPREAD_HZ**2)[:, None] + self._shifts_hz[:, None] ** 2
        return Forecast(
            gains=mean * np.sqrt(self._power),
            variance=np.sum(weights * (unknown + scatter), axis=(1, 2, 3)) * self._power,
            doppler_hz=np.sum(by_motion * np.sqrt(squared_hz), axis=(1, 2)),
            jitter_rad=float(weights[0].sum(axis=(0, 1)) @ _JITTER),
        )


def _weighted(values: Real, inverse: Real) -> Real:
    """The sum over n of `values` (..., n) times `inverse` (..., n, J), for each J."""
    summed: Real = (values[..., None, :] @ inverse)[..., 0, :]
    return summed


def _correlation(lags_s: Real) -> Real:
    """Each model's autocorrelation at these lags: (C, ...) for lags (...)."""
    moving = np.exp(-((2 * np.pi * _SPREAD_HZ[:, None, None] * lags_s) ** 2) / 2)
    correlation: Real = 1 + _MOVING[:, None, None] * (moving - 1)
    return correlation


def _strongest_shift(times_s: Real, unit: Complex, noise: Real) -> tuple[Real, Real]:
    """The peak of each row's periodogram in Hz (N,), and its standard error (N, J)."""
    centred_s = times_s - times_s.mean()
    spectrum = np.abs(unit @ np.exp(-2j * np.pi * centred_s[:, None] * _SHIFTS_HZ)) ** 2
    # Among aliases that fit about as well, the slowest is the likeliest.
    score = spectrum / (len(times_s) * (noise[:, None] + 0.05)) - 2 * np.log1p(np.abs(_SHIFTS_HZ))
    shift_hz = _SHIFTS_HZ[np.argmax(score, axis=1)]
    inertia = 2 * np.pi * (centred_s @ centred_s) + _TINY
    turned = unit * np.exp(-2j * np.pi * shift_hz[:, None] * centred_s)
    left = np.angle(turned * turned.sum(axis=1, keepdims=True).conj())
    phase_variance = noise[:, None] / 2 + _JITTER**2
    return shift_hz + left @ centred_s / inertia, np.sqrt(phase_variance / (2 * np.pi * inertia))


def _room_prior(earlier: Sequence[float]) -> Real:
    """The probability (R, F, J) of each room, from an earlier belief if there is one.

    A room is a typical model (axis R), a prior for the shifts (axis F) and a phase noise (J).
    """
    axes = [_ROOM_PRIOR, *(np.full(len(each), 1 / len(each)) for each in (_SHIFTED, _JITTER))]
    ends = np.cumsum([len(axis) for axis in axes])
    if len(earlier) == ends[-1]:
        believed = np.split(np.array(earlier), ends[:-1])
        axes = [(1 - _CHANGED) * b + _CHANGED * a for a, b in zip(axes, believed, strict=True)]
    prior: Real = np.einsum("r,f,j->rfj", *axes)
    return prior


def _posterior(likelihood: Real, shift_hz: Real, doubt_hz: Real, before: Real) -> tuple[Real, Real]:
    """The probability of each model for each gain (N, C, S, J), and of each room (R, F, J).

    They follow from the models' likelihoods, and the rooms' probabilities `before` these samples.
    """
    # A fitted shift always fits better than none. To make up for that, it is weighted by its prior
    # density times its standard error, `doubt_hz`.
    doubt_hz = doubt_hz[:, None]
    width = _SHIFT_RMS_HZ[:, None] ** 2 + doubt_hz**2  # (N, F, J)
    shifted = np.exp(-(shift_hz[:, None, None] ** 2) / (2 * width)) * doubt_hz / np.sqrt(width)
    share = _SHIFTED[:, None]
    cases = np.stack([1 - share + 0 * shifted, share * shifted], axis=1)[:, None]  # (N, 1, S, F, J)
    gains, models = likelihood.shape[:2]
    by_model = np.sum(cases * likelihood[:, :, :, None], axis=2)  # (N, C, F, J)
    evidence = _MODEL_PRIOR @ by_model.reshape(gains, models, -1) + _TINY  # (N, R, F·J)
    score = _INDEPENDENT * np.log(evidence).sum(axis=0) + np.log(before).reshape(models, -1)
    rooms = np.exp(score - score.max())
    rooms /= rooms.sum()
    prior = (_MODEL_PRIOR.T @ (rooms / evidence)).reshape(by_model.shape)
    posterior: Real = np.sum(cases * prior[:, :, None], axis=3) * likelihood
    return posterior, rooms.reshape(before.shape)
