"""Where the gap between a measured and a predicted SINR went.

Only what a lab can observe goes in: the soundings, their error bars, the gains, the clipped
fractions and the measurement's interval. docs/results.md gives the method and its limits.
"""

import cmath
import math
from collections.abc import Iterable, Sequence
from functools import cache
from statistics import NormalDist
from typing import Literal

import numpy as np
from msgspec import Struct

from testbed.analysis.channel_change import fit_change, paths_of
from testbed.analysis.phase_steps import Drift, Wander, find_drifts, learn_wander
from testbed.beamforming.model import Network, arrivals, relay_powers, sinr_of
from testbed.runs.records import Complex, Estimate, Measurement, Real, Round
from testbed.scenario.schema import Scenario

Cause = Literal["drift", "estimation", "clipping", "unexplained"]
# A smaller gap gets no cause, however sure it is.
LEAST_GAP_DB = 0.5
# Every sounding has some error. Up to this much, rms, is no cause for remark.
_ORDINARY_ERROR_DB = 0.2
_DRAWS = 512
_IMPLAUSIBLE_SIGMAS = 6


class DriftedRelay(Struct, frozen=True, kw_only=True):
    relay: int
    name: str
    phase_deg: float
    gain_db: float
    or_names: tuple[str, ...]  # the soundings cannot tell it from these


class Account(Struct, frozen=True, kw_only=True):
    """The four parts add up to `gap_db`, measured less predicted. A clipped burst has none."""

    gap_db: float | None = None
    drift_db: float | None = None
    estimation_db: float | None = None
    clipping_db: float | None = None
    unexplained_db: float | None = None
    cause: Cause | None = None  # only when the gap is significant
    node: str | None = None  # the relay that drifted, or the node that clipped
    drifted: tuple[DriftedRelay, ...] = ()
    rechecked: bool = False  # without a second sounding, drift cannot be seen


class Accountant:
    """Learns from a whole run what wander is normal, then accounts for one round at a time."""

    def __init__(self, scenario: Scenario, rounds: Iterable[Round]) -> None:
        self._relays = scenario.names("relay")
        self._sources = scenario.names("source")
        self.wander: Wander = learn_wander(
            [fit_change(r.soundings[0], r.recheck) for r in rounds if r.soundings and r.recheck]
        )
        scatter = self.wander.measured
        # Between two bursts. A short run may have seen too little, so gaps are held to more.
        variances = [scatter.variance, scatter.variance_quantile(0.9)] if scatter else [0.0, 0.0]
        turns = np.multiply.outer(np.sqrt(variances), _normal(len(self._relays), 0))
        self._turns = np.exp(1j * turns)

    def accounts(self, record: Round) -> list[tuple[Account | None, float | None]]:
        """For each measurement: its account, and the mean change in dB that wander brings."""
        drifts = [
            find_drifts(fit_change(sounding, record.recheck), self.wander) if record.recheck else ()
            for sounding in record.soundings
        ]
        found: list[tuple[Account | None, float | None]] = []
        for measurement in record.measurements:
            failure, sounding = measurement.failure, measurement.sounding
            if failure is not None and failure.kind == "clipped":
                found.append((Account(cause="clipping", node=failure.node), None))
            elif sounding is None:
                found.append((None, None))
            else:
                estimate = record.soundings[sounding]
                found.append(self._account(record, measurement, estimate, drifts[sounding]))
        return found

    def _account(
        self, record: Round, measurement: Measurement, estimate: Estimate, drifts: Sequence[Drift]
    ) -> tuple[Account | None, float | None]:
        reception, predicted_db = measurement.reception, measurement.predicted_sinr_db
        if reception is None or predicted_db is None:
            return None, None
        gap_db = reception.sinr_db - predicted_db
        if not math.isfinite(gap_db):
            return None, None
        network = Network(estimate.F, estimate.g, record.powers, record.budget)
        sent = measurement.gains
        gains = _drifted(sent, drifts)
        sent_db, now_db = (float(_db(*arrivals(network, a))) for a in (sent, gains))
        drift_db = now_db - sent_db
        clipping_db = self._clipped_db(network, gains, measurement.clipped) - now_db

        wandered, most_wandered = self._wandered_db(network, gains) - now_db
        low_db, high_db = reception.ci95_db
        sigma_db = (high_db - low_db) / 3.92 if math.isfinite(high_db - low_db) else 0.0
        scatter = sigma_db * _normal(1, 1)[:, 0]
        rest_db = gap_db - drift_db - clipping_db
        misjudged = _misjudged_db(network, estimate, gains) - now_db
        estimation_db = _share(rest_db, misjudged, wandered + scatter)
        parts: dict[Cause, float] = {
            "drift": drift_db,
            "estimation": estimation_db,
            "clipping": clipping_db,
            "unexplained": rest_db - estimation_db,
        }

        ordinary = misjudged * min(1.0, _ORDINARY_ERROR_DB / max(_rms(misjudged), 1e-12))
        cause, node = _cause(parts, most_wandered + scatter + ordinary), None
        if cause == "drift":
            alone = [_db(*arrivals(network, _drifted(sent, [drift]))) for drift in drifts]
            chief = drifts[int(np.argmax(np.sign(gap_db) * np.array(alone)))]
            node = " or ".join(self._relays[m] for m in sorted((chief.relay, *chief.or_relays)))
        elif cause == "clipping":
            node = max(measurement.clipped, key=lambda name: measurement.clipped[name])
        account = Account(
            gap_db=gap_db,
            drift_db=drift_db,
            estimation_db=estimation_db,
            clipping_db=clipping_db,
            unexplained_db=parts["unexplained"],
            cause=cause,
            node=node,
            drifted=tuple(self._named(drift) for drift in drifts),
            rechecked=record.recheck is not None,
        )
        return account, float(wandered.mean()) if self.wander.measured else None

    def _wandered_db(self, network: Network, gains: Complex) -> Real:
        """The SINR after draws of the run's wander, and of the most that it may be: (2, draws)."""
        each = (network.g * gains)[:, None] * network.F * np.sqrt(network.powers)
        return _db(self._turns @ each, arrivals(network, gains)[1])

    def _clipped_db(self, network: Network, gains: Complex, clipped: dict[str, float]) -> float:
        """The SINR with each node's distortion added, as noise that follows the signal's path."""
        amplitudes, noise = arrivals(network, gains)
        arriving = np.abs(amplitudes) ** 2
        everything = float(arriving.sum()) + noise
        if clipped:
            forwarded = np.abs(network.g) ** 2 * relay_powers(network, gains)
            through = dict(zip(self._relays + self._sources, (*forwarded, *arriving), strict=True))
            for name, fraction in clipped.items():
                noise += _distortion(fraction) * through.get(name, everything)
        return float(_db(amplitudes, noise))

    def _named(self, drift: Drift) -> DriftedRelay:
        return DriftedRelay(
            relay=drift.relay,
            name=self._relays[drift.relay],
            phase_deg=math.degrees(cmath.phase(drift.factor)),
            gain_db=20 * math.log10(max(abs(drift.factor), 1e-5)),
            or_names=tuple(self._relays[m] for m in drift.or_relays),
        )


