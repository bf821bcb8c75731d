"""Turns the bursts of one measurement into an SINR, or into the reason why there is none."""

import math
from collections.abc import Sequence

import numpy as np

from nodes import messages as m
from testbed.beamforming.model import Real
from testbed.control.bench import Bench, BurstFailed, check_clipping
from testbed.control.calibration import Calibration
from testbed.control.confidence import interval_db, least_detected
from testbed.control.data import Burst
from testbed.runs.records import Reception

# A source is missing when it was foreseen at this many times the least that can be detected.
_FORESEEN = 10.0
# No burst can hold less noise than this share of the destination's own floor.
_LEAST_NOISE = 0.1


def judge(
    bench: Bench, calibration: Calibration, bursts: Sequence[Burst], foreseen: Real
) -> tuple[Reception, dict[str, float]]:
    """The reception, and who clipped a little. `foreseen` is each source's predicted power.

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

    for name, power in zip(calibration.sources, powers, strict=True):
        # An interferer may be nulled at the destination, so the relays have the last word.
        if power < 2 * least and any(_missed_by_relays(calibration, b, name) for b in bursts):
            raise BurstFailed("missing", name, f"The burst from {name} did not reach the relays.")
    if signal < least and foreseen[0] > _FORESEEN * least:
        reason = f"The burst from {bench.source_names[0]} is missing at {bench.destination}."
        raise BurstFailed("missing", None, reason)
    if signal < least:
        reason = "The wanted signal is too weak to measure. Raise loop.data_symbols or the SNR."
        raise BurstFailed("weak", None, reason)
    if not all(each.steady for each in measured):
        reason = "The wanted signal did not hold through the burst: it was cut short, or it faded."
        raise BurstFailed("missing", None, reason)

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
