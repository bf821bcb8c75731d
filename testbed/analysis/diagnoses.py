"""Names the faults that a run's samples show, each with its node, its evidence and a remedy.

A cause is named when its own signature is there and it matters: it costs about 0.5 dB or more, or
the receiver had to leave samples out or repeat bursts because of it. docs/diagnoses.md lists the
signatures and limits.

A cost is how far a cause typically moves the SINR, and the gap is measured less predicted SINR,
both in dB. A path runs from one source through one relay to the destination, and a sounding
estimates all paths from pilots. `symptoms.py` gathers the evidence, and `motion.py` tells moving
channels from phase noise (`jitter`).
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from testbed.analysis.causes import Diagnosis, FaultCause, advice_for
from testbed.analysis.gap_breakdown import LEAST_GAP_DB, GapAnalyser
from testbed.analysis.motion import PathDynamics
from testbed.analysis.symptoms import LinkDistortion, Symptoms, TypicalCost
from testbed.runs.records import Real, Round
from testbed.scenario.schema import LoopTable, Scenario

# Prediction hides most of what motion would cost, so motion is named from a little less.
_LEAST_MOTION_DB = 0.3
# Incidents count when there are at least two, in at least this share of the occasions.
_LEAST_INCIDENT_SHARE = 0.02
_LEAST_LATE_SHARE = 0.08  # late bursts for each measurement, from which a host counts as slow
# Gains count as old beyond this many times loop.forward_delay_s. About 1.4 times is normal.
_SLOW_AGE = 2.5
# Tones with this share of the noise floor's power would cost 0.5 dB if they were left in.
_LEAST_TONES = 0.12
# For each distortion, its name and two levels in the calibration pilots, in dBc.
# From the first it spoils soundings enough to explain a gap. From the second it also costs SINR
# that the prediction cannot show, because the soundings suffer as the data does.
_DISTORTIONS: dict[FaultCause, tuple[str, float, float]] = {
    "iq-image": ("IQ images", -22, -15),
    "multipath": ("Echoes", -27, -18),
    "compression": ("Third-order products", -33, -27),
    "settling": ("Gain errors at the start of a burst", -30, -24),
}
# Echoes leak into the fit of third-order products, and phase noise into that of settling. Such a
# term counts only from a multiple of its look-alike. Each entry holds the look-alike, the multiple
# of its power in the pilots, and the multiple of its cost in the data.
_LOOK_ALIKES: dict[FaultCause, tuple[FaultCause, float, float]] = {
    "compression": ("multipath", 0.2, 0.2),
    "settling": ("oscillator", 4.0, 0.3),
}
# From this variance in rad², one relay's phase noise explains a gap even if its cost comes out low.
_PLAIN_JITTER = math.radians(9) ** 2


def diagnose(scenario: Scenario, rounds: Sequence[Round]) -> tuple[Diagnosis, ...]:
    """Diagnose rounds that are in memory and share their settings. A clean lab gives ().

    Three rounds of `max-sinr` show most faults, since its nulls are the first to suffer.
    """
    analyser, symptoms = GapAnalyser(scenario, rounds), Symptoms()
    for record in rounds:
        symptoms.add(record, analyser.analyse(record))
    return worst_first(name_causes(symptoms, analyser))


def name_causes(symptoms: Symptoms, analyser: GapAnalyser) -> list[Diagnosis]:
    """At most one diagnosis for each cause."""
    relays = analyser.scenario.names("relay")
    estimation = _estimation(symptoms)
    changes = (
        _motion(symptoms, analyser.dynamics, relays),
        _oscillator(symptoms, analyser.dynamics, relays),
    )
    found = [
        *(each for each in changes if not _is_within_noise(each, estimation)),
        *(_distortion(symptoms, cause) for cause in _DISTORTIONS),
        _clipping(symptoms),
        _idle_carrier(symptoms),
        _outside(symptoms, analyser.dynamics),
        _slow_host(symptoms, analyser.scenario.loop),
        estimation,
    ]
    return list(worst_first(each for each in found if each))


def worst_first(diagnoses: Iterable[Diagnosis]) -> tuple[Diagnosis, ...]:
    """The costliest diagnosis of each cause, in order of cost. Those without a cost come last."""
    kept: dict[FaultCause, Diagnosis] = {}
    for diagnosis in sorted(diagnoses, key=lambda each: -(each.cost_db or 0.0)):
        kept.setdefault(diagnosis.cause, diagnosis)
    return tuple(kept.values())


def _motion(symptoms: Symptoms, dynamics: PathDynamics, relays: Sequence[str]) -> Diagnosis | None:
    cost = symptoms.cost("motion")
    if cost is None or cost.cost_db < _LEAST_MOTION_DB:
        return None
    node = _standing_out(dynamics.motion, relays)
    change = math.sqrt(dynamics.motion.max() if node else dynamics.motion.mean())
    interval = f"in {dynamics.interval_s * 1e3:.0f} ms" if dynamics.interval_s else "in a round"
    evidence = (
        f"The paths{f' through {node}' if node else ''} {'fade' if dynamics.fading else 'turn'}: "
        f"they change by {min(change, 2**0.5):.0%} rms {interval}, which no oscillator's phase "
        f"noise explains. Without prediction, that costs {cost.algorithm} about "
        f"{cost.cost_db:.1f} dB. Its gap to the predicted SINR was typically {cost.gap_db:.1f} dB."
    )
    return _named("motion", node, evidence, cost)


def _oscillator(
    symptoms: Symptoms, dynamics: PathDynamics, relays: Sequence[str]
) -> Diagnosis | None:
    cost = symptoms.cost("oscillator")
    drift = dynamics.drift_hz_per_s
    if cost is None:
        return None
    plain = dynamics.jitter is not None and dynamics.jitter.max() >= _PLAIN_JITTER
    plain &= not dynamics.moving and cost.gap_db >= 1.5 * LEAST_GAP_DB
    # Prediction can hide a drift from the gap, but not phase noise.
    if not (_explains_gap(cost) or plain or (drift is not None and _is_large(cost))):
        return None
    node, seen = None, []
    if drift is not None:
        node = _standing_out(drift**2, relays)
        seen.append(
            f"The relays' frequencies drift apart by up to {drift.max():.0f} Hz/s, which turns "
            "their paths unless loop.predict follows it."
        )
    if symptoms.stepped:
        name, count = symptoms.stepped.most_common(1)[0]
        if 3 * count > 2 * symptoms.stepped.total() and 10 * count >= symptoms.measurements:
            node = name if name in relays else None
            seen.append(f"The path through {name} stepped at {_count(count, 'burst')}.")
    if dynamics.jitter is not None and not seen:
        node = _standing_out(dynamics.jitter, relays)
        degrees = math.degrees(math.sqrt(dynamics.jitter.max() if node else dynamics.jitter.mean()))
        if degrees >= 1:
            seen.append(
                f"The phase of {node or 'each relay'} is new in each burst, by {degrees:.1f}° rms."
            )
    if (links := symptoms.on_links("oscillator")).power:
        node = node or links.node
        degrees = math.degrees(math.sqrt(links.power))
        seen.append(f"The phase moves by up to {degrees:.1f}° rms within a calibration pilot.")
    seen = seen or ["The phase keeps moving within the data bursts."]
    return _named("oscillator", node, f"{' '.join(seen)} {_costs(cost)}", cost)


def _distortion(symptoms: Symptoms, cause: FaultCause) -> Diagnosis | None:
    """A distortion that costs the data, or that is strong enough to spoil the soundings."""
    what, with_gap_db, alone_db = _DISTORTIONS[cause]
    cost, gap, links = symptoms.cost(cause), symptoms.cost("gap"), symptoms.on_links(cause)
    if cause in _LOOK_ALIKES:
        other, in_pilots, in_data = _LOOK_ALIKES[cause]
        if links.power < in_pilots * symptoms.on_links(other).power:
            links = LinkDistortion(0.0, None)
        if cost and (theirs := symptoms.cost(other)) and cost.cost_db < in_data * theirs.cost_db:
            cost = None
    level_db, evidence = _db(links.power), []
    if links.power:
        evidence.append(f"{what} reach {level_db:.0f} dBc in the calibration pilots.")
    if cost is not None and _is_large(cost):
        evidence.append(
            f"{'They' if evidence else what} cost {cost.algorithm} about {cost.cost_db:.1f} dB in "
            "the data bursts."
        )
        return _named(cause, links.node, " ".join(evidence), cost)
    if level_db >= (with_gap_db if gap and gap.cost_db >= LEAST_GAP_DB else alone_db):
        evidence.append("That distorts the soundings, on which the gains are solved.")
        return _named(cause, links.node, " ".join(evidence))
    return None


def _clipping(symptoms: Symptoms) -> Diagnosis | None:
    nodes = Counter(fault.node for fault in symptoms.faults if fault.kind == "clipped")
    # Strong bursts from outside clip the receivers too, and are named themselves.
    if not _frequent(nodes.total() - symptoms.hits.total(), symptoms.measurements):
        return None
    evidence = f"{_count(nodes.total(), 'burst')} reached full scale{_mostly_at(nodes)}."
    return _named("compression", _chief(nodes), evidence)


def _idle_carrier(symptoms: Symptoms) -> Diagnosis | None:
    powers = {name: _steady(own, symptoms.rounds) for name, own in symptoms.tones.items() if name}
    if (total := sum(powers.values())) < _LEAST_TONES:
        return None
    name = max(powers, key=lambda name: powers[name])
    others = sum(power >= _LEAST_TONES / 2 for sender, power in powers.items() if sender != name)
    also = f", and {_count(others, 'other radio')} leaked too" if others else ""
    evidence = (
        f"While no radio was sending, the carrier of {name} stood at {_db(powers[name]):+.0f} dB "
        f"over a listener's noise{also}. The receivers leave such tones out, but they use up the "
        "converters' and relays' range."
    )
    return _named("idle-carrier", name if powers[name] > 0.75 * total else None, evidence)


def _outside(symptoms: Symptoms, dynamics: PathDynamics) -> Diagnosis | None:
    """Bursts or a tone from a transmitter that is not ours, or noise that rose unannounced."""
    spoilt = Counter(fault.node for fault in symptoms.faults if fault.kind == "interference")
    hits, evidence = symptoms.hits + spoilt, []
    # Only a hit in a silence says where it was heard, and shows that it was not our own signal.
    heard = Counter({name: count for name, count in symptoms.hits.items() if name})
    distorted = any(_db(symptoms.on_links(c).power) >= own[2] for c, own in _DISTORTIONS.items())
    # A start that rings looks like a short burst.
    distorted |= (settling := symptoms.cost("settling")) is not None and _is_large(settling)
    # A long loss of samples puts our own pilots into each other's slots.
    shifted = sum(f.kind == "samples-lost" and f.node is None for f in symptoms.faults) >= 2
    if _frequent(hits.total(), symptoms.windows // 2) and (heard or not (distorted or shifted)):
        evidence.append(
            f"Bursts that no radio here sent hit {_count(hits.total(), 'window')} of samples, "
            "which were cut or taken again."
        )
    if (tone := _steady(symptoms.tones.get(None, []), symptoms.rounds)) >= _LEAST_TONES:
        evidence.append(
            f"A steady tone, {_db(tone):+.0f} dB over the noise, lies at no radio's carrier. It is "
            "someone else's, unless a radio here is tuned with an offset."
        )
    cost = symptoms.cost("outside-interference")
    # Fading changes the noise that the relays forward.
    if cost is None or not _is_large(cost) or dynamics.fading:
        cost = None
    else:
        evidence.append(f"The data held more noise than the silence before it. {_costs(cost)}")
    node = _chief(heard) if heard.total() >= 4 else None
    return _named("outside-interference", node, " ".join(evidence), cost) if evidence else None


def _slow_host(symptoms: Symptoms, loop: LoopTable) -> Diagnosis | None:
    """Bursts that were late, and samples or bursts lost between a host and its radio."""
    faults = [
        fault
        for fault in symptoms.faults
        if fault.kind in ("late", "samples-lost") or (fault.kind == "missing" and fault.node)
    ]
    nodes, kinds = Counter(f.node for f in faults), Counter(f.kind for f in faults)
    age_s = float(np.median(symptoms.ages_s or [0.0])) - loop.extra_age_s
    # The margins grow after a late burst, so a slow host may show mostly as old gains.
    aged = kinds["late"] >= 2 and age_s > _SLOW_AGE * loop.forward_delay_s
    # Any host is late now and then, above all before the margins have settled.
    late = kinds["late"] >= max(3, _LEAST_LATE_SHARE * symptoms.measurements)
    if not (aged or late or _frequent(len(faults) - kinds["late"], symptoms.measurements)):
        return None
    words = {"late": "were late", "samples-lost": "lost samples", "missing": "never arrived"}
    what = ", ".join(f"{count} {words[kind]}" for kind, count in kinds.most_common())
    evidence = f"Bursts failed or had to be repeated{_mostly_at(nodes)}: {what}."
    if aged:
        evidence += f" The wider margins left the gains {age_s * 1e3:.0f} ms old."
    return _named("slow-host", _chief(nodes), evidence)


def _estimation(symptoms: Symptoms) -> Diagnosis | None:
    cost = symptoms.cost("estimation")
    # A very poor estimate gives poor gains, even where their SINR is as low as predicted.
    if cost is None or not (_explains_gap(cost) or cost.cost_db >= 2 * LEAST_GAP_DB):
        return None
    evidence = (
        "The soundings are noisy. By their own error bars, the true paths move the SINR of "
        f"{cost.algorithm} by about {cost.cost_db:.1f} dB from the predicted one."
    )
    return _named("estimation", None, evidence, cost)


def _is_within_noise(change: Diagnosis | None, estimation: Diagnosis | None) -> bool:
    """Whether a small change of the paths may be only the scatter of very noisy soundings."""
    if change is None or estimation is None:
        return False
    return (change.cost_db or 0.0) < min(2 * LEAST_GAP_DB, (estimation.cost_db or 0.0) / 3)


def _named(
    cause: FaultCause, node: str | None, evidence: str, cost: TypicalCost | None = None
) -> Diagnosis:
    return Diagnosis(
        cause=cause,
        node=node,
        evidence=evidence,
        advice=advice_for(cause, node),
        cost_db=cost.cost_db if cost else None,
        point=cost.point if cost else {},
    )


def _is_large(cost: TypicalCost) -> bool:
    return cost.cost_db >= LEAST_GAP_DB


def _explains_gap(cost: TypicalCost) -> bool:
    """Whether a modelled cost and the measured gap are both large enough to name the cause."""
    fair_share = cost.gap_db >= 1.5 * LEAST_GAP_DB and cost.cost_db >= max(0.3, cost.gap_db / 4)
    return fair_share or (_is_large(cost) and cost.gap_db >= LEAST_GAP_DB)


def _standing_out(variance: Real, relays: Sequence[str]) -> str | None:
    """The relay that changes far more than any other. Two relays show only their difference."""
    seen = np.sort(variance[variance > 0])
    if len(relays) < 3 or not len(seen) or (len(seen) > 1 and seen[-1] < 3 * seen[-2]):
        return None
    return relays[int(np.argmax(variance))]


def _chief(nodes: Counter[str | None] | Counter[str]) -> str | None:
    """The node that has at least two thirds of the incidents."""
    ((name, count),) = nodes.most_common(1)
    return name if 3 * count >= 2 * nodes.total() else None


def _mostly_at(nodes: Counter[str | None]) -> str:
    name = _chief(nodes)
    return (
        f"{',' if len(nodes) > 1 else ''} {'mostly ' * (len(nodes) > 1)}at {name}" if name else ""
    )


def _frequent(incidents: int, occasions: int) -> bool:
    return incidents >= max(2, _LEAST_INCIDENT_SHARE * occasions)


def _steady(powers: list[float], rounds: int) -> float:
    """The median power of a tone, with 0 for each round in which it was not heard."""
    return float(np.median(powers + [0.0] * (rounds - len(powers)))) if rounds else 0.0


def _costs(cost: TypicalCost) -> str:
    return f"That costs {cost.algorithm} about {cost.cost_db:.1f} dB."


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _db(power: float) -> float:
    return 10 * math.log10(max(power, 1e-20))
