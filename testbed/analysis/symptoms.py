"""Gathers what many rounds' samples showed, in the form that the diagnoses judge.

A cost is how far a cause moves a burst's SINR, and the gap is measured less predicted SINR, both in
dB. `causes.py` lists the causes, and `runs/evidence.py` what the receivers report.

Nothing here reads the simulator's truth or settings, so it works alike in a lab.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from testbed.analysis.causes import FaultCause
from testbed.analysis.gap_breakdown import BurstAnalysis
from testbed.runs.evidence import Distortions, Term
from testbed.runs.records import Failure, Measurement, Point, Round

# A fitted distortion counts above this many standard deviations. Noise alone stays under it.
_SIGNIFICANT = 5.0
# A link is affected when it has at least this share of the worst link's distortion.
_AFFECTED = 0.2
# Converters and timing errors add an error of up to this share of the received signals' power.
_SIGNAL_ERROR = 0.003


@dataclass(frozen=True)
class TypicalCost:
    """How far one cause moves the SINR of the algorithm and sweep point that it hurts most."""

    cost_db: float
    gap_db: float  # the typical size of that algorithm's gap to the prediction
    algorithm: str
    point: Point


@dataclass(frozen=True)
class LinkDistortion:
    """One kind of distortion in the calibration pilots, which one radio sends and one hears."""

    power: float  # on the worst link, relative to the pilot
    node: str | None  # the radio that all affected links share


class Symptoms:
    """Costs, distortions and incidents, over rounds that share their settings."""

    def __init__(self) -> None:
        self.measurements = 0
        self.rounds = 0
        self.ages_s: list[float] = []  # from the newest sounding to each measurement's data burst
        self.faults: list[Failure] = []  # of failed measurements, and of parts that were repeated
        self.windows = 0  # bursts, soundings and silences that were searched for outside bursts
        self.hits: Counter[str | None] = Counter()  # those that were hit, by listener if known
        # By sender, its idle carrier's linear power over the noise floor in each round that had it.
        self.tones: dict[str | None, list[float]] = defaultdict(list)
        self.stepped: Counter[str] = Counter()  # bursts whose gap a relay's step explains
        self._bursts: dict[tuple[str, str], list[dict[str, float]]] = defaultdict(list)
        self._points: dict[str, Point] = {}
        self._links: dict[tuple[str, str], list[dict[FaultCause, float]]] = defaultdict(list)

    def add(self, record: Round, analyses: list[BurstAnalysis]) -> list[dict[FaultCause, float]]:
        """Take in one round. Returns what each cause cost each of its measurements, in dB."""
        self.rounds += 1
        self._points[repr(record.point)] = record.point
        self.faults += [repeat.failure for repeat in record.repeats]
        for sounding in record.history:
            self._count_window(sounding.evidence.hit_slots > 0)
        self._add_calibration(record)
        return [
            self._add_measurement(record, measurement, analysis)
            for measurement, analysis in zip(record.measurements, analyses, strict=True)
        ]

    def cost(self, cause: FaultCause | str) -> TypicalCost | None:
        """The worst algorithm's typical cost of a cause, or of the whole "gap"."""
        found = [
            TypicalCost(
                _typical([burst.get(cause, 0.0) for burst in bursts]),
                _typical([burst["gap"] for burst in bursts if "gap" in burst]),
                algorithm,
                self._points[point],
            )
            for (point, algorithm), bursts in self._bursts.items()
        ]
        return max(found, key=lambda each: each.cost_db, default=None)

    def on_links(self, cause: FaultCause) -> LinkDistortion:
        """How strong a distortion is in the calibration pilots, and whose it is."""
        powers = {
            link: float(np.median([terms[cause] for terms in rounds]))
            for link, rounds in self._links.items()
        }
        worst = max(powers.values(), default=0.0)
        affected = [link for link, power in powers.items() if power > _AFFECTED * worst]
        if not affected:
            return LinkDistortion(0.0, None)

        def share_affected(node: str) -> float:
            ends = {link.index(node) for link in affected}
            return len(affected) / sum(any(link[end] == node for end in ends) for link in powers)

        # A lone link could be either end's. Its sender comes first, and so wins a tie.
        shared = [node for node in affected[0] if all(node in link for link in affected)]
        return LinkDistortion(worst, max(shared, key=share_affected, default=None))

    def _count_window(self, hit: bool, listener: str | None = None) -> None:
        self.windows += 1
        if hit:
            self.hits[listener] += 1

    def _add_calibration(self, record: Round) -> None:
        tones: dict[str | None, float] = defaultdict(float)
        for name, node in record.calibration.items():
            evidence = node.evidence
            if node.noise_dbfs is not None:
                self._count_window(evidence.hit_share > 0, name)
            for tone in evidence.carriers:
                tones[tone.sender] = max(tones[tone.sender], tone.power)
            for listener, link in evidence.links.items():
                terms = _by_cause(link.distortions).items()
                self._links[name, listener].append(
                    {cause: term.power * (term.sigma > _SIGNIFICANT) for cause, term in terms}
                )
        for sender, power in tones.items():
            self.tones[sender].append(power)

    def _add_measurement(
        self, record: Round, measurement: Measurement, analysis: BurstAnalysis
    ) -> dict[FaultCause, float]:
        self.measurements += max(len(measurement.steps), 1)
        if measurement.age_s is not None:
            self.ages_s.append(measurement.age_s)
        if measurement.failure is not None:
            self.faults.append(measurement.failure)
        if measurement.reception is not None:
            self._count_window(measurement.reception.evidence.hit_share > 0)
        costs_db = dict(analysis.costs_db)
        for cause, cost_db in _noise_costs_db(record, measurement).items():
            costs_db[cause] = costs_db.get(cause, 0.0) + cost_db
        burst: dict[str, float] = {}
        if (breakdown := analysis.breakdown) is not None and breakdown.gap_db is not None:
            burst["gap"] = abs(breakdown.gap_db)
            clipping_db = -(breakdown.clipping_db or 0.0)
            costs_db["compression"] = max(costs_db.get("compression", 0.0), clipping_db)
            if breakdown.cause == "drift" and breakdown.node:
                self.stepped[breakdown.node] += 1
        if costs_db:
            burst |= {str(cause): cost_db for cause, cost_db in costs_db.items()}
            self._bursts[repr(record.point), measurement.algorithm].append(burst)
        return costs_db


