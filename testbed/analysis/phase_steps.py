"""Finds the relays whose phase or gain stepped between two soundings.

A sounding estimates the channels through every relay from pilots. `channel_change.py` reduces two
soundings to a `PathChange`, one complex factor for each relay. A "turn" is a change of its phase.

Phase noise ("wander" in the output) moves every relay's phase a little from burst to burst. Its
spread is learnt from the whole run, and a step ("drift" in the output) is a change that stands
clear of it. Angles are in radians. docs/results.md gives the method and its limits.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv, stdtrit

from testbed.analysis.channel_change import PathChange
from testbed.runs.records import Real

# The chance that one test wrongly names a relay that did not step, in one round.
_FALSE_ALARM = 1e-4
# Smaller changes cost nothing that could be measured, however clear they are.
_LEAST_TURN = math.radians(5)
_LEAST_SCALING = 0.06  # a relative change of amplitude, about 0.5 dB
# A run that can neither show phase noise nor rule out this much of it has not measured it.
_HIDDEN_TURN = math.radians(10)
# For a relay that the whole run shows to be off, one round's change need only be this many sigmas.
_RECURRING_SIGMAS = 2.0
# Two suspects whose squared scores are this close are within 20 to 1 in likelihood.
_TIE = 6.0


@dataclass(frozen=True)
class Scatter:
    """The random part of the change between two soundings, beyond their noise."""

    variance: float  # in rad² for phases, and of the relative amplitude for sizes
    noise: float  # the variance from the soundings' noise, which was taken off
    freedom: float  # the degrees of freedom behind both

    @property
    def limit(self) -> float:
        """How many standard deviations make a step. It is Student's, so a short run needs more."""
        return float(stdtrit(max(self.freedom, 1), 1 - _FALSE_ALARM / 2))

    def variance_quantile(self, chance: float) -> float:
        """The value that the true variance stays under with this probability (chi-squared)."""
        freedom = max(self.freedom, 1)
        ratio = freedom / float(2 * gammaincinv(freedom / 2, 1 - chance))
        return max((self.variance + self.noise) * ratio - self.noise, 0.0)


@dataclass(frozen=True)
class NormalScatter:
    """The changes between two soundings that are normal for a run, in phase and in size."""

    phase: Scatter | None  # None when no two relays could be compared
    size: Scatter | None
    recurring: dict[int, float]  # relays that turn the same way in most rounds, and how far

    @property
    def measured(self) -> Scatter | None:
        """The scatter of the phases, unless the soundings' noise hides even a large one."""
        if self.phase is None or self.phase.variance_quantile(0.025) > 0:
            return self.phase
        return self.phase if self.phase.variance_quantile(0.975) < _HIDDEN_TURN**2 else None


@dataclass(frozen=True)
class RelayStep:
    """A step in one relay's phase, gain or both."""

    relay: int
    factor: complex  # by which the channels through it were multiplied
    # The soundings fit as well if these relays turned the other way instead.
    or_relays: tuple[int, ...] = ()


def learn_scatter(changes: Sequence[PathChange]) -> NormalScatter:
    """Estimate the normal scatter from the changes across all of a run's bursts."""
    recurring = _recurring_steps(changes)
    turns, sizes = [], []
    for change in changes:
        usual = np.array([recurring.get(relay, 0.0) for relay in change.relays])
        if len(change.relays) > 1:
            turns.append(_contrasts(_centred(np.angle(change.factor) - usual), change))
        if len(change.relays) > 0:
            scaling, variance = _scalings(change)
            sizes.append(np.stack([scaling, variance])[:, scaling != 0])
    return NormalScatter(_robust_scatter(turns), _robust_scatter(sizes), recurring)


