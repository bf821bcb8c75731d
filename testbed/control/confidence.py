"""The detection threshold and the confidence interval of a measured SINR.

A source's gain, fitted over a burst of n symbols in noise N, has variance v = N/n. Its power S is
the fitted gain's, less v. The mean of that over B bursts has variance (2Sv + v²)/B.
In the arguments, `signal` is S, `variance` is v and `interference` is I, all as linear powers.
"""

import math

from nodes.dsp.waveform import ROLL_OFF

_Z95 = 1.959964
# A source counts as present where noise alone would reach about once in 300,000 measurements.
_Z_DETECTED = 4.4
# Weak bursts are repeated until the signal's power should be known to this share.
_PRECISION = 0.2
# Under this S/v, no likely number of bursts finds a signal.
_HOPELESS = 0.2


def least_detected(variance: float, bursts: int) -> float:
    """The smallest S that counts as a signal: a gamma quantile, after Wilson and Hilferty."""
    root = 1 - 1 / (9 * bursts) + _Z_DETECTED / (3 * math.sqrt(bursts))
    return variance * (root**3 - 1)


def bursts_needed(signal: float, variance: float, most: int) -> int:
    """Return how many bursts, up to `most`, measure S to the relative error `_PRECISION`.

    `signal` must be the predicted S. Deciding from the measured one would bias the result.
    """
    if signal < _HOPELESS * variance:
        return 1
    return min(most, math.ceil((2 * signal + variance) * variance / (_PRECISION * signal) ** 2))


def interval_db(
    signal: float, interference: float, noise: float, symbols: int, bursts: int
) -> tuple[float, float]:
    """The 95% interval of S / (I + N), for a signal that was detected.

    The ends for S are those from which the measured value lies 1.96 deviations away, so a weak
    signal's interval is lopsided. N has variance (1 − β/4) N²/n in a burst, for roll-off β.
    """
    variance = noise / symbols
    shift = _Z95**2 * variance / bursts
    reach = math.sqrt(shift * (2 * signal + shift + variance))
    rest = interference + noise
    spread = math.sqrt((2 * interference + (1 - ROLL_OFF / 4) * noise) * variance / bursts)
    rest_db = 10 / math.log(10) * _Z95 * spread / rest
    centre_db = 10 * math.log10(signal / rest)
    down_db, up_db = (10 * math.log10(1 + (shift + side * reach) / signal) for side in (-1, 1))
    return centre_db - math.hypot(down_db, rest_db), centre_db + math.hypot(up_db, rest_db)