def _noise_costs_db(record: Round, measurement: Measurement) -> dict[FaultCause, float]:
    """Share out the loss from what a burst held besides its sources and the expected noise.

    With parts x_i of the noise N and interference I, the loss is −10 log(1 − Σx / (N + I)), and
    each cause takes x_i / Σx of it. Noise that no fitted term explains came from outside.
    """
    if (reception := measurement.reception) is None or measurement.sounding is None:
        return {}
    terms = _by_cause(reception.evidence.distortions or Distortions())
    parts = {c: t.share * reception.noise for c, t in terms.items() if t.sigma > _SIGNIFICANT}
    if reception.evidence.distortions is not None:
        forwarded = record.soundings[measurement.sounding].g * measurement.gains
        # The destination's own noise is 1, and each relay forwards its own through g times gain.
        expected = 1 + float(np.vdot(forwarded, forwarded).real)
        # A fit leaves some of each distortion over, and that must not pass for outside noise.
        own = 2 * sum(parts.values()) + _SIGNAL_ERROR * (reception.signal + reception.interference)
        parts["outside-interference"] = max(reception.noise - own - expected, 0.0)
    if not (total := sum(parts.values())):
        return {}
    whole_db = -10 * math.log10(max(1 - total / (reception.noise + reception.interference), 1e-3))
    return {cause: whole_db * part / total for cause, part in parts.items()}


def _by_cause(distortions: Distortions) -> dict[FaultCause, Term]:
    return {
        "iq-image": distortions.image,
        "multipath": distortions.echo,
        "compression": distortions.compression,
        "settling": distortions.settling,
        "oscillator": distortions.phase_noise,
    }


def _typical(values: list[float]) -> float:
    """Midway between median and mean, so that a fault in only some rounds still counts."""
    return float(np.median(values) + np.mean(values)) / 2 if values else 0.0
