"""Splits the gap between a measured and a predicted SINR into four parts that add up.

The gap is measured less predicted, in dB, and the JSON calls its breakdown the `account`. A path is
the channel from one source through one relay to the destination, and a sounding estimates all paths
from pilots. The parts are `drift` (the paths changed after the sounding), `estimation` (the
sounding was noisy), `clipping`, and the `unexplained` rest, which includes phase noise ("wander").

Only what a lab can observe goes in: the soundings, their error bars, the gains, the clipped
fractions and the measurement's confidence interval. docs/results.md has the method and its limits.
"""

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from msgspec import Struct

from testbed.analysis.burst_model import BurstModel, normal_draws
from testbed.analysis.causes import FaultCause
from testbed.analysis.channel_change import fit_change
from testbed.analysis.motion import DynamicsEstimator
from testbed.analysis.phase_steps import RelayStep, find_steps, learn_scatter
from testbed.analysis.soundings import (
    SoundedPaths,
    either_side,
    interpolate,
    paths_of,
    raw_soundings,
)
from testbed.beamforming.model import Network
from testbed.runs.records import Measurement, Real, Round
from testbed.scenario.schema import Scenario

GapPart = Literal["drift", "estimation", "clipping", "unexplained"]
# A smaller gap gets no cause, however sure it is.
LEAST_GAP_DB = 0.5
# Every sounding has some error. Up to this much, rms, is no cause for remark.
_ORDINARY_ERROR_DB = 0.2
# `_expected_share` does not share out a sum that is this many standard deviations from its mean.
_IMPLAUSIBLE_SIGMAS = 6
# A sounding is poor when its errors have this share of the paths' power.
_POOR_SOUNDING = 0.1


class DriftedRelay(Struct, frozen=True, kw_only=True):
    """A relay whose paths had stepped by the sounding after a burst."""

    relay: int
    name: str
    phase_deg: float
    gain_db: float
    or_names: tuple[str, ...]  # other relays that could have stepped instead


class GapBreakdown(Struct, frozen=True, kw_only=True):
    """The four parts add up to `gap_db`, measured less predicted. A clipped burst has none."""

    gap_db: float | None = None
    drift_db: float | None = None
    estimation_db: float | None = None
    clipping_db: float | None = None
    unexplained_db: float | None = None
    cause: GapPart | None = None  # the leading part, when the gap is significant
    node: str | None = None  # the relay that drifted, or the node that clipped
    drifted: tuple[DriftedRelay, ...] = ()
    rechecked: bool = False  # without a sounding after the burst, drift cannot be seen
    diagnosis: FaultCause | None = None  # which of the run's diagnoses costs this burst the most


@dataclass(frozen=True)
class BurstAnalysis:
    """What the soundings say about one measurement."""

    breakdown: GapBreakdown | None = None
    wander_db: float | None = None  # the mean change of SINR that the run's phase noise brings
    # How far motion, the oscillators and estimation errors typically move this burst's SINR.
    costs_db: dict[FaultCause, float] = field(default_factory=dict)