def _cause(parts: dict[Cause, float], normal: Real) -> Cause | None:
    """The leading part, if the gap lies outside the draws of what is `normal`."""
    gap_db = sum(parts.values())
    # A drift that the soundings show is evidence of its own, so the gap needs less.
    least_db, most_db = _range(normal, 0.05 if abs(parts["drift"]) >= LEAST_GAP_DB else 0)
    if abs(gap_db) < LEAST_GAP_DB or least_db <= gap_db <= most_db:
        return None
    # Wander and the measurement's own error are in the rest, and are no cause.
    beyond_db = parts["unexplained"] - np.clip(parts["unexplained"], *_range(normal, 0.1))
    return leading(parts | {"unexplained": float(beyond_db)}, gap_db)


def leading(parts: dict[Cause, float], gap_db: float) -> Cause:
    """The part that goes furthest in the gap's direction."""
    return max(parts, key=lambda cause: parts[cause] * math.copysign(1, gap_db))


def _drifted(gains: Complex, drifts: Sequence[Drift]) -> Complex:
    changed = gains.copy()
    for drift in drifts:
        changed[drift.relay] *= drift.factor
    return changed


def _misjudged_db(network: Network, estimate: Estimate, gains: Complex) -> Real:
    """The SINR on draws of the paths that the sounding's error bars allow."""
    paths, variance = paths_of(estimate), estimate.path_variance
    # Of a path that is barely above the noise, much of the estimate is noise.
    power = np.mean(np.abs(paths) ** 2, axis=1, keepdims=True)
    trust = np.clip(1 - variance / np.maximum(power, 1e-100), 0.1, 1)
    spread = np.sqrt(np.abs(gains) ** 2 @ (trust * variance) / 2)
    sources = len(network.powers)
    errors = spread * (_normal(sources, 2) + 1j * _normal(sources, 3))
    noise = 1 + float(np.abs(network.g * gains) ** 2 @ trust.mean(axis=1))
    return _db((gains @ (trust * paths) + errors) * np.sqrt(network.powers), noise)


def _share(rest_db: float, own: Real, others: Real) -> float:
    """The expected part of one random term in a known sum, kept to what that term can reach."""
    usual_db, spread = float(own.mean()), float(own.var())
    total, surprise_db = spread + float(others.var()), rest_db - usual_db - float(others.mean())
    if surprise_db**2 >= _IMPLAUSIBLE_SIGMAS**2 * total:
        # Something else is at work, so the sum says nothing about this term.
        return usual_db
    low_db, high_db = _range(own, 0.005)
    return min(max(usual_db + surprise_db * spread / total, low_db), high_db)


def _rms(draws: Real) -> float:
    return math.sqrt(draws @ draws / len(draws))


def _range(draws: Real, tail: float) -> tuple[float, float]:
    ordered, skip = np.sort(draws), int(tail * len(draws))
    return float(ordered[skip]), float(ordered[-1 - skip])


def _distortion(fraction: float) -> float:
    """The power cut off a Gaussian signal, over its own, when this share of samples clips."""
    # A sample clips on either side of either rail.
    tail = min(max(fraction, 1e-12), 0.9) / 4
    unit = NormalDist()
    level = -unit.inv_cdf(tail)
    return 2 * ((1 + level**2) * tail - level * unit.pdf(level))


def _db(amplitudes: Complex, noise: float) -> Real:
    """SINR from the sources' amplitudes at the destination, (..., K)."""
    level: Real = 10 * np.log10(np.maximum(sinr_of(amplitudes, noise), 1e-20))
    return level


@cache
def _normal(width: int, stream: int) -> Real:
    """Fixed draws in mirrored pairs, so that a run's account is the same at every reading."""
    half = np.random.default_rng([width, stream]).standard_normal((_DRAWS // 2, width))
    return np.concatenate([half, -half])