def find_steps(change: PathChange, normal: NormalScatter) -> tuple[RelayStep, ...]:
    """The relays whose change stands clear of both the normal scatter and the soundings' noise."""
    if not len(change.relays):
        return ()
    turns, rivals = _turned(change, normal)
    scaling, variance = _scalings(change)
    scaled = np.zeros(len(scaling), dtype=bool)
    if normal.size is not None:
        limit = normal.size.limit * np.sqrt(variance + normal.size.variance)
        scaled = np.abs(scaling) > np.maximum(limit, _LEAST_SCALING)
    return tuple(
        RelayStep(
            int(relay),
            complex((1 + scaled[n] * scaling[n]) * np.exp(1j * turns.get(n, 0.0))),
            tuple(int(change.relays[other]) for other in rivals.get(n, ())),
        )
        for n, relay in enumerate(change.relays)
        if scaled[n] or n in turns
    )


def _turned(
    change: PathChange, normal: NormalScatter
) -> tuple[dict[int, float], dict[int, list[int]]]:
    """The phase step of each relay that has one, and the relays that could have stepped instead.

    The relay that disagrees most with the others is left out, until the rest agree.
    """
    if normal.phase is None or len(change.relays) < 2:
        return {}, {}
    phases = _centred(np.angle(change.factor))
    variance = change.phase_variance + normal.phase.variance
    usual = np.array([normal.recurring.get(relay, 0.0) for relay in change.relays])
    limit = normal.phase.limit
    steady = np.ones(len(phases), dtype=bool)
    rivals: dict[int, list[int]] = {}
    while steady.sum() > 1:
        turn, sigma = _against_others(phases, variance, steady)
        score = np.abs(turn) / sigma
        recurs = (np.abs(_wrap(turn - usual)) < np.abs(turn)) & (
            np.abs(usual) > _RECURRING_SIGMAS * sigma
        )
        clear = score > np.where(recurs, _RECURRING_SIGMAS, limit)
        clear &= steady & (np.abs(turn) > _LEAST_TURN)
        if not clear.any():
            break
        worst = int(np.argmax(np.where(clear, score, 0)))
        steady[worst] = False
        tied = steady & (turn * turn[worst] < 0) & (score**2 > score[worst] ** 2 - _TIE)
        # Other rounds settle a tie in favour of a step that recurs, but two relays alone never can.
        settled = recurs[worst] and len(phases) > 2
        rivals[worst] = [] if settled else np.flatnonzero(tied).tolist()
    if 2 * steady.sum() <= len(phases):
        rivals = {n: np.flatnonzero(steady).tolist() for n in rivals}
    if not rivals:
        return {}, {}
    reference = np.average(phases[steady], weights=1 / variance[steady])
    turns = {n: float(phases[n] - reference) for n in rivals}
    return turns, {n: [m for m in others if steady[m]] for n, others in rivals.items()}


def _against_others(phases: Real, variance: Real, among: NDArray[np.bool_]) -> tuple[Real, Real]:
    """Each phase less the weighted mean of the others `among`, and the sigma of that."""
    weight = among / variance
    others = np.maximum(weight.sum() - weight, 1e-100)
    reference = (weight @ phases - weight * phases) / others
    return _wrap(phases - reference), np.sqrt(variance + 1 / others)


