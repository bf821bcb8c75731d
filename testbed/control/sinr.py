"""Turns the bursts of one measurement into an SINR, or into the reason why there is none."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from nodes import messages as m
from testbed.beamforming.model import Complex, Real
from testbed.control.bench import Bench, BurstFailed, check_clipping
from testbed.control.calibration import Calibration
from testbed.control.confidence import interval_db, least_detected
from testbed.control.data_burst import Burst
from testbed.runs.records import Estimate, Failure, Reception

# A source is missing when it was foreseen at this many times the least that can be detected.
_FORESEEN = 10.0
# An interferer is nulled when its paths add up to under this share of their powers' sum.
_NULLED = 0.3
# A path has fallen silent when it was this far over its estimate's variance, and kept this share.
_CLEAR = 30.0
_SILENT = 1 / 6
# No burst can hold less noise than this share of the destination's own floor.
_LEAST_NOISE = 0.1


def judge(
    bench: Bench, calibration: Calibration, bursts: Sequence[Burst], arriving: Complex
) -> tuple[Reception, dict[str, float]]:
    """The reception, and who clipped a little.

    `arriving` (M, K) is each source's predicted amplitude at the destination, through each relay.
    Raises BurstFailed if no number can be trusted.
    """
    clipped: dict[str, float] = {}
    for burst in bursts:
        shares = check_clipping(burst.results)
        clipped |= {name: max(share, clipped.get(name, 0)) for name, share in shares.items()}
    measured, symbols = [burst.measured for burst in bursts], bench.loop.data_symbols
    floor = calibration.floors[bench.destination].noise
    if min(each.noise for each in measured) < _LEAST_NOISE * floor:
        reason = f"{bench.destination} received far less than its noise floor: its samples are bad."
        raise BurstFailed("samples-lost", bench.destination, reason)
    noise = float(np.mean([each.noise for each in measured])) / floor
    # Noise adds the variance of each fitted gain to its power.
    powers = np.mean([each.powers for each in measured], axis=0) / floor - noise / symbols
    signal, least = float(powers[0]), least_detected(noise / symbols, len(bursts))

    for k, name in enumerate(calibration.sources):
        if powers[k] < 2 * least and any(_missed_by_relays(calibration, b, name) for b in bursts):
            raise BurstFailed("missing", name, f"The burst from {name} did not reach the relays.")
        paths = arriving[:, bench.source_names.index(name)]
        foreseen = abs(paths.sum()) ** 2
        # In a null, an interferer comes and goes with the relays' wander.
        if k and foreseen < _NULLED * np.vdot(paths, paths).real:
            continue
        if powers[k] < least and foreseen > _FORESEEN * least:
            reason = f"The burst from {name} is missing at {bench.destination}."
            raise BurstFailed("missing", name if k else None, reason)
        if powers[k] > least and not all(each.steady[k] for each in measured):
            reason = f"The burst from {name} did not hold: it was cut short, or it faded."
            raise BurstFailed("missing", name if k else None, reason)
    if signal < least:
        reason = "The wanted signal is too weak to measure. Raise loop.data_symbols or the SNR."
        raise BurstFailed("weak", None, reason)

    interference = max(0.0, float(powers[1:].sum()))
    reception = Reception(
        sinr_db=10 * math.log10(signal / (interference + noise)),
        ci95_db=interval_db(signal, interference, noise, symbols, len(bursts)),
        signal=signal,
        interference=interference,
        noise=noise,
        evm=math.sqrt(np.mean([each.evm**2 for each in measured])),
        bit_errors=sum(each.bit_errors for each in measured),
        bits=2 * symbols * len(bursts),
        constellation=np.array([complex(*symbol) for symbol in measured[0].constellation]),
    )
    return reception, clipped


def fallen_silent(
    bench: Bench, first: Estimate, recheck: Estimate, powers: Real, gains: Complex
) -> Failure | None:
    """A node that has stopped sending without a word may have left the data burst out too."""
    before, after = (np.abs(e.g[:, None] * e.F) ** 2 * powers for e in (first, recheck))
    variance = first.path_variance * powers
    # A source is silent only if it is so at every relay, or one lost relay could pass for it.
    clear = before > _CLEAR * variance
    lost = clear & (after < _SILENT * before)
    sources = (lost == clear).all(axis=0) & (clear.sum(axis=0) > 1)
    before, after, variance = (each.sum(axis=1) for each in (before, after, variance))
    relays = (gains != 0) & (before > _CLEAR * variance) & (after < _SILENT * before)
    silent = [*compress(bench.source_names, sources), *compress(bench.relay_names, relays)]
    if not silent:
        return None
    reason = f"{silent[0]} was silent in the sounding after the data, so its burst may be missing."
    return Failure(kind="missing", node=silent[0], reason=reason)


def _missed_by_relays(calibration: Calibration, burst: Burst, source: str) -> bool:
    """Whether the relays received what they would have without this source."""
    with_it = without_it = largest = 0.0
    for relay, result in burst.results.items():
        if isinstance(result, m.Sent) and relay in calibration.relays:
            # White noise has twice its power per symbol.
            due = calibration.heard_at(relay) + 2
            share = calibration.snr.get((source, relay), 0.0) / due
            got = result.rx_power / calibration.floors[relay].noise / due
            with_it += (got - 1) ** 2
            without_it += (got - 1 + share) ** 2
            largest = max(largest, share)
    return largest > 0.2 and without_it < with_it / 9
