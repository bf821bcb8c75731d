"""Turns the bursts of one measurement into an SINR, or into the reason why there is none.

A measurement fails as `weak`, an outage, when its bursts were sent and the wanted signal was too
faint to find. Every other failure needs evidence of a fault. That less arrived than the estimated
channels promised is no such evidence: they may be poor, or the relays may have cancelled.

Shapes count M relays and K sources, of which the first is wanted. Powers are linear, and the floor
is the destination's own noise power. An outside burst is interference from outside the testbed.
Markers are the pilots that end a data burst (see `markers`).
"""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from nodes import messages as m
from testbed.beamforming.model import Complex
from testbed.control.bench import Bench, BurstFailed
from testbed.control.calibration import Calibration
from testbed.control.confidence import interval_db, least_detected
from testbed.control.data_burst import Burst
from testbed.control.forwarded_pilots import NOISE_PER_SAMPLE
from testbed.control.hidden_faults import check_samples, checks_apply, outside_burst
from testbed.control.markers import check_markers, marks_every_radio
from testbed.control.path_memory import FIRST_CHANGE, is_silent
from testbed.runs.evidence import BurstEvidence
from testbed.runs.records import Estimate, Failure, Reception

# A source is in a null when it arrives with under this share of the sum of its paths' powers.
_NULLED = 0.3
# No burst can hold less noise than this share of the destination's own floor.
_LEAST_NOISE = 0.1
# A burst is sent again if outside bursts hit more than this share of it.
_MOST_HIT = 0.6
# Once they hit this share, the rest may only be their weaker part. It must then hold no more than
# this many times the predicted noise, besides its links' distortion and this share of the signals.
_MUCH_HIT = 0.3
_MOST_NOISE = 1.4
_SIGNAL_ERROR = 0.005


def judge(
    bench: Bench, calibration: Calibration, bursts: Sequence[Burst], arriving: Complex
) -> tuple[Reception, dict[str, float]]:
    """The reception, and the share of clipped samples at each node that had a few.

    `arriving` (M, K) is each source's predicted amplitude at the destination, through each relay.
    Raises BurstFailed if no number can be trusted.
    """
    floor = calibration.floors[bench.destination].noise
    clipped: dict[str, float] = {}
    for burst in bursts:
        shares = _check_burst(bench, calibration, burst, arriving)
        clipped |= {name: max(share, clipped.get(name, 0)) for name, share in shares.items()}
    measured = [burst.measured for burst in bursts]
    symbols = round(bench.loop.data_symbols * (1 - np.mean([each.hit_share for each in measured])))
    noise = float(np.mean([each.noise for each in measured])) / floor
    # Noise adds the variance of each fitted gain to its power.
    powers = np.mean([each.powers for each in measured], axis=0) / floor - noise / symbols
    signal, least = float(powers[0]), least_detected(noise / symbols, len(bursts))

    for k, name in enumerate(calibration.sources):
        unmarked = [b for b in bursts if name not in b.orders.layout]
        if powers[k] < 2 * least and any(_missed_by_relays(calibration, b, name) for b in unmarked):
            raise BurstFailed("missing", name, f"The burst from {name} did not reach the relays.")
        paths = arriving[:, bench.source_names.index(name)]
        if any(_had_gap(each, k, paths, floor) for each in measured):
            reason = f"The burst from {name} did not hold: it was cut short, or had a gap."
            raise BurstFailed("missing", name if k else None, reason)
    if signal < least:
        reason = "The wanted signal is too weak to measure. Raise loop.data_symbols or the SNR."
        raise BurstFailed("weak", None, reason)

    interference = max(0.0, float(powers[1:].sum()))
    # An agent of the first release (protocol 1) knows only QPSK, and compares every symbol.
    bits = [2 * bench.loop.data_symbols if each.bits is None else each.bits for each in measured]
    reception = Reception(
        sinr_db=10 * math.log10(signal / (interference + noise)),
        ci95_db=interval_db(signal, interference, noise, symbols, len(bursts)),
        signal=signal,
        interference=interference,
        noise=noise,
        evm=math.sqrt(np.mean([each.evm**2 for each in measured])),
        bit_errors=sum(each.bit_errors for each in measured),
        bits=sum(bits),
        constellation=np.array([complex(*x) for x in measured[0].constellation], np.complex128),
        evidence=_evidence(bench, calibration, measured),
    )
    return reception, clipped


def _check_burst(
    bench: Bench, calibration: Calibration, burst: Burst, arriving: Complex
) -> dict[str, float]:
    """Raise BurstFailed for a fault in one burst. Returns the shares of clipped samples."""
    measured, floor = burst.measured, calibration.floors[bench.destination].noise
    shares = check_samples(calibration, burst.results, lambda: measured.hit_share > 0, "the data")
    if measured.noise < _LEAST_NOISE * floor:
        reason = f"{bench.destination} received far less than its noise floor: its samples are bad."
        raise BurstFailed("samples-lost", bench.destination, reason)
    sending = [name for name, paths in zip(bench.relay_names, arriving, strict=True) if paths.any()]
    check_markers(bench, calibration, burst.orders, burst.results, sending)
    if measured.displaced and checks_apply(bench):
        reason = (
            f"Part of the data came {measured.displaced} samples off its place, so a radio has "
            "probably lost samples without reporting it. Lower the sample rate, or the hosts' load."
        )
        raise BurstFailed("samples-lost", None, reason)
    if measured.hit_share > _MOST_HIT or (
        measured.hit_share > _MUCH_HIT
        and measured.noise / floor > _most_own_noise(bench, calibration, arriving)
    ):
        raise outside_burst("the data")
    return shares