def _recurring_steps(changes: Sequence[PathChange]) -> dict[int, float]:
    """The relays that step the same way in most rounds, and how far.

    Such steps would pass for phase noise, so they are found before its spread is estimated.
    """
    recurs: list[int] = []
    turns = _turns(changes, recurs)
    for _ in range(len(turns) // 2):
        usual = {relay: abs(_centre(own)) for relay, own in turns.items() if relay not in recurs}
        # Only the largest is tried: a step shifts the others a little, and just as steadily.
        worst = max(usual, key=lambda relay: usual[relay], default=None)
        if worst is None or usual[worst] < _LEAST_TURN or not _is_steady(turns[worst]):
            break
        recurs.append(worst)
        turns |= _turns(changes, recurs)
    return {relay: _centre(turns[relay]) for relay in recurs}


def _turns(changes: Sequence[PathChange], recurs: Sequence[int]) -> dict[int, Real]:
    """Each relay's turn in every round, against the median of those whose steps do not recur."""
    turns = defaultdict(list)
    for change in changes:
        relays = change.relays.tolist()
        among = [n for n, relay in enumerate(relays) if relay not in recurs]
        if not among:
            continue
        angles = np.angle(change.factor)
        phases = _wrap(angles - _centre(angles[among])).tolist()
        for n, relay in enumerate(relays):
            if others := [phases[other] for other in among if other != n]:
                turns[relay].append(phases[n] - statistics.median(others))
    return {relay: _wrap(np.array(own)) for relay, own in sorted(turns.items())}


def _is_steady(turns: Real) -> bool:
    """Whether the mean turn is further from zero than chance could put it."""
    if len(turns) < 2:
        return False
    centre = _centre(turns)
    about = _wrap(turns - centre)
    error = about.std(ddof=1) / math.sqrt(len(turns))
    return bool(abs(centre + about.mean()) > error * stdtrit(len(turns) - 1, 1 - 5 * _FALSE_ALARM))


def _contrasts(phases: Real, change: PathChange) -> Real:
    """N - 1 orthogonal differences between N phases (Helmert's), and the noise in each.

    The relays enter from the centre outwards, so one that drifted spoils only the last.
    """
    order = np.argsort(np.abs(phases))
    order = order[change.phase_variance[order] < 0.1]
    phases, noise = phases[order], change.phase_variance[order]
    before = np.arange(1, max(len(order), 1))
    scale = before / (before + 1)
    contrast = (phases[1:] - np.cumsum(phases)[:-1] / before) * np.sqrt(scale)
    return np.stack([contrast, (noise[1:] + np.cumsum(noise)[:-1] / before**2) * scale])


def _robust_scatter(parts: Sequence[Real]) -> Scatter | None:
    """Estimate a variance from residuals among which some are steps.

    Each part is (2, n): residuals, and the noise variance of each. The estimate starts from the
    smallest residuals, and admits more for as long as they fit those admitted.
    """
    values, noise = np.concatenate([np.zeros((2, 0)), *parts], axis=1)
    if not len(values):
        return None
    squares = values**2
    order = np.argsort(squares)
    admitted = np.zeros(len(values), dtype=bool)
    admitted[order[: max(2, math.ceil(0.4 * len(values)))]] = True
    variance = float(squares[admitted].mean())
    for _ in range(100):
        for _ in range(4):
            weight = 1 / (variance + noise[admitted]) ** 2
            variance = max(float(np.average((squares - noise)[admitted], weights=weight)), 0.0)
        typical = float(np.average(noise[admitted], weights=weight))
        scatter = Scatter(variance, typical, float(np.sqrt(weight).sum() ** 2 / weight.sum()))
        score = squares / (variance + noise)
        waiting = np.flatnonzero(~admitted & (score < scatter.limit**2))
        if not len(waiting):
            break
        # Only the nearer half, or a short run's wide limit would let a real step in.
        admitted[waiting[np.argsort(score[waiting])[: (len(waiting) + 1) // 2]]] = True
    return scatter


def _scalings(change: PathChange) -> tuple[Real, Real]:
    """Each relay's relative change in amplitude, less what most relays share, and its variance."""
    size, variance = np.abs(change.factor), change.variance / 2
    # The shared change is a median that also counts a factor of 1, to decide between two relays.
    votes = np.append(size, 1.0)
    order = np.argsort(votes)
    middle = order[[(len(votes) - 1) // 2, len(votes) // 2]]
    common = middle[np.argmin(np.abs(votes[middle] - 1))]
    if common == len(size) or size[common] < 0.1:
        return size - 1, variance
    return size / size[common] - 1, (variance + variance[common]) / min(size[common], 1) ** 2


def _centre(angles: Real) -> float:
    """A median on the circle: the middle one, counted round from opposite the mean direction."""
    mean = np.angle(np.exp(1j * angles).sum())
    return float(angles[np.argsort(_wrap(angles - mean))[len(angles) // 2]])


def _centred(angles: Real) -> Real:
    return _wrap(angles - _centre(angles))


def _wrap(angles: Real) -> Real:
    return (angles + np.pi) % (2 * np.pi) - np.pi
