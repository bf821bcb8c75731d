"""How far a measured SINR can be trusted. Pure."""

import math

from nodes.dsp.waveform import ROLL_OFF

# The SNR over a whole burst from which a source counts as present. Noise alone reaches it in
# one burst of 400,000.
DETECTED = 12.0

_Z95 = 1.959964


def is_detected(power: float, noise: float, symbols: int) -> bool:
    return power * symbols > DETECTED * noise


def interval_db(
    signal: float, interference: float, noise: float, symbols: int
) -> tuple[float, float]:
    """The 95% interval of S / (I + N), from a fit over n symbols of a signal that was detected.

    The fitted amplitude √S is Gaussian, with variance N/2n, so a weak signal's interval is
    lopsided in dB. I has variance 2IN/n. N has variance (1 − β/4) N²/n, for roll-off β.
    """
    rest = interference + noise
    amplitude = _Z95 * math.sqrt(noise / (2 * symbols * signal))
    spread = math.sqrt((2 * interference * noise + (1 - ROLL_OFF / 4) * noise**2) / symbols)
    rest_db = 10 / math.log(10) * _Z95 * spread / rest
    centre_db = 10 * math.log10(signal / rest)
    return (
        centre_db - math.hypot(20 * math.log10(1 - amplitude), rest_db),
        centre_db + math.hypot(20 * math.log10(1 + amplitude), rest_db),
    )