def _most_own_noise(bench: Bench, calibration: Calibration, arriving: Complex) -> float:
    """The most noise and distortion that the network itself puts into a burst, over the floor."""
    forwarded, share = 0.0, 0.0
    for relay in calibration.relays:
        paths = [calibration.memory.paths[source, relay] for source in calibration.sources]
        sent = arriving[bench.relay_names.index(relay)]
        forwarded += np.vdot(sent, sent).real / max(sum(path.heard for path in paths), 1e-3)
        share = max(share, *(path.distortion for path in paths))
    in_phase = float(np.sum(np.abs(arriving).sum(axis=0) ** 2))
    return _MOST_NOISE * (1 + forwarded) + (_SIGNAL_ERROR + 2 * share) * in_phase


def _had_gap(measured: m.Measured, k: int, paths: Complex, floor: float) -> bool:
    """Whether source k, which arrives over these `paths` (M,), stopped within the burst.

    In a null, a source comes and goes with the relays' phases. So the evidence is a drop that is
    large beside the paths themselves, whatever the burst's mean power and SINR are.
    """
    if measured.steady[k]:
        return False
    # An agent of protocol 1 gives only the mean power, which the drop is not under.
    drop = (measured.dropouts or measured.powers)[k] / floor
    # An interferer that the gains should null may leak through while a relay's phase settles.
    drop = min(drop, abs(paths.sum()) ** 2) if k else drop
    return bool(drop > _NULLED * np.vdot(paths, paths).real)


def _evidence(
    bench: Bench, calibration: Calibration, measured: Sequence[m.Measured]
) -> BurstEvidence:
    """Outside bursts are counted over all the bursts, and the rest is from the first."""
    first, floor = measured[0], calibration.floors[bench.destination].noise
    senders = [*calibration.sources, *calibration.relays]
    images = dict(zip(senders, first.images[:-1], strict=False))
    if first.images:
        images[bench.destination] = first.images[-1]
    tones = zip(senders, first.tones, strict=False)
    return BurstEvidence(
        distortions=first.distortions,
        images=images,
        carriers={name: power / floor for name, power in tones if power},
        hit_share=float(np.mean([each.hit_share for each in measured])),
        hit_power=max(each.hit_power for each in measured) / floor,
        spectrum_db=tuple(round(10 * math.log10(x / floor + 1e-12), 1) for x in first.spectrum),
    )


def fallen_silent(
    bench: Bench, first: Estimate, recheck: Estimate, gains: Complex
) -> Failure | None:
    """Return a failure if a source or a selected relay stopped sending between two soundings.

    It may then have left out the data burst between them too. Markers show that directly, so this
    is for bursts without them. A path that has only faded or turned is not silent.
    """
    if marks_every_radio(bench):
        return None
    usable = np.isfinite(recheck.path_variance) & (recheck.path_variance > 0)
    usable &= np.isfinite(first.path_variance)
    variance = np.where(usable, recheck.path_variance, np.inf)
    before, after = (np.abs(e.g[:, None] * e.F) for e in (first, recheck))
    due = np.maximum(before - 2 * np.sqrt(first.path_variance), 0) ** 2 / variance
    seen = after**2 / variance

    def silent(axis: int) -> list[bool]:
        sums = zip(seen.sum(axis), usable.sum(axis), due.sum(axis), strict=True)
        return [is_silent(s, count, d, FIRST_CHANGE * d) for s, count, d in sums]

    relays = compress(bench.relay_names, (gains != 0) & silent(1))
    name = next(iter([*compress(bench.source_names, silent(0)), *relays]), None)
    if name is None:
        return None
    reason = f"{name} was silent in the sounding after the data, so its burst may be missing."
    return Failure(kind="missing", node=name, reason=reason)


def _missed_by_relays(calibration: Calibration, burst: Burst, source: str) -> bool:
    """Whether the relays received what they would have without this source."""
    with_it = without_it = largest = 0.0
    for relay, result in burst.results.items():
        if isinstance(result, m.Sent) and relay in calibration.relays:
            heard = {s: calibration.memory.paths[s, relay].heard for s in calibration.sources}
            due = max(sum(heard.values()), 0.0) + NOISE_PER_SAMPLE
            share = heard[source] / due
            got = result.rx_power / calibration.floors[relay].noise / due
            with_it += (got - 1) ** 2
            without_it += (got - 1 + share) ** 2
            largest = max(largest, share)
    return largest > 0.2 and without_it < with_it / 9