class GapAnalyser:
    """Learns how the paths normally change in some rounds, then breaks down their gaps.

    The rounds must share their settings, since those decide what is normal.
    """

    def __init__(self, scenario: Scenario, rounds: Iterable[Round]) -> None:
        self.scenario = scenario
        self._relays = scenario.names("relay")
        self._numbers = {name: n for n, name in enumerate(self._relays + scenario.names("source"))}
        changes, estimator = [], DynamicsEstimator(self._relays, scenario.loop.forward_delay_s)
        self.rounds = 0
        for record in rounds:
            self.rounds += 1
            raw = raw_soundings(record)
            estimator.add(record, raw)
            pairs = (either_side(record, raw, each) for each in record.measurements)
            # Bursts that share the sounding after them count once. In reverse, the first one stays.
            distinct = {
                id(after): (old, after) for old, after in reversed([*pairs]) if old and after
            }
            changes += [fit_change(*pair) for pair in distinct.values()]
        self.normal, self.dynamics = learn_scatter(changes), estimator.result()
        # The variance in rad² of a relay's phase between two bursts: its estimate and 90% bound.
        # `jitter` is that of a single burst, and so half of it.
        self._wander: tuple[float, float] | None = None
        if self.dynamics.moving and self.dynamics.jitter is not None:
            self._wander = (2 * float(self.dynamics.jitter.mean()),) * 2
        elif not self.dynamics.moving and (scatter := self.normal.measured):
            self._wander = (scatter.variance, scatter.variance_quantile(0.9))

    def wander_deg(self) -> tuple[float | None, tuple[float, float] | None]:
        """The rms phase noise of one relay in one burst, and its 95% interval where it has one."""
        if self._wander is None:
            return None, None

        def degrees(variance: float) -> float:
            # The change between two soundings holds the phase noise of both.
            return math.degrees(math.sqrt(variance / 2))

        if self.dynamics.moving or (scatter := self.normal.measured) is None:
            return degrees(self._wander[0]), None
        low, high = (degrees(scatter.variance_quantile(chance)) for chance in (0.025, 0.975))
        return degrees(scatter.variance), (low, high)

    def analyse(self, record: Round) -> list[BurstAnalysis]:
        """One analysis for each of a round's measurements."""
        raw = raw_soundings(record)
        return [self._analyse(record, raw, measurement) for measurement in record.measurements]

    def _analyse(
        self, record: Round, raw: list[SoundedPaths], measurement: Measurement
    ) -> BurstAnalysis:
        failure, reception = measurement.failure, measurement.reception
        predicted_db = measurement.predicted_sinr_db
        if failure is not None and failure.kind == "clipped":
            return BurstAnalysis(GapBreakdown(cause="clipping", node=failure.node))
        if measurement.sounding is None or predicted_db is None or not math.isfinite(predicted_db):
            return BurstAnalysis()
        estimate = record.soundings[measurement.sounding]
        before, after = either_side(record, raw, measurement)
        network = Network(estimate.F, estimate.g, record.powers, record.budget)
        sent = BurstModel(network, measurement.gains)
        # A prediction's error bars also cover motion and phase noise, which are judged apart.
        noise = np.minimum(estimate.path_variance, before.variance if before else np.inf)
        noise = np.where(np.isfinite(noise), noise, 0)
        steps = find_steps(fit_change(paths_of(estimate), after), self.normal) if after else ()
        if self.dynamics.moving:  # every path then changes, so a change is no sign of a step
            steps = ()
        stepped = _with_steps(sent, steps)
        now_db = stepped.sinr_db()
        drift_db = now_db - sent.sinr_db()
        misjudged = stepped.with_estimation_errors(noise) - now_db
        wander, most_wander = self._wander or (0.0, 0.0)
        wandered = stepped.with_phase_noise(wander * self._averaged(raw, before)) - now_db
        costs_db = self._costs_db(sent, measurement, self._averaged(raw, before))
        costs_db["estimation"] = _typical(misjudged)
        costs_db["oscillator"] += abs(drift_db)
        if reception is None or not math.isfinite(gap_db := reception.sinr_db - predicted_db):
            # Near a null of the wanted signal any error is many dB, so only a poor sounding counts.
            weights, sounded = np.abs(measurement.gains) ** 2, np.abs(paths_of(estimate).paths) ** 2
            poor = weights @ noise[:, 0] > _POOR_SOUNDING * (weights @ sounded[:, 0])
            return BurstAnalysis(costs_db=costs_db if poor or self.dynamics.moving else {})

        time_s = measurement.steps[-1].time_s if measurement.steps else None
        if self.dynamics.moving and before and after and record.history and time_s is not None:
            drift_db = sent.on_paths(interpolate(before, after, time_s)) - now_db
        clipped = {self._numbers.get(name): share for name, share in measurement.clipped.items()}
        clipping_db = stepped.with_clipping(clipped) - now_db if clipped else 0.0
        low_db, high_db = reception.ci95_db
        # A 95% interval is 2 × 1.96 standard deviations wide.
        sigma_db = (high_db - low_db) / 3.92 if math.isfinite(high_db - low_db) else 0.0
        scatter = sigma_db * normal_draws(1, 1)[:, 0]
        rest_db = gap_db - drift_db - clipping_db
        estimation_db = _expected_share(rest_db, misjudged, wandered + scatter)
        parts: dict[GapPart, float] = {
            "drift": drift_db,
            "estimation": estimation_db,
            "clipping": clipping_db,
            "unexplained": rest_db - estimation_db,
        }

        ordinary = misjudged * min(1.0, _ORDINARY_ERROR_DB / max(_rms(misjudged), 1e-12))
        # A short run may have seen too little phase noise, so gaps are held to its upper bound.
        normal = stepped.with_phase_noise(most_wander) - now_db + scatter + ordinary
        cause, node = _significant_part(parts, normal), None
        if cause == "drift" and steps:
            alone = [_with_steps(sent, [step]).sinr_db() for step in steps]
            chief = steps[int(np.argmax(np.sign(gap_db) * np.array(alone)))]
            node = " or ".join(self._relays[m] for m in sorted((chief.relay, *chief.or_relays)))
        elif cause == "clipping":
            node = max(measurement.clipped, key=lambda name: measurement.clipped[name])
        breakdown = GapBreakdown(
            gap_db=gap_db,
            drift_db=drift_db,
            estimation_db=estimation_db,
            clipping_db=clipping_db,
            unexplained_db=parts["unexplained"],
            cause=cause,
            node=node,
            drifted=tuple(self._named(step) for step in steps),
            rechecked=after is not None,
        )
        return BurstAnalysis(breakdown, float(wandered.mean()) if self._wander else None, costs_db)

    def _averaged(self, raw: list[SoundedPaths], before: SoundedPaths | None) -> float:
        """The factor on the phase variance between a burst and the estimate that it was solved on.

        It is 1 for a single sounding, and (1 + 1/n) / 2 for an average of n soundings.
        """
        if before is None or before.time_s is None or self.dynamics.moving:
            return 1.0
        count = sum((each.time_s or 0.0) <= before.time_s for each in raw)
        return (1 + 1 / count) / 2 if self.scenario.loop.predict else 1.0

    def _costs_db(
        self, sent: BurstModel, measurement: Measurement, averaged: float
    ) -> dict[FaultCause, float]:
        """The typical error of SINR from phase noise, and from motion if nothing predicted it."""
        dynamics, sent_db = self.dynamics, sent.sinr_db()
        costs_db: dict[FaultCause, float] = {"oscillator": 0.0}
        if dynamics.jitter is not None:
            draws = sent.with_phase_noise(2 * dynamics.jitter * averaged)
            costs_db["oscillator"] = _typical(draws - sent_db)
        if dynamics.moving:
            # Without times, a burst is taken to lie midway between its two soundings.
            age_s, interval_s = measurement.age_s, dynamics.interval_s
            share = age_s / interval_s if age_s and interval_s else 0.5
            draws = sent.with_path_changes(dynamics.motion * share**2)
            # A rate of drift is known only if the paths' turning comes from the oscillators.
            cause: FaultCause = "motion" if dynamics.drift_hz_per_s is None else "oscillator"
            costs_db[cause] = costs_db.get(cause, 0.0) + _typical(draws - sent_db)
        return costs_db

    def _named(self, step: RelayStep) -> DriftedRelay:
        return DriftedRelay(
            relay=step.relay,
            name=self._relays[step.relay],
            phase_deg=math.degrees(cmath.phase(step.factor)),
            gain_db=20 * math.log10(max(abs(step.factor), 1e-5)),
            or_names=tuple(self._relays[m] for m in step.or_relays),
        )


def leading(parts: dict[GapPart, float], gap_db: float) -> GapPart:
    """The part that goes furthest in the gap's direction."""
    return max(parts, key=lambda cause: parts[cause] * math.copysign(1, gap_db))


def _significant_part(parts: dict[GapPart, float], normal: Real) -> GapPart | None:
    """The leading part, if the gap lies outside `normal`: draws in dB of a fault-free gap."""
    gap_db = sum(parts.values())
    # A drift that the soundings show is evidence of its own, so the gap needs less.
    least_db, most_db = _range(normal, 0.05 if abs(parts["drift"]) >= LEAST_GAP_DB else 0)
    # Strong phase noise costs something in every draw. A burst that lost less is no fault.
    if abs(gap_db) < LEAST_GAP_DB or min(least_db, 0) <= gap_db <= max(most_db, 0):
        return None
    # Phase noise and the measurement's own error are in the rest, and are no cause.
    beyond_db = parts["unexplained"] - np.clip(parts["unexplained"], *_range(normal, 0.1))
    return leading(parts | {"unexplained": float(beyond_db)}, gap_db)


def _with_steps(model: BurstModel, steps: Sequence[RelayStep]) -> BurstModel:
    gains = model.gains.copy()
    for step in steps:
        gains[step.relay] *= step.factor
    return BurstModel(model.network, gains)


def _expected_share(rest_db: float, own: Real, others: Real) -> float:
    """The expected value of one random term, given the sum `rest_db` of it and the others.

    With x drawn as `own` and y as `others`, that is E[x] + (sum − E[x + y]) var x / var(x + y),
    kept within the range of x. Equal variances, zero means and a sum of −1 dB give −0.5 dB.
    """
    usual_db, spread = float(own.mean()), float(own.var())
    total, surprise_db = spread + float(others.var()), rest_db - usual_db - float(others.mean())
    if surprise_db**2 >= _IMPLAUSIBLE_SIGMAS**2 * total:
        # Something else is at work, so the sum says nothing about this term.
        return usual_db
    low_db, high_db = _range(own, 0.005)
    return min(max(usual_db + surprise_db * spread / total, low_db), high_db)


def _typical(draws: Real) -> float:
    """The median size of the draws."""
    return float(np.partition(np.abs(draws), len(draws) // 2)[len(draws) // 2])


def _rms(draws: Real) -> float:
    return math.sqrt(draws @ draws / len(draws))


def _range(draws: Real, tail: float) -> tuple[float, float]:
    """The ends of the draws, without this share of them on each side."""
    ordered, skip = np.sort(draws), int(tail * len(draws))
    return float(ordered[skip]), float(ordered[-1 - skip])
